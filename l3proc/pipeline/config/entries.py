"""From what people typed, in a file or after `--set`, to values that the schema can validate."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from difflib import SequenceMatcher
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from l3proc.core.errors import UsageError
from l3proc.core.paths import Url, is_url, require_local, without_secrets
from l3proc.core.settings import Setting, settings_of
from l3proc.core.yamlfile import Document, Key, parse

Model = TypeVar("Model", bound=BaseModel)

_MOST_PROBLEMS = 50


@dataclass(frozen=True)
class _Origin:
    source: str
    folder: Path  # where its relative paths start
    lines: dict[Key, int]

    def place(self, at: Key) -> str:
        return f"{self.source}, line {self.lines[at]}" if at in self.lines else self.source


class Entries:
    """Gathers values from several sources, the later overriding, and every problem on the way."""

    def __init__(self, model: type[BaseModel]) -> None:
        self.settings = settings_of(model)
        self.values: dict[str, Any] = {}
        self.places: dict[str, str] = {}
        self.problems: list[str] = []

    def add_document(self, document: Document, source: str, folder: Path) -> None:
        self.problems += document.problems
        if isinstance(document.data, Mapping):
            self._add_section("", document.data, (), _Origin(source, folder, document.lines), set())
        elif document.data is not None:
            self.problems.append(f"{source}: a config is made of `key: value` lines, such as `input:`")

    def add_override(self, text: str) -> None:
        name, equals, typed = (part.strip() for part in text.partition("="))
        if not equals:
            self.problems.append(f"--set {text}: write KEY=VALUE, such as mapping.order=2")
            return
        value: Any = None if typed in ("", "null") else typed
        if typed[:1] in tuple("[{'\""):  # anything else is taken as it is, with its colons and hashes
            try:
                document = parse(typed, f"--set {name}")
            except UsageError as error:
                self.problems.append(str(error))
                return
            value = document.data
            self.problems += document.problems
        self._add_section("", {name: value}, (), _Origin("--set", Path(), {}), set())

    def require_files(self, besides: tuple[str, ...]) -> None:
        """Note each setting that names a file which is not there."""
        for key, value in self.values.items():
            setting = self.settings[key]
            is_path = Path in setting.types and isinstance(value, str) and value not in setting.choices
            if is_path and not key.startswith(besides) and not Path(value).is_file():
                others = f"; allowed is {setting.allowed}" if setting.choices else ""
                self.problems.append(f"{self.places[key]}: {key}: there is no file {value}{others}")

    def validated(self, model: type[Model]) -> Model:
        """The model, or one `UsageError` that lists every problem."""
        tree: dict[str, Any] = {}
        for key, value in self.values.items():
            *sections, name = key.split(".")
            branch = tree
            for section in sections:
                branch = branch.setdefault(section, {})
            branch[name] = value
        try:
            result = model.model_validate(tree)
        except ValidationError as error:
            self.problems += [self._explain(detail) for detail in error.errors()]
        if problems := list(dict.fromkeys(self.problems)):
            heading = [f"{len(problems)} problems in the config:"] if len(problems) > 1 else []
            raise UsageError(without_secrets("\n  ".join(heading + problems[:_MOST_PROBLEMS])))
        return result

    def _add_section(self, prefix: str, given: Mapping, at: Key, origin: _Origin, seen: set[str]) -> None:
        for name, value in given.items():
            typed, place = prefix + str(name).strip(), origin.place((*at, name))
            try:
                setting, value = self._resolve(typed, value)
                key = setting.key
                if not (setting.section or setting.is_table) and key in seen:
                    raise ValueError(f"is repeated from {self.places[key]}: give each key once")
                seen.add(key)
                self.places[key] = place
                if not setting.section:
                    self.values[key] = interpreted(setting, value, origin.folder)
                elif isinstance(value, Mapping):
                    self._add_section(f"{key}.", value, (*at, name), origin, seen)
                elif value is not None:
                    keys = ", ".join(setting.section.model_fields)
                    raise ValueError(f"is a section: under it, write `key: value` for any of {keys}")
            except ValueError as error:
                self.problems.append(f"{place}: {without_secrets(typed)[:80]} {error}")

    def _resolve(self, typed: str, value: Any) -> tuple[Setting, Any]:
        """The setting that is meant, and its value. Entries of a table, such as attributes, add up."""
        key = re.sub(r"[- ]", "_", typed.lower())
        setting, parent = self.settings.get(key), self.settings.get(key.rpartition(".")[0])
        if parent and parent.is_table:
            setting, value = parent, {typed.rpartition(".")[2]: value}
        if not setting:
            many = len(self.problems) >= _MOST_PROBLEMS  # the search is slow, and these are not shown
            raise ValueError(_unknown(key, () if many else self.settings))
        if setting.is_table and isinstance(value, dict) and isinstance(self.values.get(setting.key), dict):
            value = self.values[setting.key] | value
        return setting, value

    def _explain(self, detail: Any) -> str:
        names = [str(part) for part in detail["loc"]]
        while names and ".".join(names) not in self.settings:
            names.pop()
        key = ".".join(names)
        inside = [place for known, place in self.places.items() if known.startswith(f"{key}.")]
        place = self.places.get(key) or (inside[-1] if inside else "the config")
        message = re.sub(r"^Value error, ", "", detail["msg"])
        setting = self.settings.get(key)
        if not setting or setting.section:
            return f"{place}: {key}: {message}"
        if setting.is_table and len(detail["loc"]) > len(names):
            return f"{place}: {key}.{detail['loc'][len(names)]} needs a text as its value"
        if model := next((kind for kind in setting.item_types if hasattr(kind, "model_fields")), None):
            name = next((part for part in detail["loc"][len(names) :] if isinstance(part, str)), "")
            if detail["type"] == "extra_forbidden":
                return f"{place}: {key}: {name} {_unknown(name, model.model_fields)}"
            return f"{place}: {key}: {name}{': ' if name else ''}{message}"
        if detail["type"] != "value_error" and setting.allowed:
            is_count = detail["type"] in ("missing", "too_long", "too_short")
            message = f"{setting.field.description}" if is_count else f"allowed is {setting.allowed}"
        value = self.values.get(key)
        shown = "empty" if value is None else without_secrets(repr(value))[:80]
        return f"{place}: {key} cannot be {shown}: {message}"


def _unknown(key: str, known: Iterable[str]) -> str:
    def likeness(other: str) -> float:
        whole, last = (key[:80], other), (key.rpartition(".")[2][:80], other.rpartition(".")[2])
        return SequenceMatcher(None, *whole).ratio() + 2 * SequenceMatcher(None, *last).ratio()

    return f"is not a known key: did you mean {max(known, key=likeness, default='')}?"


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
    if Url in setting.item_types and is_url(value):  # a query may hold a $ of its own
        address, mark, query = value.partition("?")
        return Url.parse(_expanded(address) + mark + re.sub(r"\$\{.*?\}", lambda v: _expanded(v[0]), query))
    text = value if is_path and os.path.lexists(folder / value) else _expanded(value).strip()
    for choice in setting.choices:
        if text.lower() == str(choice).lower():
            return choice
    if not is_path:
        return text if str in setting.item_types else text.replace("\N{MINUS SIGN}", "-")
    if not text or "\0" in text:
        raise ValueError(f"cannot be {text!r}: allowed is {setting.allowed}")
    return Url.parse(text) if Url in setting.item_types and is_url(text) else str(absolute(text, folder))


def _expanded(text: str) -> str:
    def value(found: re.Match[str]) -> str:
        name = found[1] or found[2]
        if (setting := os.environ.get(name) or found[3]) is None:
            raise ValueError(f"uses the environment variable {name}, which is not set")
        return setting

    return _VARIABLE.sub(value, text)


def located(path: str | os.PathLike[str]) -> Path | Url:
    return Url.parse(os.fspath(path)) if is_url(path) else absolute(path)


def absolute(path: str | os.PathLike[str], folder: Path = Path()) -> Path:
    """With `~` expanded, and without `..` unless a link on the way gives that another meaning."""
    require_local(path)
    joined = (folder / os.path.expanduser(path)).absolute()  # noqa: PTH111 (Path's raises without a home)
    tidy = Path(os.path.normpath(joined))
    return tidy if tidy == joined or os.path.realpath(tidy) == os.path.realpath(joined) else joined
