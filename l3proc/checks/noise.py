"""The residuals against the noise prior (Wunsch, section 3.2.1).

A residual is what a sample leaves about the mean of its small cell. All of them see one sea, so it is error.
"""

from dataclasses import dataclass

import numpy as np

from l3proc.checks import Curve, Measure, TooLittleData
from l3proc.core.sphere import RADIUS_KM, east_north_km
from l3proc.core.spool import computed, in_turn, stored
from l3proc.corrections.crossovers import segment_groups
from l3proc.estimation.model import ErrorModel
from l3proc.numerics.jit import compiled
from l3proc.numerics.lattice import Lattice
from l3proc.numerics.polynomial import fit_polynomials
from l3proc.numerics.statistics import (
    BOXES,
    box_of,
    box_sums,
    renumbered,
    robust_rms,
    robust_std,
    thinned_evenly,
)
from l3proc.samples.segments import Segments

_BOX_DEGREES = 5
_LAGS_KM = (80, 600)
_ENOUGH_SEGMENTS, _SWEEPS = 100_000, 12  # limits of the daily offsets' cost
_FEWEST_IN_A_DAY = 10  # segments that others cross

_PAIRS, _LAG, _PRODUCT, _KEPT = range(4)  # the sums of each bin of lags
_LAG_BINS = 24  # each one cell wide
_STEPS = np.unique(np.geomspace(1, 600, 26).astype(np.int64))  # from a segment to its partners along track


@dataclass(frozen=True)
class Autocovariance:
    """Of the errors along track, scaled to the equator by the prior's growth with latitude."""

    lag_km: np.ndarray
    value: np.ndarray
    pairs: np.ndarray


@dataclass(frozen=True)
class Residuals:
    deviation: np.ndarray  # each segment's value minus the mean of its cell's segments
    replicates: np.ndarray  # how many segments made that mean; 0 if this one is too noisy to count
    autocovariance: Autocovariance


def residual_variance(model: ErrorModel, residuals: Residuals) -> Measure:
    """The median over 5° boxes of the residuals' weighted sum of squares, over what the prior expects.

    It adds the scatter within segments to that between a cell's n segments, the latter times n / (n - 1). The
    smoothing of the map is no part of it.
    """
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
    """The residuals' covariance at lags of 80 to 600 km, over the prior's pass_noise² exp(-lag / scale)."""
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
    ratio = offset / np.sqrt(robust_rms(error) ** 2 + 2 * robust_rms(of_pass) ** 2 / passes + 1e-12)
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


def residuals_of(model: ErrorModel) -> Residuals:
    """With the stripes removed but the other corrections undone: they must not hide a faulty instrument."""
    segments, cell = model.observed.segments, model.observed.segments.cell
    anomaly = _anomalies(model)
    counted = segments.weight >= 0.2 * np.median(thinned_evenly(segments.weight))
    in_cell = segments.cell_sums(counted)
    replicates = stored(in_cell[cell] * counted)
    deviation = stored(anomaly - (segments.cell_sums(anomaly * counted) / np.maximum(in_cell, 1))[cell])
    scaled = deviation / model.priors.growth(segments.lat)
    if (replicates > 1).any():  # a front within a cell is no noise, so the wildest are cut back
        limit = 5 * robust_std(scaled[replicates > 1])
        np.clip(scaled, -limit, limit, out=scaled)
    return Residuals(deviation, replicates, _autocovariance(segments, scaled, replicates))


def _anomalies(model: ErrorModel) -> np.ndarray:
    """Each segment's value, less its group's offset and its cell's slope."""
    segments, offsets = model.observed.segments, model.corrections.offsets
    centres, group = segments.centres, segment_groups(model.observed.swath, segments)[0]
    coarse = Lattice(2 * segments.size_km)  # a slope over three cells changes little across two
    occupied, place = renumbered(coarse.cells_of(centres.lon, centres.lat))
    plane = fit_polynomials(model.cells, coarse.centres(occupied), 1, 3 * segments.size_km)[0]
    dx, dy = np.nan_to_num([plane.dx, plane.dy])[:, place]

    def within(part: slice) -> np.ndarray:
        cell, lat = segments.cell[part], segments.lat[part]
        x, y = east_north_km(segments.lon[part], lat, centres.lon[cell], centres.lat[cell])
        anomaly = segments.value[part] + model.corrections.subtracted[part] - dx[cell] * x - dy[cell] * y
        if offsets:  # the curves stand end to end, so that one interpolation serves all groups
            knots = np.add.outer(360 * np.arange(len(offsets.value)), offsets.lat).ravel()
            anomaly -= np.interp(360.0 * group[part] + lat, knots, offsets.value.ravel())
        return anomaly

    return computed(within, len(segments))


def _autocovariance(segments: Segments, deviation: np.ndarray, replicates: np.ndarray) -> Autocovariance:
    sums = np.zeros((_LAG_BINS, 4))
    stride = len(segments) // 30_000 + 1
    _pair_up(
        segments.vectors, segments.track, segments.cell, *segments.by_cell,
        deviation, replicates, stride, segments.size_km, sums,
    )  # fmt: skip
    pairs, lag, product, kept = sums[sums[:, _PAIRS] > 0].T
    return Autocovariance(lag / pairs, product / kept, pairs)


@compiled
def _pair_up(
    vectors: np.ndarray,
    track: np.ndarray,
    cell: np.ndarray,
    start: np.ndarray,
    member: np.ndarray,
    deviation: np.ndarray,
    replicates: np.ndarray,
    stride: int,
    bin_km: float,
    sums: np.ndarray,
) -> None:
    """Sums the products of deviations of two segments of one track, in bins of their distance.

    With n and m segments in the two cells, and k tracks through both, the deviations keep a share
    ((n - 1) (m - 1) + k - 1) / (n m) of the errors' covariance.
    """
    for a in range(0, track.size, stride):
        if replicates[a] < 2:
            continue
        for step in _STEPS:
            b = a + step
            if b >= track.size or track[b] != track[a]:
                break
            chord2 = 0.0
            for axis in range(3):
                chord2 += (vectors[a, axis] - vectors[b, axis]) ** 2
            lag = RADIUS_KM * np.sqrt(chord2)
            if lag > 3 * _LAG_BINS * bin_km:
                break
            if lag >= _LAG_BINS * bin_km or replicates[b] < 2:
                continue
            # Taking out the two cells' means removed part of the covariance, and each other track
            # that runs through both put some back.
            both, k = 0, start[cell[b]]
            for m in range(start[cell[a]], start[cell[a] + 1]):
                while k + 1 < start[cell[b] + 1] and track[member[k]] < track[member[m]]:
                    k += 1
                both += (
                    track[member[k]] == track[member[m]] and replicates[member[k]] * replicates[member[m]] > 0
                )
            row = int(lag / bin_km)
            sums[row, _PAIRS] += 1
            sums[row, _LAG] += lag
            sums[row, _PRODUCT] += deviation[a] * deviation[b]
            sums[row, _KEPT] += ((replicates[a] - 1) * (replicates[b] - 1) + both - 1) / (
                replicates[a] * replicates[b]
            )
