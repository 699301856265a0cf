"""The calibration's test of itself: correct some platforms' matchups with the others'."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from l3proc.checks.settings import Limits
from l3proc.checks.suite import SEVERITY, checked
from l3proc.checks.verdict import Check, Curve, Measure, TooLittleData
from l3proc.corrections.calibration.bias import Calibration
from l3proc.corrections.calibration.pooling import Differences, pool

_FOLDS = 5
_FEWEST_PLATFORMS, _ENOUGH_PLATFORMS = 10, 500
_SHARES = np.linspace(0.1, 0.9, 9)
_BAND_DEGREES, _FEWEST_IN_BAND = 10, 5
_OUTLYING = 4.0  # medians of the misfit's size, beyond which a misfit counts no more


def reference_check(
    calibrations: Sequence[Calibration | None], period: tuple[float, float], limits: Limits
) -> Check:
    """Of several missions, the worst result stands."""
    checks = [checked("reference", partial(reference, each, period), limits) for each in calibrations]
    return max(checks, key=lambda check: (SEVERITY.index(check.status), check.value or 0))


def reference(calibration: Calibration | None, period: tuple[float, float]) -> Measure:
    """The misfit to withheld platforms after calibration, over that before. Each platform counts once."""
    if calibration is None:
        raise TooLittleData(
            "no reference value was matched, so the errors hold only priors.systematic for a bias that all "
            "passes share; calibration.reference names floats or ships that measure it"
        )
    tested, after = withheld_misfits(calibration, period)
    _, platform, count = np.unique(tested.group, return_inverse=True, return_counts=True)
    weight, misfits = 1 / count[platform], (after, tested.value)
    sizes = [np.quantile(np.abs(each), _SHARES, weights=weight, method="inverted_cdf") for each in misfits]
    limit = max(_OUTLYING * max(size[_SHARES.size // 2] for size in sizes), 1e-30)
    clipped = [np.clip(each, -limit, limit) for each in misfits]
    squares_after, squares_before = (weight @ each**2 + 1e-300 for each in clipped)

    band = ((tested.lat + 90) // _BAND_DEGREES).astype(int)
    total = np.bincount(band, weight)
    bands = np.flatnonzero(total >= _FEWEST_IN_BAND)
    means = (np.bincount(band, weight * each)[bands] / total[bands] for each in clipped)
    label = "Withheld platforms; dashed is before calibration"
    curves = [Curve.of(label, "share of matchups", "misfit within", _SHARES, *sizes)]
    if bands.size > 1:
        curves.append(Curve.of(label, "latitude", "mean misfit", (bands + 0.5) * _BAND_DEGREES - 90, *means))
    return Measure(float(np.sqrt(squares_after / squares_before)), tuple(curves))


def withheld_misfits(calibration: Calibration, period: tuple[float, float]) -> tuple[Differences, np.ndarray]:
    """Matchups of the period, and what is left of each once the other platforms' field is subtracted.

    The field keeps the scales that were learned from all of them.
    """
    differences = calibration.differences
    inside = (differences.days >= period[0]) & (differences.days <= period[1])
    platforms = np.random.default_rng(0).permutation(np.unique(differences.group[inside]))
    if platforms.size < _FEWEST_PLATFORMS:
        raise TooLittleData(f"fewer than {_FEWEST_PLATFORMS} platforms have matchups in the period")
    after = np.full(len(differences), np.nan)
    for fold in range(min(_FOLDS, -(-_FOLDS * _ENOUGH_PLATFORMS // platforms.size))):
        withheld = np.isin(differences.group, platforms[fold::_FOLDS])
        field = replace(calibration.common, pools=pool(differences.select(~withheld), period), prior_std=0.0)
        tested = differences.select(withheld & inside)
        after[withheld & inside] = tested.value - field.solve(tested.lon, tested.lat)[0]
    return differences.select(np.isfinite(after)), after[np.isfinite(after)]
