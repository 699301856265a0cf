"""The `input` and `screening` sections of the config."""

import re
from os import PathLike
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, field_validator, model_validator

from l3proc.core.paths import Url, as_url
from l3proc.core.settings import AnyCase, ConfigPath, Section
from l3proc.readers.missions import MISSIONS
from l3proc.readers.screening import ScreeningSettings
from l3proc.samples.priors import PriorValues

__all__ = ["InputSettings", "ScreeningSettings", "TimelessInput"]


def _one_or_many(value: Any) -> Any:
    value = [value] if isinstance(value, str | PathLike | Url) else value
    return list(map(as_url, value)) if isinstance(value, list | tuple) else value


class MergedMission(Section):
    """An entry of `input.merge`. Its format alone will do."""

    format: Annotated[Literal[*MISSIONS], AnyCase]  # type: ignore[valid-type]
    screening: dict[str, Any] | None = None  # keys of that section, for this mission only
    priors: dict[str, Any] | None = None

    @model_validator(mode="before")
    @classmethod
    def _may_be_a_name(cls, given: Any) -> Any:
        return {"format": given} if isinstance(given, str) else given

    @field_validator("screening", "priors")
    @classmethod
    def _are_keys_of_the_section(cls, given: Any, info: Any) -> Any:
        section = ScreeningSettings if info.field_name == "screening" else PriorValues
        try:
            return given and section.model_validate(given).model_dump(mode="json", exclude_unset=True)
        except ValidationError as error:
            fault = error.errors()[0]
            raise ValueError(": ".join([*map(str, fault["loc"]), fault["msg"]])) from None


def _entries(value: Any) -> Any:
    return re.split(r"[,\s]+", value.strip()) if isinstance(value, str) else () if value is None else value


class InputSettings(Section):
    needs_times: ClassVar[bool] = True

    paths: Annotated[list[ConfigPath | Url], BeforeValidator(_one_or_many)] = Field(
        [],
        description="Files, folders (searched recursively) and globs, on disk or at URLs; or a NASA "
        "collection, as `earthdata:SHORT_NAME`.",
    )
    format: Annotated[Literal["auto", *MISSIONS, "cf", "table", "grid"], AnyCase] = Field(  # type: ignore[valid-type]
        "auto",
        description="The files' format; `auto` recognises each by its content, but never takes Level 3 maps, "
        "which are `grid`.",
    )
    merge: Annotated[tuple[MergedMission, ...], BeforeValidator(_entries)] = Field(
        (),
        description="The missions to merge, as `[aquarius, smos]`; the first sets the level. An entry may "
        "also be a `format` with its own `screening` and `priors`.",
    )
    variable: str | None = Field(
        None, description="The field to map, by name, group path or column; the salinity if not given."
    )
    units: str | None = Field(None, description="Its units, where the files state none or the wrong ones.")
    uncertainty: str | None = Field(
        None, description="The variable or column with each sample's random error."
    )
    longitude: str | None = Field(None, description="The longitude of `cf` or `table` input, if not found.")
    latitude: str | None = Field(None, description="The latitude of `cf` or `table` input, if not found.")
    time: str | None = Field(None, description="The time of `cf` or `table` input, if not found.")
    time_units: str | None = Field(
        None,
        description="What a numeric time counts, as in `seconds since 1970-01-01`, if that is not stated.",
    )
    date_order: Annotated[Literal["auto", "dmy", "mdy", "ymd"], AnyCase] = Field(
        "auto", description="How a table's dates such as 03/04/2015 are read."
    )
    decimal: Annotated[Literal["auto", "point", "comma"], AnyCase] = Field(
        "auto", description="A table's decimal mark."
    )

    @model_validator(mode="after")
    def _merges_several(self) -> Self:
        if self.merge and not 2 <= len(self.merged) == len(set(self.merged)):
            raise ValueError("merge takes two or more missions, each once; input.format chooses one")
        if self.merge and self.format != "auto":
            raise ValueError(f"merge names the formats, so format cannot be {self.format}: remove that key")
        return self

    @property
    def merged(self) -> list[str]:
        return [each.format for each in self.merge]


class TimelessInput(InputSettings):
    """A table without times is taken as one scene."""

    needs_times: ClassVar[bool] = False
