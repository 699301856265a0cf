"""Text from file names and granules, made fit to store and to show."""

import re

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: object) -> str:
    """The same text, with control characters and bytes that are not UTF-8 spelled out as escapes."""
    encodable = str(text).encode("utf-8", "backslashreplace").decode()
    return _CONTROLS.sub(lambda found: f"\\x{ord(found[0]):02x}", encodable)


def one_line(text: object) -> str:
    """For logs and terminals: file names may hold anything, line breaks too."""
    return printable(text).replace("\n", "\\n")


def capitalised(text: str) -> str:
    """Unlike `str.capitalize`, this leaves names such as SMOS alone."""
    return text[:1].upper() + text[1:]


def amount_of_files(count: int, size: int) -> str:
    """The size, in bytes, is left out if it is not known.

    >>> amount_of_files(450, 2_140_000_000)
    '450 files (2.1 GB)'
    """
    power = min((len(str(size)) - 1) // 3, 4)
    amount = f"{size / 1000**power:,.1f} {' kMGT'[power]}B" if power else f"{size} bytes"
    return f"{count:,} file{'s' * (count != 1)}" + f" ({amount})" * bool(size)
