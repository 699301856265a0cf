"""The residuals against the noise prior (Wunsch, section 3.2.1)."""

import numpy as np

from l3proc.checks.residuals import Residuals
from l3proc.checks.verdict import Curve, Measure, TooLittleData
from l3proc.core.regional import BOXES, box_of, box_sums
from l3proc.core.spool import in_turn
from l3proc.corrections.crossovers import scatter
from l3proc.mapping.segments import renumbered
from l3proc.uncertainty.model import ErrorModel

_BOX_DEGREES = 5
_LAGS_KM = (80, 600)
_ENOUGH_SEGMENTS, _SWEEPS = 100_000, 12  # limits of the daily offsets' cost
_FEWEST_IN_A_DAY = 10  # segments that others cross


def residual_variance(model: ErrorModel, residuals: Residuals) -> Measure:
    """Residuals are from each small cell's mean, so the smoothing of the map is no part of them."""
    white, shared = _prior_variances(model)
    segments, sums = model.observed.segments, np.zeros((4, *BOXES.shape))
    for part in in_turn(len(segments)):
        weight, count, replicates = segments.weight[part], segments.count[part], residuals.replicates[part]
        paired, lat = replicates > 1, segments.lat[part]
        between = weight * residuals.deviation[part] ** 2 * paired * (1 + 1 / (replicates - 1 + 1e-9))
        freedom, box = count - 1 + paired, box_of(segments.lon[part], lat)
        expected = (white * freedom / count + shared * paired) * weight * model.priors.growth(lat) ** 2
        sums += [
            box_sums(box, each) for each in (segments.scatter[part] + between, expected, weight, freedom)
        ]
    shape = (4, 180 // _BOX_DEGREES, _BOX_DEGREES, -1, _BOX_DEGREES)
    measured, expected, weight, freedom = sums.reshape(shape).sum(axis=(2, 4))
    enough = freedom >= 50
    if not enough.any():
        raise TooLittleData(f"no {_BOX_DEGREES} degree box has 50 residuals")
    rows = np.flatnonzero(enough.any(axis=1))
    profiles = (
        [np.median(sums[row, enough[row]] / weight[row, enough[row]]) for row in rows]
        for sums in (measured, expected)
    )
    curve = Curve.of("Residual variance", "latitude", "variance", (rows + 0.5) * _BOX_DEGREES - 90, *profiles)
    return Measure(float(np.median(measured[enough] / expected[enough])), (curve,))


def along_track_covariance(model: ErrorModel, residuals: Residuals) -> Measure:
    _, shared = _prior_variances(model)
    found = residuals.autocovariance
    expected = shared * np.exp(-found.lag_km / model.priors.noise_scale_km)
    pairs = found.pairs * (found.lag_km >= _LAGS_KM[0]) * (found.lag_km <= _LAGS_KM[1])
    if not _passes_cross(model, residuals) or not pairs.any():
        raise TooLittleData("too few passes cross one another to tell their errors from the signal")
    curve = Curve.of(
        "Along-track autocovariance", "lag (km)", "covariance", found.lag_km, found.value, expected
    )
    return Measure(float(pairs @ found.value / (pairs @ expected)), (curve,))


def daily_offset(model: ErrorModel, residuals: Residuals) -> Measure:
    """The largest of the days' offsets d, each over √(r² + 2 s² / n). The chart shows the same ratios.

    The offsets and the cells' means are fitted in turn, with the median day at zero. r is the robust scatter
    of one segment about the fitted means, and s that of one pass, of which the day has n. So a jump must
    stand out of the noise, and a day with one pass is no alarm. Salinity needs no prior for this.
    """
    observed, segments = model.observed, model.observed.segments
    if not observed.swath.quantity.is_salinity:  # whose days may well differ
        _prior_variances(model)
    some = segments.cell % (len(segments) // _ENOUGH_SEGMENTS + 1) == 0
    used = np.flatnonzero((residuals.replicates > 1) & some)
    dates, day, count = np.unique(np.floor(observed.days[used]), return_inverse=True, return_counts=True)
    if (enough := count >= _FEWEST_IN_A_DAY).sum() < 3:
        raise TooLittleData("fewer than three days have passes that others cross")
    cell, replicates, offset = segments.cell[used], residuals.replicates[used], np.zeros(dates.size)
    for _ in range(_SWEEPS):
        left = residuals.deviation[used] - offset[day]
        left -= np.bincount(cell, left)[cell] / replicates
        offset += np.bincount(day, left) / count
    offset -= np.median(offset[enough])
    error = left + offset[day]
    visits, visit = renumbered(observed.pass_of_track[segments.track[used]].astype(int) * dates.size + day)
    passes, of_pass = np.bincount(visits % dates.size), np.bincount(visit, error) / np.bincount(visit)
    ratio = offset / np.sqrt(scatter(error) ** 2 + 2 * scatter(of_pass) ** 2 / passes + 1e-12)
    month = dates[:1].astype(int).astype("M8[D]").astype("M8[M]").astype("M8[D]").astype(int)
    days, ratio = (dates - month + 1)[enough], ratio[enough]
    curve = Curve.of("Offset by day", "day", "offset over noise", days, ratio, 0 * days)
    return Measure(float(np.abs(ratio).max()), (curve,))


def _passes_cross(model: ErrorModel, residuals: Residuals) -> bool:
    crossed = np.count_nonzero(np.bincount(model.observed.segments.track, residuals.replicates > 1))
    return bool(crossed >= 20 and residuals.autocovariance.pairs.sum() >= 2000)


def _prior_variances(model: ErrorModel) -> tuple[float, float]:
    priors = model.priors
    if priors.white_noise is None or priors.pass_noise is None:
        raise TooLittleData("there is no noise prior for this input; `l3proc priors` fits one")
    return priors.white_noise**2, priors.pass_noise**2
