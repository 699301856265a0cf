"""One value as people type it: a lone item for a list, any case, `~` and environment variables."""

import os
import re
from pathlib import Path
from typing import Any

from l3proc.pipeline.schema import Setting

_VARIABLE = re.compile(r"\$(?:(\w+)|\{(\w+)(?::-([^}]*))?\})")


def interpreted(setting: Setting, value: Any, folder: Path) -> Any:
    """Raises `ValueError`, with words that follow the key's name. Paths start at `folder`."""
    if setting.is_table:
        return {} if value is None and not setting.is_optional else value
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    is_text = str in setting.item_types or Path in setting.item_types
    if isinstance(value, str) and value.lower() == "none" and setting.is_optional and not is_text:
        return None
    if not setting.is_list:
        return _item(setting, value, folder)
    if value is None:
        return None if setting.is_optional else []
    if isinstance(value, str) and value.lower() == "all" and not is_text:
        return value
    if isinstance(value, str):
        value = [value] if is_text else re.split(r"\s*,\s*|\s+", _expanded(value).strip())
    return [_item(setting, item, folder) for item in value] if isinstance(value, list | tuple) else value


def _item(setting: Setting, value: Any, folder: Path) -> Any:
    if not isinstance(value, str | os.PathLike):
        return value
    value = os.fspath(value)
    is_path = Path in setting.item_types
    text = value if is_path and os.path.lexists(folder / value) else _expanded(value).strip()
    for choice in setting.choices:
        if text.lower() == str(choice).lower():
            return choice
    if not is_path:
        return text if str in setting.item_types else text.replace("\N{MINUS SIGN}", "-")
    if not text or "\0" in text:
        raise ValueError(f"cannot be {text!r}: allowed is {setting.allowed}")
    return str(absolute(text, folder))


def _expanded(text: str) -> str:
    def value(found: re.Match[str]) -> str:
        name = found[1] or found[2]
        if (setting := os.environ.get(name) or found[3]) is None:
            raise ValueError(f"uses the environment variable {name}, which is not set")
        return setting

    return _VARIABLE.sub(value, text)


def absolute(path: str | os.PathLike[str], folder: Path = Path()) -> Path:
    """With `~` expanded, and without `..` unless a link on the way gives that another meaning."""
    joined = (folder / os.path.expanduser(path)).absolute()  # noqa: PTH111 (Path's raises without a home)
    tidy = Path(os.path.normpath(joined))
    return tidy if tidy == joined or os.path.realpath(tidy) == os.path.realpath(joined) else joined
