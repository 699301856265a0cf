"""The product's test of its own error bars: predict some data from the rest."""

import numpy as np

from l3proc.checks import Curve, Measure, TooLittleData
from l3proc.core.grid import Field
from l3proc.estimation.domain import Domain
from l3proc.estimation.methods import Method
from l3proc.estimation.model import ErrorModel
from l3proc.estimation.prediction import withheld_misses
from l3proc.numerics.lattice import Lattice
from l3proc.numerics.statistics import renumbered

FOLDS = 5
_MOST_SAMPLES, _MOST_TARGETS, _FEWEST_TARGETS = 120_000, 2000, 200
_REGION = 4.0  # bandwidths across
# A normal error lies within so many standard errors with these chances.
_WIDTHS, _CHANCES = (0.253, 0.524, 0.842, 1.282, 1.645, 1.96, 2.576), (0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.99)


def held_out(model: ErrorModel, domain: Domain, method: Method) -> Measure:
    """The share of withheld segments within 1.96 errors of their prediction, in regions drawn at random.

    The covariances and corrections were learned with those segments too, so the share leans high.
    """
    segments, random = model.observed.segments, np.random.default_rng(0)
    inside = Field(domain.grid, domain.wanted).nearest(segments.centres.lon, segments.centres.lat) == 1
    region = _squares(model, _REGION * method.settings.width_km)
    order = random.permutation(np.unique(region[inside]))
    samples = np.cumsum(np.bincount(region, segments.cell_sums(segments.count))[order])
    chosen = np.isin(region, order[: max(8, np.searchsorted(samples, _MOST_SAMPLES))])[segments.cell]
    withheld = folds_of(model, method.settings.width_km) == 0
    targets = random.permutation(np.flatnonzero(chosen & withheld & inside[segments.cell]))[:_MOST_TARGETS]
    if targets.size >= _FEWEST_TARGETS and (chosen & ~withheld).any():
        (miss,), (error,) = withheld_misses(
            model, domain.grid, [method], chosen & ~withheld, np.sort(targets)
        )
        if (size := np.abs(miss / error)[np.isfinite(miss)]).size >= _FEWEST_TARGETS:
            shares = [np.mean(size <= width) for width in _WIDTHS]
            curve = Curve.of("Withheld data", "standard errors", "share inside", _WIDTHS, shares, _CHANCES)
            return Measure(float(np.mean(size <= 1.96)), (curve,))
    raise TooLittleData(f"fewer than {_FEWEST_TARGETS} withheld segments lie in reach of the others")


def folds_of(model: ErrorModel, bandwidth_km: float) -> np.ndarray:
    """Each segment's fold. A pass shares its error, so whole orbits go together; or else squares."""
    segments = model.observed.segments
    unit = renumbered(model.observed.orbit_of_track)[1][segments.track]
    if unit.max() + 1 < 2 * FOLDS:
        unit = _squares(model, bandwidth_km)[segments.cell]
    return (np.random.default_rng(0).permutation(unit.max() + 1) % FOLDS)[unit]


def _squares(model: ErrorModel, size_km: float) -> np.ndarray:
    centres = model.observed.segments.centres
    return renumbered(Lattice(size_km).cells_of(centres.lon, centres.lat))[1]
