"""The map against the signal prior (Wunsch, section 3.2.1). The map's noise is taken off first."""

import numpy as np

from l3proc.core.sphere import east_north_km
from l3proc.quality.anomaly import Anomaly
from l3proc.quality.priors import Priors
from l3proc.quality.regional import robust_std
from l3proc.quality.verdict import Curve, Measure, TooLittleData

_MIN_CELLS = 200


def signal_variance(anomaly: Anomaly, priors: Priors) -> Measure:
    variance = _prior_variance(anomaly, priors)
    filled = np.isfinite(anomaly.values)
    lon, lat = (axis[filled] for axis in anomaly.grid.mesh())
    # A region's variance about its own mean is the mean of the variogram over its pairs of cells.
    a, b = np.random.default_rng(0).integers(lon.size, size=(2, 4000))
    expected = variance * anomaly.expected(priors, *east_north_km(lon[a], lat[a], lon[b], lat[b])).mean()
    _require_visible(expected, anomaly.noise)
    values, band = anomaly.values[filled], np.floor(lat / 10).astype(int)
    bands = np.flatnonzero(np.bincount(band + 9) >= 30) - 9
    measured = [robust_std(values[band == each]) ** 2 for each in bands]
    curve = Curve.of(
        "Anomaly variance",
        "latitude",
        "variance",
        10 * bands + 5,
        measured,
        [expected + anomaly.noise] * bands.size,
    )
    return Measure(max(robust_std(values) ** 2 - anomaly.noise, 0) / expected, (curve,))


def signal_variogram(anomaly: Anomaly, priors: Priors) -> Measure:
    variance = _prior_variance(anomaly, priors)
    found = anomaly.variogram()
    if found.value.size < 2:
        raise TooLittleData("too few pairs of mapped cells lie 100 to 900 km apart")
    lag_km = found.east_km + found.north_km
    expected, noise = (
        variance * anomaly.expected(priors, found.east_km, found.north_km),
        anomaly.noise_variogram(lag_km),
    )
    _require_visible(expected.sum(), noise.sum())
    curves = tuple(
        Curve.of(
            f"{name} variogram",
            "lag (km)",
            "semivariance",
            lag_km[on],
            found.value[on],
            (expected + noise)[on],
        )
        for name, on in (("Zonal", found.east_km > 0), ("Meridional", found.north_km > 0))
        if on.any()
    )
    return Measure(max(float(np.sum(found.value - noise) / expected.sum()), 0), curves)


def _prior_variance(anomaly: Anomaly, priors: Priors) -> float:
    if priors.signal is None:
        raise TooLittleData("there is no signal prior for this variable; `l3proc priors` fits one")
    if (cells := np.isfinite(anomaly.values).sum()) < _MIN_CELLS:
        raise TooLittleData(f"{cells} cells have an anomaly, and {_MIN_CELLS} are needed")
    return priors.signal**2


def _require_visible(signal: float, noise: float) -> None:
    if noise > signal:
        raise TooLittleData("the map's noise is larger than the signal that the prior expects")
