"""What is assumed before the likelihood is asked: the level of white noise, and priors on the parameters."""

from typing import NamedTuple

import numpy as np

from l3proc.estimation import covariance as cov
from l3proc.numerics.statistics import BOXES, box_of, box_sums, regional_mean
from l3proc.samples.blocks import UP, Blocks
from l3proc.samples.priors import Priors
from l3proc.samples.segments import Observations

# All are tuned on the subsets of 300 samples in `make score`, unless they say otherwise.
_WHITE_REGION_KM = 450.0  # over which the level of noise is averaged; tuned on the simulated months
_WHITE_PRIOR_COUNT = 100  # second differences that the overall level is worth in a region
_FEWEST_CROSSING = 8  # passes that meet others; three real SMOS half orbits are too few
_RATIO = 10.0  # of a part to the next smaller one, in scale or variance, where nothing else is known
_TIME_SCALE_DAYS = 20.0  # of ocean eddies, as `priors.time_scale_days` documents
_TIME_SCALES_IN_SPAN = 8
_SHAPE_STD, _SCALE_STD, _SIZE_STD = 0.5, 1.5, 2.0  # of the logarithms of shapes, lengths and variances
_FIXED_STD = 1e-3  # holds a parameter that the data cannot tell


class Hyperprior(NamedTuple):
    """A normal distribution of the covariance's parameters, within bounds. Each is (parameter,)."""

    mean: np.ndarray
    std: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray


def passes_overlap(observed: Observations) -> bool:
    """Whether enough passes share a cell with a later one.

    Only then can an error that one pass shares be told from the signal.
    """
    segments = observed.segments
    last_pass = np.zeros(len(segments.centres), np.int32)
    last_pass[segments.cell] = passes = observed.pass_of_track[segments.track]
    met = last_pass[segments.cell] - passes > 1  # the days of one long record merely join
    return bool(np.count_nonzero(np.bincount(passes[met])) >= _FEWEST_CROSSING)


def white_level(observed: Observations, priors: Priors) -> np.ndarray:
    """The variance of a sample of weight 1, flat over BOXES. The likelihood then scales it.

    It comes from second differences along track, which hold no gradient.
    """
    segments, growth2 = observed.segments, priors.growth(BOXES.lat).astype(float) ** 2
    box = box_of(segments.lon, segments.lat)
    squares = box_sums(box, segments.second_differences)
    count = box_sums(box, segments.second_difference_count)
    if count.sum() >= _WHITE_PRIOR_COUNT:
        seen = count >= np.median(count[count > 0])
        level = np.median((squares / growth2[:, None])[seen] / count[seen])
    else:
        level = priors.white_noise**2 if priors.white_noise else _variance(observed, priors) / _RATIO
    rounding = (1e-7 * np.abs(segments.value).max()) ** 2 + 1e-30  # of float32: no variance is zero
    levels = regional_mean(squares, count, _WHITE_REGION_KM, level * growth2, _WHITE_PRIOR_COUNT)
    return np.maximum(levels, rounding).ravel()


def hyperprior(
    observed: Observations,
    windows: Blocks,
    priors: Priors,
    shared_level: np.ndarray,
    footprint_km2: float,
    crossed: bool,
    instants: bool,
) -> Hyperprior:
    """Wide, about the config's values where it has them, and else about the data's own sizes.

    `shared_level` is the standard deviation, at each segment, that the shared errors are multiples of.
    Unless passes have `crossed`, those errors are held at their prior.
    """
    segments, noise = observed.segments, float(np.median(windows.white))
    eddy_km = radius_km(windows) / 2 or _WHITE_REGION_KM
    eddy = max(float(np.median(windows.value.var(axis=1))) - noise, noise / _RATIO)
    zonal_km, meridional_km = (
        km or _RATIO * eddy_km for km in (priors.zonal_scale_km, priors.meridional_scale_km)
    )
    days = _TIME_SCALE_DAYS
    if instants:  # a short record is more likely of weather, and assuming so does little harm
        days = float(np.clip(np.ptp(observed.days) / _TIME_SCALES_IN_SPAN, 1, days))
    days = priors.time_scale_days or days
    shared = 1 / _RATIO if crossed else 1e-6
    if priors.pass_noise:
        shared = float(np.median((priors.pass_noise * priors.growth(segments.lat) / shared_level) ** 2))
    shared_std = _SCALE_STD if crossed else _FIXED_STD
    medians = {  # each with the standard deviation of its logarithm
        "broad_variance": (priors.signal**2 if priors.signal else _variance(observed, priors), _SIZE_STD),
        "broad_scale": (np.sqrt(zonal_km * meridional_km), _SCALE_STD),
        "broad_aspect": (zonal_km / meridional_km, _SHAPE_STD),
        "broad_tilt": (1, _SHAPE_STD),
        "broad_time_scale": (_RATIO * days, _SIZE_STD),
        "broad_smoothness": (1, _SCALE_STD),
        "eddy_variance": (priors.eddy_signal**2 if priors.eddy_signal else eddy, _SIZE_STD),
        "eddy_scale": (priors.eddy_scale_km or eddy_km, _SCALE_STD),
        "eddy_aspect": (1, _SHAPE_STD),
        "eddy_tilt": (1, _SHAPE_STD),
        "eddy_time_scale": (days, _SIZE_STD),
        "eddy_smoothness": (1, _SCALE_STD),
        "white_factor": (1, _SIZE_STD),
        "track_factor": (shared, shared_std),
        "track_scale": (priors.noise_scale_km, shared_std / 2),
    }
    median, std = np.transpose([medians[name] for name in cov.NAMES])
    # Nothing smaller than a footprint or a segment can be seen, so nothing smaller is made up.
    lowest = np.full(cov.PARAMETERS, -np.inf)
    lengths = [cov.BROAD + cov.SCALE, cov.EDDY + cov.SCALE, cov.TRACK_SCALE]
    lowest[lengths] = np.log(np.median(segments.spread_km2) + footprint_km2 + 1e-6) / 2
    # A plane is the flank of any large enough bump, so nothing far larger than the data is made up either.
    highest = np.full(cov.PARAMETERS, np.inf)
    variances = np.add(cov.PARTS, cov.VARIANCE)
    highest[variances] = np.log(_RATIO * max(_variance(observed, priors), *median[variances]))
    return Hyperprior(np.maximum(np.log(median), lowest), std, lowest, highest)


def radius_km(windows: Blocks) -> float:
    """The root mean square distance of the blocks from their window's centre, in a typical window."""
    return float(np.sqrt(np.median(windows.places[:, :UP].var(axis=2).sum(axis=1))))


def _variance(observed: Observations, priors: Priors) -> float:
    """Of all the values. One value alone tells only its order of magnitude."""
    value = observed.segments.value
    return float(np.var(value) or (priors.signal or value[0]) ** 2 or 1)
