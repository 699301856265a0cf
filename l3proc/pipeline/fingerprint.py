"""What a month's values depend on. Names, places and dates of files are no part of it."""

import hashlib
import json
from pathlib import Path
from typing import Any

from l3proc.core.errors import UsageError
from l3proc.pipeline.config import Config
from l3proc.pipeline.schema import values_of

_NOT_SCIENCE = ("format_version", "input.paths", "input.format", "schedule.", "output.")


def digest(content: Any) -> str:
    """Of bytes, or of anything that JSON holds."""
    if not isinstance(content, bytes):
        content = json.dumps(content, sort_keys=True).encode()
    return hashlib.sha256(content).hexdigest()[:32]


def science_settings(config: Config) -> dict[str, Any]:
    """Those that differ from their defaults, so that a key added by a later release makes nothing stale."""
    defaults = values_of(Config())
    return {
        key: _file_digest(key, value)
        if isinstance(value, Path)
        else json.loads(json.dumps(value, default=vars))
        for key, value in values_of(config).items()
        if value != defaults.get(key) and not key.startswith(_NOT_SCIENCE)
    }


def _file_digest(key: str, path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise UsageError(f"{key}: {path}: {error.strerror}") from error
