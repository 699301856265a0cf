"""The ocean that a simulation flies over."""

from pathlib import Path

import numpy as np

from l3proc.core import VERSION
from l3proc.core.grid import Field, Grid
from l3proc.core.land import is_sea
from l3proc.core.sphere import distance_km, unit_vectors
from l3proc.numerics.statistics import blur

# Longitude, latitude, radius in km and salinity change.
_PATCHES = [
    (-42, 24, 1900, 1.6),  # subtropical gyres
    (-28, -16, 1500, 1.4),
    (-120, -19, 2100, 1.0),
    (180, 26, 1900, 0.2),
    (92, -30, 1600, 0.4),
    (62, 17, 1000, 1.7),
    (20, 36, 1200, 3.0),  # Mediterranean
    (-160, 50, 2200, -1.0),
    (-50, 3, 260, -7.0),  # Amazon
    (-56, 9, 450, -2.0),
    (11, -6, 240, -4.0),  # Congo
    (90, 21, 520, -4.5),  # Ganges
    (-55, -36, 200, -5.0),  # Plate
    (-89.5, 29, 160, -4.0),  # Mississippi
    (123, 32, 220, -4.0),  # Yangtze
    (-81, 6, 480, -3.0),  # Gulf of Panama
]


def seeded_ocean(seed: int) -> Field:
    """A quarter-degree salinity field with gyres, fronts, eddies and river plumes. It is made up."""
    grid = Grid.regular(0.25)
    lon, lat = grid.mesh()
    random = np.random.default_rng([seed, 0])

    def waves(sigma_km: float) -> np.ndarray:
        return random_field(grid, sigma_km, random)

    salinity = 33.9 + 0.9 * bump(np.abs(lat) - 25, 13) - 0.6 * bump(lat - 8, 6) - 1.8 * bump(lat - 80, 22)
    places = unit_vectors(lon, lat)
    for patch_lon, patch_lat, radius_km, change in _PATCHES:
        near = np.abs(grid.lat - patch_lat) < radius_km / 30
        salinity[near] += change * bump(
            distance_km(places[near], unit_vectors(patch_lon, patch_lat)), radius_km
        )
    wandering_lat = lat + 1.5 * waves(350)
    salinity -= 0.45 * np.tanh((wandering_lat - 41) / 1.2) + 0.35 * np.tanh((-43 - wandering_lat) / 1.2)
    energy = np.exp(0.5 * waves(700)) * (0.6 + 1.2 * bump(np.abs(lat) - 40, 6) + 0.5 * bump(lat - 5, 8))
    salinity += 0.2 * waves(400) + energy * (0.09 * waves(140) + 0.06 * waves(50))
    ice_free = (wandering_lat > -66) & (wandering_lat < 73)
    return Field(grid, np.where(is_sea(lon, lat) & ice_free, salinity, np.nan))


def random_field(grid: Grid, sigma_km: float, random: np.random.Generator) -> np.ndarray:
    """Blurred white noise, with a standard deviation of 1 short of 50 degrees."""
    field = blur(grid, random.standard_normal(grid.shape), sigma_km)
    return field / field[np.abs(grid.lat) < 50].std()


def at_sea(field: Field) -> Field:
    """The field without its lakes."""
    return Field(field.grid, np.where(is_sea(*field.grid.mesh()), field.values, np.nan))


def through_footprint(truth: Field, width_km: float) -> tuple[Field, Field]:
    """What a Gaussian footprint of this half-power width sees, and the share of it on land or ice."""
    known = np.isfinite(truth.values)
    layers = np.stack([np.nan_to_num(truth.values), known, np.ones(known.shape)])
    total, sea, whole = blur(truth.grid, layers, max(width_km, 1e-3) / np.sqrt(8 * np.log(2)))
    seen = total / np.where(sea > 1e-3, sea, np.nan)
    return Field(truth.grid, seen), Field(truth.grid, np.clip(1 - sea / whole, 0, 1))


def write_truth(truth: Field, path: Path, period: tuple[np.datetime64, np.datetime64] | None = None) -> None:
    import netCDF4

    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(
            {"title": "Truth of a simulation", "Conventions": "CF-1.11", "source": f"l3proc {VERSION}"}
        )
        if period:
            start, end = (f"{edge.astype('M8[s]')}Z" for edge in period)
            file.setncatts({"time_coverage_start": start, "time_coverage_end": end})
        for name, standard_name, units in (("lat", "latitude", "north"), ("lon", "longitude", "east")):
            centres = getattr(truth.grid, name)
            file.createDimension(name, centres.size)
            axis = file.createVariable(name, "f8", name)
            axis.setncatts({"standard_name": standard_name, "units": f"degrees_{units}"})
            axis[:] = centres
        sss = file.createVariable("sss", "f4", ("lat", "lon"), zlib=True, complevel=1, fill_value=np.nan)
        sss.setncatts({"standard_name": "sea_surface_salinity", "units": "1e-3"})
        sss[:] = truth.values


def bump(distance: np.ndarray, radius: float | np.ndarray) -> np.ndarray:
    return np.exp(-((distance / radius) ** 2))
