"""The config: every layer's section in one model, and how it is loaded and recorded."""

import re
from collections.abc import Mapping, Sequence
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any, Self

import yaml
from pydantic import Field, field_validator, model_validator

from l3proc.checks.settings import Limits, QcSettings
from l3proc.core.errors import NewerFormatError, UsageError
from l3proc.core.period import Calendar
from l3proc.core.settings import ConfigPath, Section
from l3proc.core.yamlfile import Document, parse, read_text
from l3proc.corrections.settings import CalibrationSettings, StripeSettings
from l3proc.estimation.settings import BinningSettings, GridSettings, MappingSettings
from l3proc.pipeline.config.entries import Entries, absolute, located
from l3proc.readers.screening import ScreeningSettings
from l3proc.readers.settings import InputSettings, TimelessInput
from l3proc.samples.priors import PriorsSettings

FORMAT_VERSION = 1
DEFAULT_OUTPUT = "out"
NAMING_GRANULES = "name the input after -i"

# Where missions are merged, these keys are the first one's alone.
_OF_THE_INSTRUMENT = {
    "input": ("uncertainty",),
    "screening": ("beams", "rules", "max_uncertainty"),
    "priors": (
        "white_noise", "pass_noise", "pass_scale_km", "polar_factor", "systematic", "footprint_km", "file",
    ),
}  # fmt: skip

_MONTHS = {"month": 1, "season": 3, "year": 12}
_ALIASES = {"day": "1d", "daily": "1d", "week": "7d", "weekly": "7d", "monthly": "month"}


class PeriodSettings(Section):
    length: str = Field(
        "month",
        description="`month`, `season` (DJF, MAM, JJA, SON), `year`, a number of days such as `7d`, or "
        "`all`: one map from `--from` to `--to`, or of the whole input.",
    )
    step_days: int | None = Field(
        None,
        ge=1,
        description="Days from the start of one period of days to the next; the length if not given, and "
        "shorter for running means.",
    )
    origin: date = Field(date(2001, 1, 1), description="A day on which a period of days starts.")
    margin_days: float = Field(
        0.0,
        ge=0,
        le=366,
        description="Also use samples this many days before and after the period. The map is still the "
        "period's mean.",
    )

    @field_validator("length", mode="before")
    @classmethod
    def _is_a_length(cls, given: Any) -> str:
        return plain_length(given)

    @field_validator("origin", mode="before")
    @classmethod
    def _is_a_day(cls, given: Any) -> date:
        try:
            return date.fromisoformat(str(given))
        except ValueError:
            raise ValueError("allowed is a day such as 2001-01-01") from None

    @model_validator(mode="after")
    def _leaves_no_day_out(self) -> Self:
        if self.step_days and not self.days:
            raise ValueError(
                f"step_days is for a length in days, such as 8d, and the length is {self.length}"
            )
        if self.step_days and self.step_days > self.days:
            raise ValueError(f"step_days cannot be {self.step_days}, which is more than {self.length}")
        return self

    @property
    def days(self) -> int:
        """0 unless the length is counted in days."""
        return int(self.length[:-1]) if self.length[0].isdigit() else 0

    @property
    def is_all(self) -> bool:
        return self.length == "all"

    def calendar(self) -> Calendar:
        """For `all`, whose days are not known yet, it is one of single days."""
        if months := _MONTHS.get(self.length):
            december = -1
            return Calendar("M", months, months, december if self.length == "season" else 0, self.margin_days)
        days = self.days or 1
        return Calendar(
            "D", days, self.step_days or days, (self.origin - date(1970, 1, 1)).days, self.margin_days
        )


def plain_length(given: Any) -> str:
    text = str(given).strip().lower()
    text = _ALIASES.get(text, text)
    if text in (*_MONTHS, "all"):
        return text
    if found := re.fullmatch(r"0*([1-9][0-9]{0,4})[ -]?(d|days?)?", text):
        return f"{found[1]}d"
    raise ValueError("allowed is month, season, year, all, or a whole number of days such as 7d")


class RunQcSettings(QcSettings):
    skipped_files: Limits = Field(
        Limits.model_validate({"warn_above": 0.02, "fail_above": 0.5}),
        description="Share of the period's files that could not be read.",
    )


class ScheduleSettings(Section):
    latency_days: float = Field(
        7.0,
        ge=0,
        le=100_000,
        description="Days after the end of a period and its margin before it is made without being named.",
    )
    worker_wait_minutes: float | None = Field(
        None,
        ge=0,
        description="How long to wait while a Dask cluster has no workers; if not given, 60 for the first "
        "worker, and 1 once the last has gone.",
    )


class OutputSettings(Section):
    directory: ConfigPath = Field(Path(DEFAULT_OUTPUT), description="Folder for the products.")
    name: str | None = Field(
        None, description="Start of each file's name; format and variable, as in `smos_sss`, if not given."
    )
    report: bool = Field(True, description="Also write the picture and the page.")
    log_file: ConfigPath | None = Field(None, description="File to which each run appends its log.")
    max_copies_gb: float | None = Field(
        None, gt=0, description="Room for the local copies of remote input, in GB; no limit if not given."
    )
    attributes: dict[str, str] = Field(
        default_factory=dict, description="Global attributes of your own, such as `creator_name`."
    )

    @field_validator("name")
    @classmethod
    def _is_a_plain_name(cls, name: str | None) -> str | None:
        if name is not None and not (re.fullmatch(r"\w[\w.+ -]*", name) and len(name.encode()) <= 200):
            raise ValueError("allowed is a file name of up to 200 letters, digits, spaces and . _ + -")
        return name

    @field_validator("attributes")
    @classmethod
    def _have_netcdf_names(cls, attributes: dict[str, str]) -> dict[str, str]:
        for name in attributes:
            if not re.fullmatch(r"(?!l3proc_)[A-Za-z][A-Za-z0-9_]{0,200}", name):
                raise ValueError(f"{name!r} must be letters, digits and _, and must not start with l3proc_")
        return attributes


