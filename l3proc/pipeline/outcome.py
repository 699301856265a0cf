"""What became of each period, and of a run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from l3proc.core.errors import L3procError

State = Literal["published", "rejected", "no_data", "failed", "up_to_date", "kept", "due", "waiting"]

REJECTED_EXIT_CODE = 3


@dataclass(frozen=True)
class PeriodResult:
    month: str  # the same as `period`, whatever its length
    state: State
    reason: str = ""
    verdict: str | None = None
    granules: int = 0
    skipped: int = 0  # files that could not be read
    files: tuple[Path, ...] = ()  # the product first
    exit_code: int = 0
    lost: int = 0  # granules that the product had, and the input no longer has

    @property
    def period(self) -> str:
        """`YYYY-MM` for a month, and else the first and the last day, as in the product's name."""
        return self.month

    def __str__(self) -> str:
        return f"{self.month}: {self.state.replace('_', ' ')}" + (f" ({self.reason})" if self.reason else "")


@dataclass(frozen=True)
class RunResult:
    months: tuple[PeriodResult, ...] = ()
    files_to_fetch: int = 0  # as a dry run finds
    bytes_to_fetch: int = 0  # of those whose size is known

    @property
    def periods(self) -> tuple[PeriodResult, ...]:
        """The same as `months`."""
        return self.months

    @property
    def exit_code(self) -> int:
        """The gravest of the periods': a failure, a wrong setting, a rejection, and then a lack of data."""
        return min((month.exit_code for month in self.months if month.exit_code), default=0)

    @property
    def products(self) -> list[Path]:
        """The netCDF files of the periods that were published or are up to date."""
        return [month.files[0] for month in self.months if month.state in ("published", "up_to_date", "kept")]

    def as_json(self) -> dict[str, Any]:
        months = [
            vars(each) | {"period": each.period, "files": list(map(str, each.files))} for each in self.months
        ]
        return {"exit_code": self.exit_code} | vars(self) | {"months": months}


def describe(error: BaseException) -> str:
    """Any error as one line for a person."""
    if isinstance(error, L3procError):
        return str(error)
    if isinstance(error, OSError):
        cause = error.strerror or str(error)
        return f"{error.filename2 or error.filename}: {cause}" if error.filename else cause
    if isinstance(error, ImportError):
        return f"the installation is broken, since a package cannot be imported: {error}"
    if isinstance(error, MemoryError):
        return "out of memory"
    return f"unexpected {type(error).__name__}: {error} (L3PROC_DEBUG=1 shows where)"
