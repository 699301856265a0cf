"""The checks of a period. This module has what they give, and the verdict; suite.py runs them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

Status = Literal["pass", "warn", "fail", "skipped"]
Range = tuple[float | None, float | None]  # lowest and highest allowed; None is no limit


@dataclass(frozen=True)
class Curve:
    """What was measured beside what the prior expects, for drawing."""

    label: str
    x_label: str
    y_label: str
    x: list[float]
    measured: list[float]
    expected: list[float]

    @classmethod
    def of(cls, label: str, x_label: str, y_label: str, *series: Iterable[float]) -> "Curve":
        return cls(label, x_label, y_label, *([float(value) for value in values] for values in series))


class Measure(NamedTuple):
    value: float
    curves: tuple[Curve, ...] = ()


class TooLittleData(Exception):
    """Why a check cannot be made."""


@dataclass(frozen=True)
class Check:
    name: str
    status: Status
    value: float | None
    limits: dict[str, Range]  # under "warn" and "fail"
    meaning: str  # what the value is, as a phrase
    reason: str | None = None  # why it was skipped, or which limit it broke and by how much
    curves: tuple[Curve, ...] = ()


def judge(
    name: str, value: float, meaning: str, warn: Range, fail: Range, curves: tuple[Curve, ...] = ()
) -> Check:
    limits = {"warn": warn, "fail": fail}
    levels: tuple[Status, ...] = ("fail", "warn")
    for status in levels:
        lowest, highest = limits[status]
        if lowest is not None and value < lowest:
            broken = f"below the {status} limit of {lowest:g}"
        elif highest is not None and value > highest:
            broken = f"above the {status} limit of {highest:g}"
        else:
            continue
        return Check(name, status, value, limits, meaning, f"{meaning} is {value:.3g}, {broken}", curves)
    return Check(name, "pass", value, limits, meaning, None, curves)


def verdict(checks: Iterable[Check]) -> Status:
    statuses = {check.status for check in checks}
    return "fail" if "fail" in statuses else "warn" if "warn" in statuses else "pass"