class Config(Section):
    format_version: int = Field(FORMAT_VERSION, ge=1, description="Version of the config's layout.")
    input: InputSettings = Field(default_factory=InputSettings, description="What to read.")
    screening: ScreeningSettings = Field(
        default_factory=ScreeningSettings, description="Which samples to keep."
    )
    stripes: StripeSettings = Field(default_factory=StripeSettings, description="Offsets between tracks.")
    calibration: CalibrationSettings = Field(
        default_factory=CalibrationSettings, description="The bias against floats and ships."
    )
    period: PeriodSettings = Field(default_factory=PeriodSettings, description="The time that a map covers.")
    grid: GridSettings = Field(default_factory=GridSettings, description="The cells of the map.")
    binning: BinningSettings = Field(default_factory=BinningSettings, description="The bin average.")
    mapping: MappingSettings = Field(default_factory=MappingSettings, description="The mapped field.")
    priors: PriorsSettings = Field(default_factory=PriorsSettings, description="Expected noise and signal.")
    qc: RunQcSettings = Field(default_factory=RunQcSettings, description="When to warn and when to reject.")
    schedule: ScheduleSettings = Field(default_factory=ScheduleSettings, description="When a period is due.")
    output: OutputSettings = Field(default_factory=OutputSettings, description="What to write, and where.")

    @property
    def reading(self) -> InputSettings:
        """`input`, as the readers are to take it: for one map of everything, a table needs no times."""
        return TimelessInput(**dict(self.input)) if self.period.is_all else self.input

    @property
    def reference_reading(self) -> InputSettings:
        """How the files of `calibration.reference` are read."""
        return InputSettings(
            variable=self.calibration.variable, date_order=self.input.date_order, decimal=self.input.decimal
        )

    def of_mission(self, format: str) -> "Config":
        """As it holds for one of the missions that are merged."""
        if format not in self.input.merged:
            return self
        place, sections = self.input.merged.index(format), {}
        for name, keys in _OF_THE_INSTRUMENT.items():
            section = getattr(self, name)
            shared = {key: value for key, value in section if not place or key not in keys}
            sections[name] = type(section)(**shared | (getattr(self.input.merge[place], name, None) or {}))
        return self.model_copy(update=sections)

    def as_yaml(self) -> str:
        """Every value, defaults included, as a config file."""
        return yaml.safe_dump(
            self.model_dump(mode="json"), sort_keys=False, default_flow_style=None, allow_unicode=True
        )


def load_config(
    source: str | PathLike[str] | Mapping[str, Any] | None = None,
    overrides: Sequence[str] | Mapping[str, Any] = (),
    inputs: Sequence[str | PathLike[str]] = (),
    output: str | PathLike[str] | None = None,
    log_file: str | PathLike[str] | None = None,
    period: str | int | None = None,
) -> Config:
    """The source's values, overridden by each `KEY=VALUE`, and those by the other arguments.

    The source is a YAML file, a product with its recorded config, or a mapping. Every path in the
    result is absolute.
    """
    entries = Entries(Config)
    if source is None or isinstance(source, Mapping):
        document, name, folder = Document(source), "the config", Path.cwd()
    else:
        name, folder = str(source), absolute(source).parent
        document = parse(_config_text(absolute(source)), name)
    _refuse_newer(name, document.data)
    entries.values["output.directory"] = folder / DEFAULT_OUTPUT
    entries.add_document(document, name, folder)
    if isinstance(overrides, Mapping):
        entries.add_document(Document(overrides), "overrides", Path.cwd())
    else:
        for override in overrides:
            entries.add_override(override)
    if period is not None:
        _set_length(entries, period)
    if inputs:
        entries.values["input.paths"] = [located(each) for each in inputs]
    for key, path in (("output.directory", output), ("output.log_file", log_file)):
        if path:
            entries.values[key] = absolute(path)
    entries.require_files(besides=("input.", "output."))
    config = entries.validated(Config)
    _refuse_newer("the config", {"format_version": config.format_version})
    return config


def _set_length(entries: Entries, period: str | int) -> None:
    try:
        length = entries.values["period.length"] = plain_length(period)
    except ValueError as error:
        raise UsageError(f"the period cannot be {period!r}: {error}") from None
    if not length[0].isdigit():  # so that a config of running means can be asked for a month
        entries.values.pop("period.step_days", None)


def _config_text(path: Path) -> str:
    if path.is_dir():
        raise UsageError(f"{path} is a folder, not a config file: {NAMING_GRANULES}")
    if not _is_binary(path):
        return read_text(path)
    from l3proc.product.reading import is_product, read_product

    if not is_product(path):
        raise UsageError(f"{path} is neither a config file nor a product: {NAMING_GRANULES}")
    return read_product(path).provenance.config


def _is_binary(path: Path) -> bool:
    if not path.is_file():  # a pipe can be read only once
        return False
    with path.open("rb") as file:
        return file.read(4).startswith((b"\x89HDF", b"CDF", b"BZh", b"PK\3", b"\x1f\x8b"))


def _refuse_newer(source: str, data: Any) -> None:
    """Before anything else is judged: a newer layout's keys would only look like mistakes."""
    version = str(data.get("format_version")) if isinstance(data, Mapping) else ""
    if re.fullmatch(r"\d+(\.0*)?", version) and float(version) > FORMAT_VERSION:
        raise UsageError(str(NewerFormatError(source, version, FORMAT_VERSION)))


_ALIASES |= {"seasonal": "season", "annual": "year", "yearly": "year"}
