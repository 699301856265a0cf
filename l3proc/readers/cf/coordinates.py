"""Which variables are positions and times, and how their axes line up with the values'."""

import re
from itertools import permutations

import numpy as np

from l3proc.readers.cf.times import has_epoch
from l3proc.readers.containers import Dataset, Variable
from l3proc.readers.errors import Unusable, listing

_NAMES = {
    "longitude": re.compile(r"(nav_)?lon(g|gitude)?s?"),
    "latitude": re.compile(r"(nav_)?lat(itude)?s?"),
    "time": re.compile(r"(utc_?|date_?)?time(_?utc|stamp)?|juld"),
}
_UNITS = {
    "longitude": re.compile(r"deg(rees?)?[_ ]?e(ast)?"),
    "latitude": re.compile(r"deg(rees?)?[_ ]?n(orth)?"),
}


def role_of(variable: Variable) -> str | None:
    """`longitude`, `latitude`, `time` or None."""
    units, standard_name = variable.text("units", "Units").lower(), variable.text("standard_name")
    if has_epoch(units):
        return "time"
    for role, name in _NAMES.items():
        marked = standard_name == role or (role in _UNITS and _UNITS[role].fullmatch(units))
        if marked or name.fullmatch(variable.name.lower().rpartition("__")[2]):
            return role
    return None


def by_role(file: Dataset) -> dict[str | None, list[Variable]]:
    roles: dict[str | None, list[Variable]] = {"longitude": [], "latitude": [], "time": [], None: []}
    bounds = {variable.text("bounds", "climatology") for variable in file.variables}
    for variable in file.variables:
        role = role_of(variable)
        if variable.name not in bounds and (variable.dtype.kind in "iuf" or role == "time"):
            roles[role].append(variable)
    return roles


def coordinate(variable: Variable, candidates: list[Variable], role: str) -> Variable | None:
    """The candidate that locates a variable: the one it names, or else the nearest and fullest that fits."""
    named = [name.rpartition("/")[2] for name in variable.text("coordinates").split()]
    paths = [name.strip("/") for name in variable.text("coordinates").split()]

    def merit(candidate: Variable) -> tuple[int, ...]:
        above = f"{variable.group}/".startswith(f"{candidate.group}/") or not candidate.group
        shared = len(
            [a for a, b in zip(variable.path.split("/"), candidate.group.split("/"), strict=False) if a == b]
        )
        return (
            candidate.name in named and (role != "time" or candidate.size > 1),
            bool(candidate.group) and candidate.path in paths,
            candidate.size > 1,
            shared,
            above,
            candidate.size,
            set(candidate.dimensions) <= set(variable.dimensions),
            bool(_NAMES[role].fullmatch(candidate.name.lower())),
            candidate.text("standard_name") == role,
        )

    fitting = [candidate for candidate in candidates if axes_in(candidate, variable) is not None]
    best = max(map(merit, fitting), default=None)
    winners = [candidate for candidate in fitting if merit(candidate) == best]
    if len(winners) > 1:
        raise Unusable(
            f"the {role} is ambiguous: set input.{role} to one of {listing([v.path for v in winners])}"
        )
    return winners[0] if winners else None


def spelt_out(part: Variable, whole: Variable) -> bool:
    """Whether the last axis of `part` runs along the letters of a text. Argo's flags have no such axis."""
    return part.dtype == "S1" and bool(part.shape) and not set(part.dimensions[-1:]) & set(whole.dimensions)


def axes_in(part: Variable, whole: Variable, planes: bool = False) -> tuple[int, ...] | None:
    """The axis of `whole` along which each of `part`'s longer axes runs; None if they do not fit.

    With `planes`, the last axis of `part` is left out, as the letters of a text are.
    """
    shape = part.shape[:-1] if planes or spelt_out(part, whole) else part.shape
    long = [axis for axis, length in enumerate(shape) if length != 1]
    options = [
        axes
        for axes in permutations(range(len(whole.shape)), len(long))
        if all(whole.shape[axis] == shape[own] for axis, own in zip(axes, long, strict=True))
    ]
    if part.dimensions and whole.dimensions:
        # Ships and ocean colour give their positions a dimension of their own, of the same length.
        names = [part.dimensions[own] for own in long]
        if sum(name not in whole.dimensions for name in names) > 1:
            return None
        options = [
            axes
            for axes in options
            if all(
                name == whole.dimensions[axis] or name not in whole.dimensions
                for name, axis in zip(names, axes, strict=True)
            )
        ]
    return options[0] if options else None


def aligned(values: np.ndarray, part: Variable, whole: Variable, planes: bool = False) -> np.ndarray:
    """`part`'s values, shaped to broadcast against `whole`. With `planes`, a spare last axis comes first."""
    axes = axes_in(part, whole)
    if axes is None and planes and (axes := axes_in(part, whole, planes=True)) is not None:
        return np.ma.stack([_along(axes, plane, whole) for plane in np.moveaxis(values, -1, 0)])
    if axes is None:
        raise Unusable(
            f"the shape of {part.name}, {part.shape}, does not fit that of {whole.name}, {whole.shape}"
        )
    return _along(axes, values, whole)


def _along(axes: tuple[int, ...], values: np.ndarray, whole: Variable) -> np.ndarray:
    shape = [length if axis in axes else 1 for axis, length in enumerate(whole.shape)]
    return np.squeeze(values).transpose(np.argsort(axes).tolist()).reshape(shape)
