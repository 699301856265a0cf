"""The base of each section of the config, and what the sections' models say about each key."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict
from pydantic.fields import FieldInfo

_BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text", Path: "a path"}


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def _lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _without_km(value: Any) -> Any:
    return re.sub(r"(?i)\s*km\s*$", "", value) if isinstance(value, str) else value


AnyCase = BeforeValidator(_lower_case)
Km = Annotated[float, BeforeValidator(_without_km)]
# A path in a config file starts at that file's folder.
ConfigPath = Annotated[Path, "path"]


@dataclass(frozen=True)
class Setting:
    """One key, or a section of keys."""

    key: str  # dotted
    field: FieldInfo

    @property
    def types(self) -> list[Any]:
        """The types that it may have."""
        return list(_alternatives(self.field.annotation))

    @property
    def section(self) -> type[BaseModel] | None:
        return next((kind for kind in self.types if _is_model(kind)), None)

    @property
    def is_list(self) -> bool:
        return any(get_origin(kind) in (list, tuple, set, frozenset) for kind in self.types)

    @property
    def is_table(self) -> bool:
        return any(get_origin(kind) is dict for kind in self.types)

    @property
    def is_optional(self) -> bool:
        return NoneType in self.types

    @property
    def item_types(self) -> list[Any]:
        """The types of its value or, in a list, of the items."""
        if not self.is_list:
            return self.types
        items = [item for kind in self.types if get_origin(kind) is not Literal for item in get_args(kind)]
        return [kind for item in items if item is not ... for kind in _alternatives(item)]

    @property
    def choices(self) -> list[Any]:
        kinds = [kind for kind in self.types + self.item_types if get_origin(kind) is Literal]
        return list(dict.fromkeys(choice for kind in kinds for choice in get_args(kind)))

    @property
    def allowed(self) -> str:
        """The values that it takes, in words; empty where only its description can say."""
        kinds = dict.fromkeys(_KINDS[kind] for kind in self.item_types if kind in _KINDS)
        words = [*map(str, self.choices), *kinds]
        if not words:
            return ""
        text = " or ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
        limits = [
            f"{phrase} {getattr(rule, name):g}"
            for rule in self.field.metadata
            for name, phrase in _BOUNDS.items()
            if getattr(rule, name, None) is not None
        ]
        text = ", ".join(filter(None, [text, " and ".join(limits)]))
        return f"a list, each {text}" if self.is_list else text


def settings_of(model: type[BaseModel], prefix: str = "") -> dict[str, Setting]:
    """Every key and section under its dotted name, in the models' order."""
    found = {}
    for name, field in model.model_fields.items():
        setting = found[prefix + name] = Setting(prefix + name, field)
        if setting.section:
            found |= settings_of(setting.section, f"{setting.key}.")
    return found


def values_of(model: BaseModel, prefix: str = "") -> dict[str, Any]:
    """Every value under its dotted key."""
    found: dict[str, Any] = {}
    for name, value in model:
        is_section = isinstance(value, BaseModel)
        found |= values_of(value, f"{prefix}{name}.") if is_section else {prefix + name: value}
    return found


def _alternatives(annotation: Any) -> Iterator[Any]:
    if get_origin(annotation) is Annotated:
        yield from _alternatives(get_args(annotation)[0])
    elif get_origin(annotation) in (Union, UnionType):
        for member in get_args(annotation):
            yield from _alternatives(member)
    else:
        yield annotation


def _is_model(kind: Any) -> bool:
    return get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel)
