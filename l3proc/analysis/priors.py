"""Priors from a month's own samples: the learned covariances, and the map's variogram."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares, nnls

from l3proc.checks.signal import Anomaly
from l3proc.estimation import covariance as cov
from l3proc.estimation.hyperprior import passes_overlap
from l3proc.estimation.model import ErrorModel
from l3proc.numerics.statistics import BOXES, box_of
from l3proc.samples.priors import Priors

_MISFIT = 0.05  # how far, as a share of its size, a variogram may be from its model by chance


def fit_priors(model: ErrorModel, anomaly: Anomaly) -> tuple[Priors, list[str]]:
    """The month's priors, updated where its data can tell; and notes on what they cannot."""
    values: dict[str, float] = {}
    notes = []
    if model.observed.segments.second_difference_count.sum() < 100:
        notes.append("the noise priors are unchanged: too few samples lie close together along a track")
    else:
        values |= _white_noise(model)
        values |= _learned(model, values["polar_factor"])
        if not passes_overlap(model.observed):
            del values["pass_noise"], values["pass_scale_km"], values["time_scale_days"]
            notes.append("pass_noise, pass_scale_km and time_scale_days are unchanged: too few passes cross")
    if signal := _signal(anomaly, model.priors):
        values |= signal
    else:
        notes.append("the signal priors are unchanged: too little of the map stands above its noise")
    fitted = {name: float(value) for name, value in values.items() if value > 0}
    return model.priors.model_copy(update=fitted), notes


def fit_model(
    shapes: Callable[[np.ndarray], np.ndarray], measured: np.ndarray, weight: np.ndarray, start: list[float]
) -> tuple[np.ndarray, np.ndarray]:
    """Variances by non-negative least squares, inside nonlinear least squares for the scales.

    `shapes(scales)` is (point, component). Moving a scale by a factor of e costs one standard error.
    """
    size = np.average(np.abs(measured), weights=weight) + 1e-300
    weight = np.sqrt(weight / weight.mean()) / (_MISFIT * size)

    def variances(steps: np.ndarray) -> np.ndarray:
        return nnls(shapes(start * np.exp(steps)) * weight[:, None] * size, measured * weight)[0] * size

    def misfit(steps: np.ndarray) -> np.ndarray:
        return np.append((shapes(start * np.exp(steps)) @ variances(steps) - measured) * weight, steps)

    steps = least_squares(misfit, np.zeros(len(start)), bounds=(-3, 3)).x
    return variances(steps), start * np.exp(steps)


def _white_noise(model: ErrorModel) -> dict[str, float]:
    """From second differences, latitude by latitude."""
    segments = model.observed.segments
    row = box_of(segments.lon, segments.lat) // BOXES.lon.size
    second_differences = np.bincount(row, segments.second_differences, 180)
    weight = np.bincount(row, segments.second_difference_count * segments.weight / segments.count, 180)
    used = weight > 0
    growth = model.priors.growth(BOXES.lat[used]) ** 2  # misfits count relative to the level

    def shapes(factor: np.ndarray) -> np.ndarray:
        return (Priors(polar_factor=factor[0]).growth(BOXES.lat[used], float) ** 2 / growth)[:, None]

    measured = second_differences[used] / weight[used] / growth
    (variance,), (factor,) = fit_model(shapes, measured, weight[used], [model.priors.polar_factor or 1])
    return {"white_noise": variance**0.5, "polar_factor": factor}


def _learned(model: ErrorModel, polar_factor: float) -> dict[str, float]:
    """The likelihood's parameters, as the median over the segments. Noise is scaled to the equator."""
    segments = model.observed.segments
    some = slice(None, None, len(segments) // 2000 + 1)
    parameters, _ = model.covariance.at(segments.lon[some], segments.lat[some])
    level = model.white[some] / Priors(polar_factor=polar_factor).growth(segments.lat[some]) ** 2
    typical = np.exp(np.median(parameters, axis=0))
    eddy = typical[cov.EDDY :]
    return {
        "pass_noise": np.median(level * np.exp(parameters[:, cov.TRACK])) ** 0.5,
        "pass_scale_km": typical[cov.TRACK_SCALE],
        "eddy_signal": eddy[cov.VARIANCE] ** 0.5,
        "eddy_scale_km": eddy[cov.SCALE],
        "time_scale_days": eddy[cov.TIME_SCALE],
    }


def _signal(anomaly: Anomaly, priors: Priors) -> dict[str, float]:
    found = anomaly.variogram()
    noise = anomaly.noise_variogram(found.east_km + found.north_km)
    if found.value.size < 4 or not found.value.all() or found.value.sum() < 2 * noise.sum():
        return {}

    def shapes(scales: np.ndarray) -> np.ndarray:
        trial = Priors(zonal_scale_km=scales[0], meridional_scale_km=scales[1])
        return (anomaly.expected(trial, found.east_km, found.north_km) / found.value)[:, None]

    # Relative misfits, so that the short lags count too.
    (variance,), scales = fit_model(
        shapes, 1 - noise / found.value, found.pairs, list(priors.signal_scales_km)
    )
    return {"signal": variance**0.5, "zonal_scale_km": scales[0], "meridional_scale_km": scales[1]}
