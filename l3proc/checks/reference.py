"""The calibration's test of itself: correct some platforms with the others, and see how near they come."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from statistics import NormalDist

import numpy as np

from l3proc.checks import Check, Curve, Measure, TooLittleData
from l3proc.checks.settings import Limits
from l3proc.checks.suite import SEVERITY, checked
from l3proc.corrections.bias_field import BiasField
from l3proc.corrections.calibration import Calibration, unresolved_variance
from l3proc.corrections.super_observations import Differences, super_observations

_FOLDS = 5
_FEWEST_PLATFORMS, _ENOUGH_PLATFORMS = 10, 500
_SHARES = np.linspace(0.1, 0.9, 9)
_INTERVALS = (0.2, 0.4, 0.6, 0.8, 0.9, 0.95)
_FEWEST_INSIDE = 0.8  # the widest interval; this allows four times the misses that are due
_COVERAGE = "Withheld platforms inside the intervals of the point error"
_BAND_DEGREES, _FEWEST_IN_BAND = 10, 5
_OUTLYING = 4.0  # medians of the misfit's size, beyond which a misfit counts no more


def reference_check(
    calibrations: Sequence[Calibration | None],
    misfits: Differences | None,
    period: tuple[float, float],
    limits: Limits,
) -> Check:
    """Of several missions, the worst result stands. `misfits` are the map's, against the period's values."""
    checks = [
        checked("reference", partial(reference, each, period, misfits), limits) for each in calibrations
    ]
    checks = list(map(_with_coverage, checks))
    return max(checks, key=lambda check: (SEVERITY.index(check.status), check.value or 0))


def _with_coverage(check: Check) -> Check:
    inside = next((curve.measured[-1] for curve in check.curves if curve.label == _COVERAGE), 1)
    if inside >= _FEWEST_INSIDE:
        return check
    reason = (
        f"the share of withheld platforms' values inside the 95 % interval of the point error is "
        f"{inside:.3g}, below the warn limit of {_FEWEST_INSIDE:g}"
    )
    if check.status == "pass":
        return replace(check, status="warn", reason=reason)
    return replace(check, reason=f"{check.reason}; {reason}")


def reference(
    calibration: Calibration | None, period: tuple[float, float], misfits: Differences | None = None
) -> Measure:
    """The misfit to withheld platforms after calibration, over that before. Each platform counts once."""
    if calibration is None:
        raise TooLittleData(
            "no reference value was matched, so the errors hold only priors.systematic for a bias that all "
            "passes share; calibration.reference names floats or ships that measure it"
        )
    differences = calibration.differences
    own = differences.select((differences.days >= period[0]) & (differences.days <= period[1]))
    folds = list(_folds(calibration, np.unique(own.group), period))
    after = np.full(len(own), np.nan)
    for platforms, field in folds:
        rows = np.isin(own.group, platforms)
        after[rows] = own.value[rows] - field.solve(own.lon[rows], own.lat[rows])[0]
    tested = own.select(np.isfinite(after))
    weight, both = _platform_weights(tested.group), (after[np.isfinite(after)], tested.value)
    sizes = [np.quantile(np.abs(each), _SHARES, weights=weight, method="inverted_cdf") for each in both]
    limit = max(_OUTLYING * max(size[_SHARES.size // 2] for size in sizes), 1e-30)
    clipped = [np.clip(each, -limit, limit) for each in both]
    squares_after, squares_before = (weight @ each**2 + 1e-300 for each in clipped)

    band = ((tested.lat + 90) // _BAND_DEGREES).astype(int)
    total = np.bincount(band, weight)
    bands = np.flatnonzero(total >= _FEWEST_IN_BAND)
    means = (np.bincount(band, weight * each)[bands] / total[bands] for each in clipped)
    label = "Withheld platforms; dashed is before calibration"
    curves = [Curve.of(label, "share of matchups", "misfit within", _SHARES, *sizes)]
    if bands.size > 1:
        curves.append(Curve.of(label, "latitude", "mean misfit", (bands + 0.5) * _BAND_DEGREES - 90, *means))
    if misfits:
        curves += _coverage(misfits, calibration.common, folds)
    return Measure(float(np.sqrt(squares_after / squares_before)), tuple(curves))


def _folds(
    calibration: Calibration, platforms: np.ndarray, period: tuple[float, float]
) -> Iterator[tuple[np.ndarray, BiasField]]:
    """Some platforms, and the field of the others. It keeps the parameters that were learned from all."""
    if platforms.size < _FEWEST_PLATFORMS:
        raise TooLittleData(f"fewer than {_FEWEST_PLATFORMS} platforms have matchups in the period")
    differences, platforms = calibration.differences, np.random.default_rng(0).permutation(platforms)
    for fold in range(min(_FOLDS, -(-_FOLDS * _ENOUGH_PLATFORMS // platforms.size))):
        withheld = platforms[fold::_FOLDS]
        others = differences.select(~np.isin(differences.group, withheld))
        yield withheld, replace(calibration.common, data=super_observations(others, period), prior_std=0.0)


def _coverage(
    misfits: Differences, subtracted: BiasField, folds: Sequence[tuple[np.ndarray, BiasField]]
) -> list[Curve]:
    """The shares inside each interval, had the map been calibrated and its point error found without them."""
    z = np.full(len(misfits), np.nan)
    for platforms, field in folds:
        rows = np.isin(misfits.group, platforms)
        tested = misfits.select(rows)
        place = tested.lon, tested.lat
        misfit = tested.value + subtracted.value_at(*place) - field.solve(*place)[0]
        z[rows] = misfit / np.sqrt(tested.variance + unresolved_variance(misfits.select(~rows)).at(*place))
    platform, z = misfits.group[np.isfinite(z)], z[np.isfinite(z)]
    if np.unique(platform).size < _FEWEST_PLATFORMS:
        return []
    reach = np.array([NormalDist().inv_cdf((1 + share) / 2) for share in _INTERVALS])
    inside = np.average(np.abs(z) <= reach[:, None], axis=1, weights=_platform_weights(platform))
    return [Curve.of(_COVERAGE, "interval", "share inside", _INTERVALS, inside, _INTERVALS)]


def _platform_weights(platform: np.ndarray) -> np.ndarray:
    """With which each platform counts once."""
    _, which, count = np.unique(platform, return_inverse=True, return_counts=True)
    return 1 / count[which]
