"""Remove the offsets between beams and between pass directions, which would print the tracks on the map."""

import numpy as np

from l3proc.core.swath import Swath
from l3proc.core.threads import blocks, in_threads
from l3proc.quality.crossovers import find_crossovers
from l3proc.quality.offsets import Offsets
from l3proc.quality.regional import robust_std
from l3proc.quality.segments import Segments
from l3proc.quality.settings import StripeSettings

KNOTS = np.arange(-90.0, 91, 10)
_MIN_TRACKS = 10  # in a group; with fewer, its offset is mostly those passes' own errors
_MAX_GROUPS = 16


def track_groups(swath: Swath, segments: Segments) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each track's group, and each group's beam and direction. A wide swath's beam is 0: all of them."""
    first = segments.track_starts[:-1]
    beam = np.zeros(first.size, int) if swath.wide else swath.beam[first].astype(int)
    codes, group = np.unique(3 * beam + swath.direction[first] + 1, return_inverse=True)
    if codes.size > _MAX_GROUPS:  # not beams in any useful sense
        codes, group = np.unique(swath.direction[first] + 1, return_inverse=True)
    return group, codes // 3, codes % 3 - 1


def remove_stripes(swath: Swath, segments: Segments, settings: StripeSettings) -> Offsets | None:
    """Subtracts the offsets from the samples and segments, in place. None if crossovers are too few."""
    of_track, beam, direction = track_groups(swath, segments)
    if not settings.enabled or beam.size < 2 or np.median(np.bincount(of_track)) < _MIN_TRACKS:
        return None
    group = of_track[segments.track]
    first, second, difference = find_crossovers(swath, segments, group)
    if difference.size < settings.min_crossovers or not (spread := robust_std(difference)) > 0:
        return None

    knot = np.minimum((segments.lat + 90) / 10, KNOTS.size - 1 - 1e-9)
    below, above = knot.astype(int), knot % 1
    # Crossovers on one pass share its error, so a band of latitude is worth no more than its tracks.
    band = below[first]
    crossed = np.zeros((KNOTS.size, of_track.size), bool)
    crossed[band, segments.track[first]] = crossed[band, segments.track[second]] = True
    worth = np.minimum(2 * crossed.sum(axis=1) / np.maximum(np.bincount(band, minlength=KNOTS.size), 1), 1)
    noisiness = segments.count / segments.weight  # 1 for samples of the typical stated uncertainty
    weight = worth[band] * np.minimum(2 / (noisiness[first] + noisiness[second]), 1)
    centre = np.median(difference[:: difference.size // 50_000 + 1])
    difference = np.clip(difference, centre - 5 * spread, centre + 5 * spread) / spread
    normal, right = _normal_equations(
        group[first], group[second], band, above[first], difference, weight, beam.size
    )
    prior = _prior_covariance(beam, direction)
    value = spread * (prior @ np.linalg.solve(np.eye(right.size) + normal @ prior, right)).reshape(
        beam.size, -1
    )

    slot = group * KNOTS.size + below
    correction = (1 - above) * value.ravel()[slot] + above * value.ravel()[slot + 1]
    mean = np.average(correction, weights=segments.count)  # differences say nothing of the mean: keep it
    correction = (correction - mean).astype(np.float32)
    segments.value[:] -= correction

    def subtract(part: slice) -> None:
        swath.value[part] -= correction.take(segments.of_sample[part])

    in_threads(subtract, blocks(len(swath), 1 << 17))
    return Offsets(beam, direction, KNOTS, value - mean, difference.size)


def _normal_equations(
    first: np.ndarray,
    second: np.ndarray,
    band: np.ndarray,
    above: np.ndarray,
    difference: np.ndarray,
    weight: np.ndarray,
    groups: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares for offset[first] - offset[second] = difference, with the unknowns as (group, knot)."""
    slot = (first * groups + second) * KNOTS.size + band
    contrast = np.eye(groups)[:, None] - np.eye(groups)  # (first, second, group)
    shares = (1 - above, above)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(slot, weight * values, groups**2 * KNOTS.size).reshape(groups, groups, -1)[
            ..., :-1
        ]

    normal, right = np.zeros((KNOTS.size, KNOTS.size, groups, groups)), np.zeros((KNOTS.size, groups))
    bands = np.arange(KNOTS.size - 1)
    for i in (0, 1):
        right[bands + i] += np.einsum("abk,abg->kg", total(shares[i] * difference), contrast)
        for j in (0, 1):
            normal[bands + i, bands + j] += np.einsum(
                "abk,abg,abh->kgh", total(shares[i] * shares[j]), contrast, contrast
            )
    return normal.transpose(2, 0, 3, 1).reshape(right.size, -1), right.T.ravel()


def _prior_covariance(beam: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Mostly a constant per beam and a smooth curve per direction, in units of the differences' spread."""
    same_beam, same_direction = beam[:, None] == beam, direction[:, None] == direction
    apart = np.abs(np.subtract.outer(KNOTS, KNOTS))
    smooth = (1 + apart / 20) * np.exp(-apart / 20)
    curves = 0.2**2 * same_direction + 0.05**2 * same_beam + 0.05**2 * np.eye(beam.size)
    return np.kron(same_beam + 0.1 * same_direction, np.ones_like(apart)) + np.kron(curves, smooth)
