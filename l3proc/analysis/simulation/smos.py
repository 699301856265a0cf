"""A wide swath in the layout of SMOS Level 2. It flies Aquarius's orbit, which is much like SMOS's."""

from collections.abc import Iterator
from pathlib import Path

import netCDF4
import numpy as np

from l3proc.analysis.simulation import orbit
from l3proc.analysis.simulation.instrument import NOTE, Scan, Sensor
from l3proc.core.sphere import RADIUS_KM

_STEP_KM = 15.0
_ACROSS_KM = _STEP_KM * (np.arange(82) - 40.5)
_ROWS = round(np.pi * RADIUS_KM / _STEP_KM)
_VALID, _POOR_GEOPHYSICAL, _POOR_RETRIEVAL = 3 << 17, 1 << 24, 1 << 25
_FILL = -999.0


def _granules(number: int) -> Iterator[np.ndarray]:
    for half in (0, 1):
        yield orbit.orbit_start(number) + (half + (np.arange(_ROWS) + 0.5) / _ROWS) * orbit.PERIOD_S / 2


def _positions(seconds: np.ndarray) -> tuple[np.ndarray, ...]:
    return orbit.ground_points(seconds, _ACROSS_KM / RADIUS_KM, np.zeros(_ACROSS_KM.size))


def _write(scan: Scan, folder: Path) -> Path:
    time = orbit.time_of(scan.seconds)
    span = "_".join(f"{moment.item():%Y%m%dT%H%M%S}" for moment in time[[0, -1]])
    path = folder / f"SM_OPER_MIR_OSUDP2_{span}_700_001_1.nc"
    days = (time - np.datetime64("2000-01-01")) / np.timedelta64(1, "D")
    columns = {
        "Latitude": (scan.lat, "deg"),
        "Longitude": (scan.lon, "deg"),
        "Mean_acq_time": (np.broadcast_to(days[:, None], scan.value.shape), "dd"),
        "X_swath": (np.broadcast_to(_ACROSS_KM, scan.value.shape), "m"),  # in km, as in real files
        "SSS_corr": (np.nan_to_num(scan.value, nan=_FILL), "psu"),
        "Sigma_SSS_corr": (np.where(np.isnan(scan.value), _FILL, scan.white), "psu"),
    }
    with netCDF4.Dataset(path, "w") as file:
        file.setncattr(
            "VH:SPH:MI:TI:Ascending_Flag", "A" if orbit.orbit_angle(scan.seconds[0]) < 180 else "D"
        )
        file.comment = NOTE
        file.createDimension("n_grid_points", scan.value.size)
        for name, (values, units) in columns.items():
            variable = file.createVariable(name, "f4", "n_grid_points", fill_value=_FILL)
            variable.units = units
            variable[:] = values.ravel()
        flags = _VALID + _POOR_GEOPHYSICAL * scan.near_land + _POOR_RETRIEVAL * scan.disturbed
        file.createVariable("Control_Flags_corr", "u4", "n_grid_points", fill_value=0)[:] = flags.ravel()
    return path


SMOS = Sensor(
    footprint_km=43.0,
    step_km=_STEP_KM,
    across_km=_STEP_KM,
    white_factor=2.6 * (1 + (_ACROSS_KM / 480) ** 4),  # as in real files, the edges are far noisier
    beam_pattern=np.zeros(_ACROSS_KM.size),
    beam=np.zeros(_ACROSS_KM.size, int),
    granules=_granules,
    positions=_positions,
    write=_write,
)
