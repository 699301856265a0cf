"""From everything that a granule holds to the samples worth mapping, with a reason for each one dropped."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from l3proc.core.errors import UsageError
from l3proc.core.settings import AnyCase, Section
from l3proc.samples.passes import ASCENDING, DESCENDING
from l3proc.samples.swath import UNLIMITED, Swath

SALINITY_RANGE = (1.0, 45.0)  # from the Bothnian Bay to the Persian Gulf
SALINITY_SPIKE_FLOOR = 1.5
_LARGE = 1_000_000  # samples from which a mask's small memory is worth more than an index's speed


def _as_list(value: Any) -> Any:
    """`2` and `1, 3` stand for lists."""
    if isinstance(value, str):
        return re.split(r"[,\s]+", value.strip())
    return [value] if isinstance(value, int | float | dict) else value


def _all_as_none(value: Any) -> Any:
    return None if isinstance(value, str) and value.strip().lower() == "all" else value


Listed = BeforeValidator(_as_list)
Bits = Annotated[tuple[Annotated[int, Field(ge=0, le=63)], ...], Listed]
Beams = Annotated[tuple[Annotated[int, Field(ge=1, le=3)], ...], Field(min_length=1), Listed]


class Rule(Section):
    """What another variable of the file must be for a sample to be kept."""

    variable: str = Field(description="The variable or column to test.")
    plane: int | None = Field(
        None, ge=0, description="Which of its values to test, from 0, if it has several for each sample."
    )
    min: float | None = Field(None, description="Its lowest accepted value.")
    max: float | None = Field(None, description="Its highest accepted value.")
    values: Annotated[tuple[float, ...], Listed] = Field((), description="Its accepted values.")
    bits_clear: Bits = Field((), description="Bits, counted from 0, that must be clear.")
    bits_set: Bits = Field((), description="Bits that must be set.")

    @model_validator(mode="after")
    def _tests_something(self) -> Self:
        if self.min is None and self.max is None and not (self.values or self.bits_clear or self.bits_set):
            raise ValueError("a rule needs one of min, max, values, bits_clear and bits_set")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("min must not be above max")
        return self

    def fails(self, numbers: np.ndarray) -> np.ndarray:
        """Where the rule is broken. A missing number breaks it."""
        bad = np.ma.getmaskarray(numbers) | ~np.isfinite(np.ma.getdata(numbers))
        numbers = np.ma.getdata(numbers)
        as_stored = np.float32 if numbers.dtype == np.float32 else np.float64  # 0.1 differs between them
        with np.errstate(over="ignore"):
            if self.min is not None:
                bad |= numbers < as_stored(self.min)
            if self.max is not None:
                bad |= numbers > as_stored(self.max)
            if self.values:
                bad |= ~np.isin(numbers, np.array(self.values, as_stored))
        if self.bits_clear or self.bits_set:
            word = np.where(bad, 0, numbers).astype(np.int64)
            for bit in (*self.bits_clear, *self.bits_set):
                bad |= (word >> bit) & 1 != (bit in self.bits_set)
        return bad


class ScreeningSettings(Section):
    enabled: bool = Field(True, description="False keeps every sample with a value, a position and a time.")
    direction: Annotated[Literal["all", "ascending", "descending"], AnyCase] = Field(
        "all", description="The passes to keep."
    )
    beams: Annotated[Beams | None, BeforeValidator(_all_as_none)] = Field(
        None, description="The beams (Aquarius, 1 to 3) or looks (RSS, 1 and 2) to keep; all if not given."
    )
    flags: bool = Field(True, description="Apply the producer's quality flags.")
    rules: Annotated[tuple[Rule, ...], Listed] = Field(
        (),
        description="Further tests: a `variable` with `min`, `max`, `values`, `bits_clear` or `bits_set`.",
    )
    valid_range: Annotated[tuple[float, float], Listed] | None = Field(
        None, description="Lowest and highest value kept; 1 to 45 for salinity if not given."
    )
    max_uncertainty: float | None = Field(None, gt=0, description="Drop samples that state a larger error.")
    spikes: bool = Field(True, description="Drop samples that stand far from their neighbours.")
    spike_sigmas: float = Field(4.5, ge=2, description="How far, in local robust standard deviations.")
    spike_floor: float | None = Field(
        None,
        ge=0,
        description="No smaller departure is a spike; 1.5 for salinity if not given. "
        "Other variables are searched for spikes only when it is given.",
    )

    @model_validator(mode="after")
    def _range_ascends(self) -> Self:
        if self.valid_range and self.valid_range[0] >= self.valid_range[1]:
            raise ValueError("valid_range is the lowest value and then the highest")
        return self


@dataclass(frozen=True)
class Flags:
    """A word for each sample, and the bits of it that reject the sample, by reason."""

    word: np.ndarray
    reasons: Mapping[str, int]


def screen(swath: Swath, flags: Sequence[Flags], settings: ScreeningSettings) -> Swath:
    """Drop what the flags and settings reject. A sample counts under the first reason that applies."""
    if not settings.enabled:
        return swath
    keep = np.ones(len(swath), bool)
    rejected = Counter(swath.rejected)
    for test in (*_unwanted(swath, settings), *flags, *_implausible(swath, settings)):
        hits = np.flatnonzero(np.logical_and(test.word, keep))
        words = test.word[hits]
        found = int(np.bitwise_or.reduce(words))
        for reason, bits in test.reasons.items():
            if found & bits:
                dropped = hits[(words & bits).astype(bool) & keep[hits]]
                rejected[reason] += dropped.size
                keep[dropped] = False

    floor = settings.spike_floor
    if floor is None and swath.quantity.is_salinity:
        floor = SALINITY_SPIKE_FLOOR
    # A second search would take the next most outlying samples.
    if settings.spikes and floor is not None and "spike" not in rejected:
        spikes = _spikes(swath, keep, settings.spike_sigmas, floor)
        rejected["spike"] = spikes.size
        keep[spikes] = False
    kept = np.flatnonzero(keep) if keep.size < _LARGE else keep
    return replace(
        swath,
        **{name: column[kept] for name, column in swath._columns().items()},  # type: ignore[arg-type]
        rejected=dict(+rejected),
        valid_range=narrowed(swath.valid_range, _limits(swath, settings)),
    )


def _spikes(swath: Swath, keep: np.ndarray, sigmas: float, floor: float) -> np.ndarray:
    """The indices of the spikes among the samples to keep."""
    from l3proc.readers.spikes import find_spikes  # numba is slow to import

    starts = np.searchsorted(np.flatnonzero(keep), swath.track_starts())
    lon, lat, value = (
        column if keep.all() else column[keep] for column in (swath.lon, swath.lat, swath.value)
    )
    spikes = find_spikes(lon, lat, value, starts, swath.wide, sigmas, floor)
    return np.flatnonzero(keep)[spikes]


def narrowed(limits: tuple[float, float], others: tuple[float, float]) -> tuple[float, float]:
    """What two ranges share, or the second if they share nothing."""
    low, high = max(limits[0], others[0]), min(limits[1], others[1])
    return (low, high) if low < high else others


def _limits(swath: Swath, settings: ScreeningSettings) -> tuple[float, float]:
    return settings.valid_range or (SALINITY_RANGE if swath.quantity.is_salinity else UNLIMITED)


def _unwanted(swath: Swath, settings: ScreeningSettings) -> list[Flags]:
    tests = []
    if settings.direction != "all":
        if len(swath) and not swath.direction.any():
            raise UsageError(f"screening.direction cannot be used: this {swath.format} input has no passes")
        wanted = ASCENDING if settings.direction == "ascending" else DESCENDING
        tests.append(Flags(swath.direction != wanted, {"other direction": 1}))
    if settings.beams:
        tests.append(Flags(~np.isin(swath.beam, settings.beams), {"other beam": 1}))
    return tests


def _implausible(swath: Swath, settings: ScreeningSettings) -> list[Flags]:
    tests = []
    if (limits := _limits(swath, settings)) != UNLIMITED:
        tests.append(Flags((swath.value < limits[0]) | (swath.value > limits[1]), {"out of range": 1}))
    if settings.max_uncertainty is not None and swath.uncertainty is not None:
        tests.append(Flags(swath.uncertainty > settings.max_uncertainty, {"too uncertain": 1}))
    return tests
