"""Learn the covariances' parameters: one set for all the data, and then one for each region.

The likelihood is a product over small windows, each with an unknown mean (restricted, composite likelihood),
and is taken to be stationary only locally, as in Kuusela and Stein (2018). A window is compact in space and
time together, so it holds the passes, places and days that a map predicts from one another. The likelihood is
maximised by Newton's method with the average information matrix (Gilmour, Thompson and Cullis 1995).
"""

from dataclasses import dataclass

import numpy as np

from l3proc.core.sphere import RADIUS_KM
from l3proc.core.threads import chunks, in_threads
from l3proc.estimation.covariance import PARAMETERS, derivatives, signal_and_noise
from l3proc.estimation.hyperprior import Hyperprior
from l3proc.numerics.jit import compiled
from l3proc.samples.blocks import UP, Blocks, BlockTree

# All are tuned on the real sets of `make score`, or trade its scores against time.
WINDOW_DEPTH = 6  # a window has 2 to this power blocks
WINDOWS_PER_TASK = 16
_WINDOWS = {True: 1024, False: 192}  # of the narrowest, if thorough and if not; each width has half as many
_LEAST_SHARE = 1 / 32  # of the windows that the data could fill; with less, a month's error bars are too wide
_MOST_WIDTHS, _GAP_KM = 5, 300.0  # the latter is how far `oi` reaches by default
_FEWEST_WINDOWS = 32  # of each width
_OVERALL_WINDOWS, _MOST_STEPS = 96, 30  # with which the first set of parameters is found
_REGIONAL_STEPS = 3
_MOST_USES = 2  # times that a segment counts, among all the windows that hold it
_FREEDOM = 6.0  # of the windows' Student distribution, which keeps a plume from speaking for an ocean
_REGION_DEPTH, _REGION_SEGMENTS = 7, 1024  # at most 2 to this power regions, each of at least so many
_REGIONAL_SHARE = 0.4  # how far parameters differ between regions, over the hyperprior's deviation


@dataclass(frozen=True)
class Regions:
    """Parameters that vary smoothly from one region's centre to the next."""

    centres: np.ndarray  # (region, 3) unit vectors
    parameters: np.ndarray  # (region, parameter)
    radius_km: float

    def nearness(self, vectors: np.ndarray) -> np.ndarray:
        """(place, region): minus half the squared distance, in radii."""
        scale = (RADIUS_KM / self.radius_km) ** 2
        return vectors @ (scale * self.centres.T) - scale

    def at(self, vectors: np.ndarray) -> np.ndarray:
        """(place, parameter): the regions' parameters, averaged with Gaussian weights."""
        weight = self.nearness(vectors)  # in place from here, since it is large
        weight -= weight.max(axis=1, keepdims=True)
        np.exp(np.maximum(weight, -30, out=weight), out=weight)
        return weight @ self.parameters / weight.sum(axis=1, keepdims=True)


def draw_windows(tree: BlockTree, widths: int, thorough: bool) -> Blocks:
    """Nodes of the tree, each seen through a few segments spread evenly over it, in random order.

    Each width holds 4 times the segments of the last. There are `widths` of them, and more for data so fine
    that those would not span a gap.
    """
    random, deepest = np.random.default_rng(0), tree.tree.depth
    inner, edges, drawn = min(WINDOW_DEPTH, deepest), tree.tree.edges(deepest), []
    possible = 1 << deepest - inner
    narrowest = min(max(_WINDOWS[thorough], int(_LEAST_SHARE * possible)), possible)
    for width in range(_MOST_WIDTHS):
        depth = max(deepest - inner - 2 * width, 0)
        if width >= widths and (depth == 0 or tree.tree.radius_km(depth) > _GAP_KM):
            break
        choices = 1 << deepest - depth - inner  # of segments, for each of the window's blocks
        count = max(narrowest >> width, _FEWEST_WINDOWS)
        nodes = random.permutation(np.repeat(np.arange(1 << depth), choices))[:count]
        parts = (nodes[:, None] << inner) + np.arange(1 << inner)
        picked = parts * choices + random.integers(choices, size=parts.shape)
        drawn.append(np.stack([edges[picked], edges[picked + 1]], axis=1))
    return tree.blocks(random.permutation(np.concatenate(drawn)))


def fit_overall(tree: BlockTree, windows: Blocks, prior: Hyperprior) -> tuple[np.ndarray, bool]:
    """The most probable parameters for all the data, and whether the search converged."""
    some = Blocks(*(column[:_OVERALL_WINDOWS] for column in windows))
    parameters, worth = prior.mean, _worth(tree, windows) * len(windows.value) / len(some.value)
    for _ in range(_MOST_STEPS):
        score, information = _scores(some, np.tile(parameters, (len(some.value), 1)))
        step, gain = _newton_step(parameters, worth * score.sum(0), worth * information.sum(0), prior)
        parameters = parameters + step
        if gain < max(worth, 1) / 2:  # less than these windows can tell
            return parameters, True
    return parameters, False


