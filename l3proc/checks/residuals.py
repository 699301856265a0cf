"""What the samples of one small cell leave about their mean. They see one sea, so that is their errors."""

from dataclasses import dataclass

import numpy as np

from l3proc.core.jit import compiled
from l3proc.core.regional import robust_std
from l3proc.core.sphere import RADIUS_KM, east_north_km
from l3proc.core.spool import computed, stored
from l3proc.corrections.crossovers import segment_groups
from l3proc.mapping.geometry.lattice import Lattice
from l3proc.mapping.local.polynomial import fit_polynomials
from l3proc.mapping.segments import Segments, renumbered
from l3proc.uncertainty.model import ErrorModel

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


def residuals_of(model: ErrorModel) -> Residuals:
    """With the stripes removed but the other corrections undone: they must not hide a faulty instrument."""
    segments, cell = model.observed.segments, model.observed.segments.cell
    anomaly = _anomalies(model)
    counted = segments.weight >= 0.2 * np.median(segments.weight[:: len(segments) // 50_000 + 1])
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
    pairs, lag, product, kept = sums[sums[:, 0] > 0].T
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
            sums[row, 0] += 1
            sums[row, 1] += lag
            sums[row, 2] += deviation[a] * deviation[b]
            sums[row, 3] += ((replicates[a] - 1) * (replicates[b] - 1) + both - 1) / (
                replicates[a] * replicates[b]
            )
