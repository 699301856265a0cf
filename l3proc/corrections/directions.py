"""Regional differences between ascending and descending passes, as from interference.

Half the difference, r, is in each ascending pass, and -r in each descending one.
"""

from statistics import NormalDist

import numpy as np

from l3proc.core.grid import Grid
from l3proc.core.sphere import KM_PER_DEGREE
from l3proc.corrections.crossovers import Crossovers, Places, box_in
from l3proc.corrections.terms import Term
from l3proc.numerics.statistics import BOXES, blur, box_sums, renumbered, robust_rms
from l3proc.samples.segments import Segments

# Tuned on the moving months of `make score`, and on copies with interference of other signs and shapes.
_BUMP_DEGREES = 3.6  # between the Gaussian bumps whose sum is r, and their e-folding radius
_SEARCH_KM = 300.0  # the standard deviation of the window in which r is sought
_HEADROOM = 16.0  # r's prior variance over its square as found, once the pass errors have taken much of it
_SUSPECT = 2.5  # standard errors from which r counts in the error, if it is significant anywhere
_DETAIL_KM = 200.0  # the field's detail is what a Gaussian of this standard deviation takes from it
_REGION_KM = 800.0  # the standard deviation of the window in which one direction is held to be wrong
_SIGNIFICANT = 3.5  # standard errors; derived: chance reaches it in about one window of 2,000
_FALSE_ALARM = 0.001  # of a whole map; tuned on clean regional months, whose scores are a sixth too large
_AGREEING = 3.0  # passes, in effect; tuned on the real altimetry, where fewer see one storm surge
_ROUNDS = 24  # of shuffling the directions, and of learning the prior odds; a limit of cost


def direction_term(
    crossovers: Crossovers, residual: np.ndarray, weather: float
) -> tuple[Term | None, np.ndarray]:
    """r, with room only where the residuals show it; and the variance of an r that is only suspected.

    The table is (direction, lat, lon), and the variance (lat, lon), on `BOXES`.
    """
    direction, bumps = crossovers.tracks.direction, Grid.regular(_BUMP_DEGREES)
    seen = (
        box_sums(box_in(bumps, crossovers.places.lon, crossovers.places.lat), crossovers.contrast**2, bumps)
        > 1e-6
    )
    square, score, agreeing = np.zeros((3, *bumps.shape))
    if {-1, 1} <= set(direction) and seen.any():
        square[seen], score[seen], agreeing[seen] = _search(crossovers, residual, weather, bumps, seen)
    score *= score.max() > NormalDist().inv_cdf(1 - _FALSE_ALARM / max(seen.sum(), 1))  # Bonferroni
    removed = (score > _SIGNIFICANT) & (agreeing > _AGREEING)
    suspect = (score > _SUSPECT) & ~removed
    # A region's fringe is too faint to stand out by itself.
    prior, suspected = blur(bumps, _HEADROOM * square * [removed, suspect], _SEARCH_KM).clip(0)

    def slot(places: Places) -> np.ndarray:
        box = box_in(BOXES, places.lon, places.lat)
        return (direction[places.group] + 1) * (BOXES.lat.size * BOXES.lon.size) + box

    by_lat, by_lon = _bumps(BOXES.lat, bumps.lat), _bumps(BOXES.lon, bumps.lon)
    term = Term("directions", slot, [np.array([[-1.0], [0], [1]]), by_lat, by_lon], np.sqrt(prior)[None])
    return term if removed.any() else None, by_lat**2 @ suspected @ by_lon.T**2


