"""`l3proc.Mapper`: any mapping method and its errors, from Python."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from l3proc.core.arguments import as_floats, as_times, paired
from l3proc.core.errors import NoDataError, UsageError
from l3proc.core.grid import Grid
from l3proc.core.period import Period, days_of
from l3proc.core.sphere import wrap_longitude
from l3proc.estimation.arrays import as_dataset, labels
from l3proc.estimation.budget import map_with_errors, predict
from l3proc.estimation.domain import Domain, cell_sizes_km
from l3proc.estimation.model import ErrorModel
from l3proc.estimation.prediction import sample_variance, sample_weights, with_bandwidth
from l3proc.estimation.propagation import Propagation
from l3proc.estimation.sums import NOISE
from l3proc.numerics.points import Nodes
from l3proc.numerics.weights import Weights
from l3proc.pipeline.config import load_config
from l3proc.pipeline.stages import correct, learn, method_of
from l3proc.samples.swath import Swath

if TYPE_CHECKING:
    import xarray

_LONGEST_MARGIN_DAYS = 366  # that a config allows


class Mapper:
    """Map a swath by any method, and ask how each value was made.

    Keywords are the config's keys under `mapping`, such as `method="oi"` or `bandwidth_km=200`. `priors`
    and `stripes` are dictionaries of those sections' keys. As in a run, the samples are corrected and their
    covariances learned; the swath itself is left as it is. Land is not masked.

    A map is the mean over `period`: a month such as `"2015-05"`, or a start and an end. If none is given, it
    is the time from the first sample to the last. Samples outside it fade over `margin_days`, or else over
    the period's own length.
    """

    def __init__(
        self,
        swath: Swath,
        grid: Grid,
        *,
        priors: dict[str, Any] | None = None,
        stripes: dict[str, Any] | None = None,
        period: str | tuple[Any, Any] | None = None,
        margin_days: float | None = None,
        **mapping: Any,
    ) -> None:
        days = None if period is None else _period_days(period)
        if margin_days is None:
            margin_days = min(days[1] - days[0], _LONGEST_MARGIN_DAYS) if days else 0
        sections = {"mapping": mapping, "priors": priors or {}, "stripes": stripes or {}}
        config = load_config(sections | {"period": {"margin_days": margin_days}})
        keys = (
            (swath.direction, swath.orbit)
            if swath.wide
            else (swath.time, swath.direction, swath.beam, swath.orbit)
        )
        order = np.lexsort(keys)
        usable = np.isfinite(swath.value + swath.lon) & (np.abs(swath.lat) <= 90) & ~np.isnat(swath.time)
        self._source = order[usable[order]]
        samples = swath.select(self._source)
        beyond = np.abs(samples.lon) > 180
        samples.lon[beyond] = wrap_longitude(samples.lon[beyond])
        self._quantity = swath.quantity
        self._domain = Domain(grid, np.ones(grid.shape, bool))
        method = method_of(config).over(self._domain)
        model = learn([correct(samples, config)], config, days)
        self._model, self._method = with_bandwidth(model, self._domain, method)

    @cached_property
    def _for_instants(self) -> ErrorModel:
        return self._model.for_instants()

    @property
    def bandwidth_km(self) -> float:
        """As given, or as `auto` chose it."""
        return self._method.settings.width_km

    def map(self) -> "xarray.Dataset":
        """On (lat, lon): `value`, `dx`, `dy`, `count`, `days`, `variance`, `bias` and `error`.

        They are as in a product. `oi` adds its `formal_error`.
        """
        mapped = map_with_errors(self._model, self._domain, self._method)
        fit, budget = mapped.fit, mapped.budget
        fields = {"value": fit.value, "dx": fit.dx, "dy": fit.dy, "count": fit.count, "days": budget.days}
        fields |= {"variance": budget.noise, "bias": mapped.bias, "error": budget.error}
        if fit.formal_error is not None:
            fields["formal_error"] = fit.formal_error
        return as_dataset(self._domain.grid, self._quantity, **fields)

    def predict(self, lon: ArrayLike, lat: ArrayLike, time: ArrayLike | None = None) -> "xarray.Dataset":
        """The field at any places and times, along the dimension `point`; with no time, the period's mean.

        `error` is the standard error against the truth there. `sample_error` is against a new sample there,
        whose own noise it includes. All are NaN out of the method's reach, or where a coordinate is missing.
        """
        import xarray

        columns = _places(lon=lon, lat=lat, **({} if time is None else {"time": time}))
        if (np.abs(columns[1]) > 90).any():
            raise UsageError("lat must lie between -90 and 90: are lon and lat swapped?")
        known = np.flatnonzero(np.all([np.isfinite(column) for column in columns], axis=0))
        days = None if time is None else days_of(columns[2][known])
        nodes = Nodes(wrap_longitude(columns[0][known]), columns[1][known], None, days)
        results = np.full((3, columns[0].size), np.nan)
        if known.size:
            model = self._model if time is None else self._for_instants
            fit, budget = predict(model, self._domain.grid, nodes, self._method)
            # A systematic error is in the new sample too.
            against_sample = budget.noise + budget.smoothing + sample_variance(model, nodes)
            results[:, known] = fit.value, budget.error, np.sqrt(against_sample)
        return xarray.Dataset(
            {
                name: ("point", row, labels(name, self._quantity))
                for name, row in zip(("value", "error", "sample_error"), results, strict=True)
            },
            {name: ("point", column) for name, column in zip(("lon", "lat", "time"), columns, strict=False)},
        )

    def equivalent_kernel(self, lon: float, lat: float) -> "xarray.DataArray":
        """Each sample's weight in the value of a cell at any point. `sample` is its place in the swath."""
        import xarray

        row, swath = self._kernels(self._cells_at((lon, lat))), self._model.observed.swath
        places = {"lon": ("sample", swath.lon[row.indices]), "lat": ("sample", swath.lat[row.indices])}
        return xarray.DataArray(row.data, {"sample": self._source[row.indices], **places}, "sample", "weight")

    def error_covariance(self, first: tuple[float, float], second: tuple[float, float]) -> float:
        """The covariance of the measurement noise at two (lon, lat) points. At one it is `variance`."""
        nodes = self._cells_at(first, second)
        rows = type(kernels := self._kernels(nodes))(np.array([[1.0, 0], [0, 1], [1, 1]])) @ kernels
        # The correlation follows from var(a + b) = var(a) + var(b) + 2 cov(a, b), under one place's noise.
        weights = Propagation(self._model, nodes[np.zeros(3, int)])
        weights(
            Weights(
                "samples",
                np.arange(3),
                rows.indptr.astype(np.int64),
                rows.indices.astype(np.uint32),
                rows.data,
            )
        )
        a, b, both = weights.sums[:, NOISE]
        variances = predict(self._model, self._domain.grid, nodes, self._method)[1].noise
        return float((both - a - b) / 2 * np.sqrt(variances.prod() / (a * b)))

    def _cells_at(self, *points: tuple[float, float]) -> Nodes:
        for lon, lat in points:
            if not (abs(lon) <= 720 and abs(lat) <= 90):
                raise UsageError(f"({lon}, {lat}) is not a longitude and a latitude")
        lons, lats = np.array(points, float).T.copy()
        return Nodes(lons, lats, cell_sizes_km(self._domain.grid, lons, lats))

    def _kernels(self, nodes: Nodes) -> Any:
        kernels = sample_weights(self._model, self._domain.grid, nodes, self._method)
        for empty in np.flatnonzero(np.diff(kernels.indptr) == 0):
            raise NoDataError(f"no sample is in reach of ({nodes.lon[empty]}, {nodes.lat[empty]})")
        return kernels


def _places(**given: Any) -> list[np.ndarray]:
    """Flat columns, with NaN or NaT where masked. DataArrays are paired by name, as a `Swath` pairs them."""
    labelled = {name: array for name, array in given.items() if getattr(array, "dims", None)}
    arrays = {name: np.asanyarray(array) for name, array in (given | paired(**labelled)).items()}
    columns = [
        (as_times(array) if name == "time" else as_floats(name, array)).reshape(array.shape)
        for name, array in arrays.items()
    ]
    try:
        return [column.ravel() for column in np.broadcast_arrays(*columns)]
    except ValueError:
        shapes = ", ".join(str(column.shape) for column in columns)
        raise UsageError(f"lon, lat and time must have one shape, not {shapes}") from None


def _period_days(period: str | tuple[Any, Any]) -> tuple[float, float]:
    if isinstance(period, str):
        period = Period.month(period).start, Period.month(period).end
    days = days_of(as_times(np.array(list(period), object)))
    if days.shape != (2,) or not days[0] <= days[1]:
        raise UsageError(f"period must be a month, or a start and a later end, not {period!r}")
    return float(days[0]), float(days[1])