def fit_regions(tree: BlockTree, windows: Blocks, prior: Hyperprior, overall: np.ndarray) -> Regions:
    """Each region's parameters, from the windows near it and restrained by the overall ones.

    Each step first moves the overall parameters, by what all the windows say, and then each region's.
    """
    depth = min(_REGION_DEPTH, max(len(tree) // _REGION_SEGMENTS, 1).bit_length() - 1)
    centres, spread = tree.extents(depth)
    regions = Regions(centres, np.tile(overall, (len(centres), 1)), float(np.sqrt(np.median(spread) + 1)))
    worth = _worth(tree, windows)
    weight = worth * np.exp(regions.nearness(windows.frame[:, UP])).T
    for _ in range(_REGIONAL_STEPS if depth else 0):
        here = regions.at(windows.frame[:, UP])
        score, information = _scores(windows, here)
        # Each window's log-likelihood is taken as a parabola, whose slope can be read off at any parameters.
        at_zero = score + np.einsum("wpq,wq->wp", information, here)
        shift, _ = _newton_step(overall, worth * score.sum(0), worth * information.sum(0), prior)
        overall, start = overall + shift, np.clip(regions.parameters + shift, prior.lowest, prior.highest)
        information = np.tensordot(weight, information, 1)
        score = weight @ at_zero - np.einsum("rpq,rq->rp", information, start)
        alike = prior._replace(mean=overall, std=_REGIONAL_SHARE * prior.std)
        regions.parameters[:] = start + _newton_step(start, score, information, alike)[0]
    return regions


def project(windows: Blocks, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`without_mean` for the windows' values. Their stated systematic errors are added to the covariance."""
    np.einsum("wii->wi", covariance)[:] += windows.systematic**2
    whitening = np.zeros_like(covariance)
    _invert_lower(np.linalg.cholesky(covariance), whitening)
    return without_mean(np.swapaxes(whitening, 1, 2) @ whitening, windows.value)


def without_mean(inverse: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (..., n, n) inverse covariance K⁻¹ once a mean is fitted, and that times the (..., n) values.

    P = K⁻¹ - K⁻¹1 1'K⁻¹ / 1'K⁻¹1 takes the place of `inverse`, in its own memory.
    """
    of_mean = inverse.sum(axis=-1, keepdims=True)
    inverse -= of_mean / of_mean.sum(axis=-2, keepdims=True) * np.swapaxes(of_mean, -1, -2)
    return inverse, np.einsum("...ij,...j->...i", inverse, values - values.mean(axis=-1, keepdims=True))


def _worth(tree: BlockTree, windows: Blocks) -> float:
    """A window's weight in the likelihood. Few segments fill many windows, but must not outvote the prior."""
    return min(1.0, _MOST_USES * len(tree) / windows.value.size)


def _scores(windows: Blocks, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each window's gradient of the log-likelihood (window, parameter), and its average information.

    With n values y, K' the covariance's derivative, and Student's weight w = (v + n - 1) / (v + y'Py):

        score = (w y'P K' P y - tr(P K')) / 2
        information = w (y'P K' P K' P y - (y'P K' P y)² / (v + y'Py)) / 2
    """

    def of_part(part: slice) -> tuple[np.ndarray, np.ndarray]:
        some = Blocks(*(column[part] for column in windows))
        inverse, solved = project(some, np.add(*signal_and_noise(some, parameters[part])))
        traces, products = derivatives(some, parameters[part], inverse, solved)
        misfit = _FREEDOM + np.einsum("wi,wi->w", solved, some.value - some.value[:, :1])[:, None]
        weight, explained = (
            (_FREEDOM + solved.shape[1] - 1) / misfit,
            np.einsum("wpi,wi->wp", products, solved),
        )
        information = products @ inverse @ np.swapaxes(products, 1, 2)
        information -= explained[:, :, None] * (explained / misfit)[:, None]
        return (weight * explained - traces) / 2, weight[..., None] * information / 2

    score, information = zip(*in_threads(of_part, chunks(len(parameters), WINDOWS_PER_TASK)), strict=True)
    return np.concatenate(score), np.concatenate(information)


@compiled
def _invert_lower(lower: np.ndarray, out: np.ndarray) -> None:
    """Twice as fast as numpy's general inverse."""
    for window in range(len(lower)):
        for i in range(lower.shape[1]):
            row = out[window, i]
            row[i] = 1 / lower[window, i, i]
            for k in range(i):
                factor, earlier = lower[window, i, k] * row[i], out[window, k]
                for j in range(k + 1):
                    row[j] -= factor * earlier[j]


def _newton_step(
    parameters: np.ndarray, score: np.ndarray, information: np.ndarray, prior: Hyperprior
) -> tuple[np.ndarray, np.ndarray]:
    """The step on the log-posterior for (..., parameter) parameters, and the gain that it promises.

    It is damped as Levenberg and Marquardt do, until no parameter moves by more than 1.
    """
    score = score - (parameters - prior.mean) / prior.std**2
    information = information + np.diag(prior.std**-2)
    damping = 1e9 * (np.where(score < 0, parameters - prior.lowest, prior.highest - parameters) < 1e-6)
    while True:
        damped = information + damping[..., None] * np.eye(PARAMETERS)
        step = np.linalg.solve(damped, score[..., None])[..., 0]
        if not (too_far := np.abs(step).max(axis=-1, keepdims=True) > 1).any():
            gain = np.sum(step * score, axis=-1) / 2
            return np.clip(np.nan_to_num(step), prior.lowest - parameters, prior.highest - parameters), gain
        damping = np.where(too_far, 2 * damping + 0.5, damping)
