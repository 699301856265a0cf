"""What became of each month."""

from l3proc.core.errors import L3procError


def describe(error: BaseException) -> str:
    """Any error as one line for a person."""
    if isinstance(error, L3procError):
        return str(error)
    if isinstance(error, OSError):
        cause = error.strerror or str(error)
        return f"{error.filename2 or error.filename}: {cause}" if error.filename else cause
    if isinstance(error, MemoryError):
        return "out of memory"
    return f"unexpected {type(error).__name__}: {error} (L3PROC_DEBUG=1 shows where)"
