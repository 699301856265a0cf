"""What is expected of the noise and the signal before a month is seen."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import yaml
from pydantic import Field, ValidationError

from l3proc.core.errors import NewerFormatError, UsageError
from l3proc.core.files import atomic_write
from l3proc.core.quantity import Quantity
from l3proc.core.settings import ConfigPath, Km, Section
from l3proc.core.yamlfile import load_yaml

FORMAT_VERSION = 1
_HEADING = "# Priors for l3proc. Name this file under priors.file in a config.\n"

# docs/reference/checks.md says what each value rests on.
_SALINITY = {"signal": 0.35, "zonal_scale_km": 1200, "meridional_scale_km": 700}


class PriorValues(Section):
    """Standard deviations are in the variable's units."""

    white_noise: float | None = Field(None, gt=0, description="A sample's white noise at the equator.")
    pass_noise: float | None = Field(None, gt=0, description="The error shared along a pass, at the equator.")
    pass_scale_km: Km | None = Field(None, gt=0, description="E-folding length of that shared error.")
    polar_factor: float | None = Field(
        None, gt=0, description="Noise at the poles over noise at the equator; it grows as sin^4(latitude)."
    )
    systematic: float | None = Field(
        None, ge=0, description="Error that no averaging removes; it adds to what the granules state."
    )
    signal: float | None = Field(None, gt=0, description="Typical anomaly about the large-scale mean.")
    zonal_scale_km: Km | None = Field(None, gt=0, description="East-west e-folding length of the signal.")
    meridional_scale_km: Km | None = Field(None, gt=0, description="North-south e-folding length of it.")
    eddy_signal: float | None = Field(
        None, gt=0, description="Typical size of the signal's small-scale part."
    )
    eddy_scale_km: Km | None = Field(None, gt=0, description="Length scale of that part.")
    time_scale_days: float | None = Field(None, gt=0, description="Time scale of that part; 20 if not given.")
    footprint_km: Km | None = Field(None, ge=0, description="Half-power width of a sample's footprint.")


class PriorsSettings(PriorValues):
    """Values given here override the file's, which override the mission's."""

    file: ConfigPath | None = Field(None, description="A file written by `l3proc priors`.")
    climatology: ConfigPath | None = Field(
        None,
        description="Gridded file that anomalies are taken about; a fitted large-scale mean if not given.",
    )


class Priors(PriorValues):
    """None is a value that nobody knows: the checks that need it are skipped."""

    @property
    def noise_scale_km(self) -> float:
        return self.pass_scale_km or 500.0

    @property
    def signal_scales_km(self) -> tuple[float, float]:
        return self.zonal_scale_km or 500.0, self.meridional_scale_km or 500.0

    def growth(self, lat: np.ndarray, dtype: type = np.float32) -> np.ndarray:
        """Noise amplitude over its value at the equator: cold water is a poor salinometer."""
        sin2 = np.sin(np.radians(lat, dtype=dtype)) ** 2
        return 1 + ((self.polar_factor or 1) - 1) * sin2 * sin2

    def signal_correlation(self, east_km: np.ndarray, north_km: np.ndarray) -> np.ndarray:
        """The anisotropic Gaussian of Lilly and Lagerloef (2008), eq. 7."""
        zonal, meridional = self.signal_scales_km
        return np.exp(-((east_km / zonal) ** 2) - (north_km / meridional) ** 2)


def priors_for(quantity: Quantity, mission: Mapping[str, float], settings: PriorsSettings) -> Priors:
    """The mission's priors, under the file's, under the config's own."""
    values = {**_SALINITY, **mission} if quantity.is_salinity else {}
    if settings.file:
        values |= _read(settings.file, quantity.name).model_dump(exclude_none=True)
    return Priors(**values | settings.model_dump(include=set(PriorValues.model_fields), exclude_none=True))


def check_priors_path(path: Path) -> None:
    if path.exists():
        with path.open("rb") as file:
            if file.read(len(_HEADING)) != _HEADING.encode():
                raise UsageError(f"{path} exists and is not a priors file: choose another name")


def write_priors(priors: Priors, variable: str, basis: str, path: Path) -> None:
    values = {name: float(f"{value:.4g}") for name, value in priors.model_dump(exclude_none=True).items()}
    head = {"format_version": FORMAT_VERSION, "variable": variable, "basis": basis}
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as draft:  # a run may be reading the old file
        draft.write_text(_HEADING + yaml.safe_dump(head | values, sort_keys=False), encoding="utf-8")


def _read(path: Path, variable: str) -> PriorValues:
    values = load_yaml(path)
    if not isinstance(values, dict):
        raise UsageError(f"{path}: not a priors file; `l3proc priors` writes one")
    if (version := str(values.pop("format_version", FORMAT_VERSION)).strip()) != str(FORMAT_VERSION):
        raise UsageError(str(NewerFormatError(path, version, FORMAT_VERSION)))
    if (fitted := str(values.pop("variable", variable)).strip()).lower() != variable.lower():
        raise UsageError(f"{path}: these priors are for {fitted}, but the granules hold {variable}")
    values.pop("basis", None)
    try:
        return PriorValues.model_validate(values)
    except ValidationError as error:
        problems = "; ".join(f"{problem['loc'][0]}: {problem['msg']}" for problem in error.errors())
        raise UsageError(f"{path}: {problems}") from None