def _search(
    crossovers: Crossovers, residual: np.ndarray, weather: float, bumps: Grid, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Around each bump that is `seen`: r², |r| over its standard error, and how many passes agree.

    r = Σ w c e / Σ w c², where c is the direction less its cell's mean. Its variance by chance is measured
    over all windows, by giving each pass a random sign. The weather of one pair of passes is added,
    undivided: an orbit repeats its gaps in time, so weather need not average out. If n passes agree, the
    window's sum is √n times its own size with random signs.
    """
    places, passes, weight = crossovers.places, crossovers.tracks.passes, crossovers.weight
    box, evidence = box_in(bumps, places.lon, places.lat), weight * crossovers.contrast * residual
    visits, visit = renumbered(box * passes + places.passes)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_ROUNDS, passes))[:, visits % passes]
    shuffled = signs * np.bincount(visit, crossovers.studentised(evidence))
    sums = [box_sums(box, each, bumps) for each in (weight * crossovers.contrast**2, evidence, weight, None)]
    sums += [box_sums(visits // passes, each, bumps) for each in shuffled]
    information, total, weight, count, *by_chance = blur(bumps, np.array(sums), _SEARCH_KM)[:, seen]
    noise = robust_rms(by_chance / np.sqrt(information)) ** 2 / information + weather * count / weight / 2
    square, own_noise = (total / information) ** 2, np.mean(np.square(by_chance), axis=0)
    return square, np.sqrt(square / (noise + 1e-300)), total**2 / (own_noise + 1e-300)


def one_sided_error(segments: Segments, subtracted: np.ndarray, half_difference: np.ndarray) -> np.ndarray:
    """The error that is expected to be left in each segment, once the directions are brought to their mean.

    That is s |r|: s is 1 if one direction alone was too high, -1 if one was too low, and 0 if both were
    equally wrong. With f the detail of the corrected field, v its variance and p the detail of |r|, the log
    likelihood of s is Σ (s f p - s² p² / 2) / v over the region's independent patches. The prior odds of s
    are learned from all regions by expectation-maximisation, since one cause tends to push one way.
    """
    box = box_in(BOXES, segments.centres.lon, segments.centres.lat)
    weight, total = (
        box_sums(box, segments.cell_sums(x))
        for x in (segments.weight, segments.weight * (segments.value - subtracted))
    )
    seen, size = weight > 0, np.abs(half_difference)

    def local_mean(values: np.ndarray, km: float) -> np.ndarray:
        return blur(BOXES, seen * values, km) / np.maximum(blur(BOXES, seen, km), 1e-9)

    both = np.stack([total / np.where(seen, weight, 1), size])
    field, pattern = seen * (both - local_mean(both, _DETAIL_KM))
    floor = 1e-6 * np.max(size**2)
    variance = np.maximum(local_mean(field**2, 2 * _DETAIL_KM), floor)  # so fronts and plumes say little
    window_km2 = 2 * np.pi * _REGION_KM**2
    patches = window_km2 / _DETAIL_KM**2
    match, power = patches * blur(BOXES, np.stack([field, pattern]) * pattern / variance, _REGION_KM)
    log_likelihood = np.stack([match, -match, power / 2])  # (s, lat, lon), each plus power / 2
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=0))

    # The boxes of one region share one vote.
    energy = seen * size**2
    votes = energy / (blur(BOXES, energy, _REGION_KM) + floor) * KM_PER_DEGREE**2 / window_km2
    prior, near = np.ones(3), energy > floor
    for _ in range(_ROUNDS):
        odds = prior[:, None] * likelihood[:, near]
        prior = odds / odds.sum(axis=0) @ votes[near] + 1 / 2  # Jeffreys's prior
    high, low, _ = odds = prior[:, None, None] * likelihood
    return ((high - low) / odds.sum(axis=0) * size).astype(np.float32).take(box)[segments.cell]


def _bumps(degrees: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(place, bump) Gaussians round a circle, whose squares sum to 1."""
    apart = (np.subtract.outer(degrees, centres) + 180) % 360 - 180
    bumps = np.exp(-((apart / _BUMP_DEGREES) ** 2)).round(9)  # subnormal numbers are slow
    return bumps / np.linalg.norm(bumps, axis=1, keepdims=True)
