"""Paths and URLs that people type."""

import os
import re
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any
from urllib.parse import urlsplit

from l3proc.core.errors import UsageError

_SCHEME = r"[A-Za-z][A-Za-z0-9+]+(?:::[A-Za-z0-9+]+)*:/"  # `Path` leaves a URL only one slash
_EARTHDATA = r"(?i:earthdata):/*"
_WITHHELD = "?..."
# The parts of a query that say who asks, and not what for.
SIGNING = re.compile(
    r"(?i)(x-amz-.*|x-goog-.*|a-userid|awsaccesskeyid|key-pair-id|policy|expires|sig|s[eptv]|.*signature"
    r"|.*token|api_?key)="
)


@dataclass(frozen=True, repr=False)
class Url:
    """Shown and recorded without its user, password and query. Only `whole` has those."""

    whole: str

    @classmethod
    def parse(cls, text: str) -> "Url":
        if start := re.match(_EARTHDATA, text := text.strip()):
            if not re.fullmatch(r"[\w.()+-]+", name := text[start.end() :].strip()):
                raise UsageError("write earthdata:SHORT_NAME, as in earthdata:AQUARIUS_L2_SSS_V5")
            return cls(f"earthdata:{name}")
        scheme, _, rest = text.partition(":/")
        scheme, rest = scheme.lower(), rest.removeprefix("/")
        if scheme not in ("s3", "http", "https"):
            raise UsageError(f"{scheme}:// cannot be read: a URL must start with s3://, http:// or https://")
        if scheme == "s3":
            is_signed = any(map(SIGNING.match, re.split("[?&]", rest)[1:]))
            if is_signed or not re.fullmatch(r"[\w.-]+", rest.partition("/")[0]):
                raise UsageError("write s3://BUCKET/PREFIX, and give any keys as AWS's own tools take them")
        elif not _has_host(f"{scheme}://{rest}"):
            raise UsageError(
                f"an {scheme}:// URL has no valid host and port; in a password, write / ? # as %2F %3F %23"
            )
        return cls(f"{scheme}://{rest}")

    @property
    def is_s3(self) -> bool:
        return self.whole.startswith("s3:")

    @property
    def is_earthdata(self) -> bool:
        return self.whole.startswith("earthdata:")

    @property
    def is_withheld(self) -> bool:
        """Whether this is only the record of a URL that had a query."""
        return self.whole.endswith(_WITHHELD)

    def __str__(self) -> str:
        if self.is_s3 or self.is_earthdata:
            return self.whole
        parts = urlsplit(self.whole)
        return (
            f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}{_WITHHELD * bool(parts.query)}"
        )

    def __repr__(self) -> str:
        return repr(str(self))

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> Any:
        from pydantic_core import core_schema

        shown = core_schema.plain_serializer_function_ser_schema(str, when_used="json")
        return core_schema.is_instance_schema(cls, serialization=shown)


def _has_host(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return bool(parts.hostname) and parts.port != 0 and not parts.netloc.endswith(":")
    except ValueError:
        return False


def is_url(path: object) -> bool:
    return isinstance(path, str | os.PathLike) and bool(re.match(f"{_SCHEME}|{_EARTHDATA}", os.fspath(path)))


def as_url(path: Any) -> Any:
    """A `Url` if it is written as one, and otherwise as it came."""
    return Url.parse(os.fspath(path)) if is_url(path) else path


def without_secrets(text: str) -> str:
    """For a message that may quote what was typed."""
    text = re.sub(rf"({_SCHEME}/?)(?:[^\s/]*:\S*|[^\s/]*)@", r"\1", text)
    # A lone client_id is public, and the page on which a licence is accepted needs it.
    return re.sub(r"((?i:https?):/[^\s?]*)\?(?!client_id=[\w-]+$)\S*[^\s:,)'\"]", rf"\1{_WITHHELD}", text)


def require_local(path: str | os.PathLike[str]) -> None:
    """A URL would otherwise be taken for a folder such as `s3:`."""
    if is_url(path):
        shown = without_secrets(os.fspath(path))
        raise UsageError(f"{shown} is a URL, and only a local or mounted path will do here")


def require_extra(extra: str, purpose: str, *packages: str) -> None:
    if missing := [package for package in packages if not find_spec(package)]:
        raise UsageError(
            f"{purpose} needs {' and '.join(missing)}: install l3proc with its extra `{extra}`, "
            f'as in pip install ".[{extra}]"'
        )
