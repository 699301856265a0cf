"""The `grid`, `binning` and `mapping` sections of the config."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from l3proc.core.grid import Grid
from l3proc.core.settings import AnyCase, ConfigPath, Km, Section

DEFAULT_BANDWIDTH_KM, MAX_BANDWIDTH_KM = 150.0, 2000.0

Bandwidth = Annotated[Km, Field(ge=1, le=MAX_BANDWIDTH_KM)]
MethodName = Literal["local", "oi", "spline", "rbf", "triangle", "wavelet", "slepian"]
Weighting = Literal["sample", "orbit", "uncertainty"]


class GridSettings(Section):
    resolution: float = Field(1.0, gt=0, le=180, description="Cell size in degrees.")
    bounds: tuple[float, float, float, float] | None = Field(
        None, description="West, east, south, north; may cross 180. The globe if not given."
    )
    mask: Annotated[Literal["ocean", "none"], AnyCase] | ConfigPath = Field(
        "ocean",
        union_mode="left_to_right",
        description="`ocean`, `none`, or a gridded file whose zero or missing cells are left out.",
    )

    @model_validator(mode="after")
    def _makes_a_grid(self) -> Self:
        self.grid()
        return self

    def grid(self) -> Grid:
        return Grid.regular(self.resolution, self.bounds)


class BinningSettings(Section):
    weighting: Annotated[Weighting, AnyCase] = Field(
        "sample",
        description="`sample`: all alike. `orbit`: NASA's rule, each orbit by the root of its count. "
        "`uncertainty`: by the inverse of the stated variance.",
    )


class OiSettings(Section):
    first_guess: Annotated[Literal["mean", "trend", "climatology", "previous"], AnyCase] = Field(
        "mean",
        description="`mean` or `trend`: estimated in each window, as in kriging. `climatology`: the file "
        "in `priors.climatology`. `previous`: the previous period's product. "
        "Where those have no value, `mean`.",
    )


class SplineSettings(Section):
    smoothing: float | None = Field(
        None, gt=0, description="Roughness penalty; by generalised cross-validation if not given."
    )


class RbfSettings(Section):
    shape_km: Bandwidth = Field(50.0, description="Radius of the multiquadric's rounded tip.")
    smoothing: float | None = Field(
        None, gt=0, description="Roughness penalty; by generalised cross-validation if not given."
    )


class TriangleSettings(Section):
    max_edge_km: Bandwidth = Field(300.0, description="A triangle with a longer side spans a data void.")


class MappingSettings(Section):
    method: Annotated[MethodName, AnyCase] = Field("local", description="The mapping method.")
    order: int = Field(1, ge=0, le=2, description="Order of the local polynomial.")
    kernel: Annotated[Literal["epanechnikov", "gaussian", "tricube"], AnyCase] = Field(
        "epanechnikov", description="How a sample's weight falls with distance in the local fit."
    )
    bandwidth_km: Annotated[Literal["auto"], AnyCase] | Bandwidth = Field(
        DEFAULT_BANDWIDTH_KM,
        description="Where the kernel reaches zero, or twice the Gaussian's sigma; from 1 to 2000. "
        "`auto` takes the bandwidth with the least estimated error.",
    )
    reach_km: Annotated[Km, Field(ge=1, le=20_000)] | None = Field(
        None,
        description="How far from data `oi`, `spline`, `rbf`, `wavelet` and `slepian` give values; "
        "the bandwidth if not given.",
    )
    input: Annotated[Literal["samples", "bins"], AnyCase] = Field(
        "samples", description="What the local fit takes: the samples, or the bin means at their centroids."
    )
    stretch: float = Field(
        1.0, ge=1, le=9, description="Ratio of the kernel's long axis to its short one; its area is kept."
    )
    rotation_degrees: float = Field(0.0, description="Direction of the long axis, anticlockwise from east.")
    bandwidth_map: ConfigPath | None = Field(
        None, description="Gridded file of bandwidths in km; `bandwidth_km` holds where it has none."
    )
    neighbours: int | None = Field(
        None, ge=1, description="Widen each cell's kernel until it holds this many samples."
    )
    min_bandwidth_km: Bandwidth = Field(50.0, description="Lower limit of a varying bandwidth.")
    max_bandwidth_km: Bandwidth = Field(500.0, description="Upper limit of a varying bandwidth.")
    loss: Annotated[Literal["squared", "absolute"], AnyCase] = Field(
        "squared", description="What the local fit minimises. `absolute`, the 1-norm, resists outliers."
    )
    robust_iterations: int = Field(0, ge=0, le=10, description="LOESS iterations that discount outliers.")
    land_barrier: bool = Field(False, description="Keep samples from reaching across land in the local fit.")
    oi: OiSettings = Field(default_factory=OiSettings)
    spline: SplineSettings = Field(default_factory=SplineSettings)
    rbf: RbfSettings = Field(default_factory=RbfSettings)
    triangle: TriangleSettings = Field(default_factory=TriangleSettings)

    @model_validator(mode="after")
    def _agrees(self) -> Self:
        if self.min_bandwidth_km > self.max_bandwidth_km:
            raise ValueError("min_bandwidth_km must not be above max_bandwidth_km")
        if self.neighbours and self.bandwidth_map:
            raise ValueError("give neighbours or bandwidth_map, not both")
        return self

    @property
    def width_km(self) -> float:
        """The bandwidth; the default while `auto` is still to be chosen."""
        return DEFAULT_BANDWIDTH_KM if self.bandwidth_km == "auto" else self.bandwidth_km

    @property
    def mapped_within_km(self) -> float:
        return self.reach_km or self.width_km

    @property
    def uses_previous_month(self) -> bool:
        return self.method == "oi" and self.oi.first_guess == "previous"

    @property
    def uses_climatology(self) -> bool:
        return self.method == "oi" and self.oi.first_guess == "climatology"
