"""A swath that `Swath.to_xarray` gave, in memory or saved as netCDF."""

import json

import numpy as np

from l3proc.core.quantity import Quantity
from l3proc.core.swath import SAVED_MARK
from l3proc.readers.cf.decoding import decode_exactly
from l3proc.readers.cf.times import decode_time
from l3proc.readers.containers.dataset import Dataset
from l3proc.readers.samples import Samples
from l3proc.readers.settings import InputSettings

_COLUMNS = ("lon", "lat", "time", "value", "orbit", "beam", "direction")


def is_saved_swath(file: Dataset, settings: InputSettings) -> bool:
    """Whether it is one that is still whole, and is to be read as it was saved."""
    if not (mark := file.text(SAVED_MARK)) or settings.longitude or settings.latitude or settings.time:
        return False
    return settings.variable in (None, "value", json.loads(mark)["name"]) and all(map(file.get, _COLUMNS))


def read(file: Dataset, settings: InputSettings) -> tuple[str, Samples]:
    """The format that its samples first had, and the samples."""

    def column(name: str) -> np.ndarray:
        return np.atleast_1d(file.require(name).raw())

    def marks(name: str) -> np.ndarray:  # `where` turns them into floats
        return np.nan_to_num(column(name)).astype(np.int32)

    about, value = json.loads(file.text(SAVED_MARK)), file.require("value")
    units, standard_name = settings.units or value.text("units"), value.text("standard_name")
    return about["format"], Samples(
        variable=about["name"],
        quantity=Quantity(
            about["name"], units or None, value.text("long_name") or about["name"], standard_name or None
        ),
        value=np.atleast_1d(decode_exactly(value)),
        lon=column("lon"),
        lat=column("lat"),
        time=np.atleast_1d(decode_time(file.require("time"))),
        lookup=lambda name: decode_exactly(file.require(name)),
        valid_range=tuple(about["valid_range"]),
        beam=marks("beam"),
        direction=marks("direction"),
        uncertainty=column("uncertainty") if file.get("uncertainty") else None,
        systematic=column("systematic") if file.get("systematic") else None,
        duration=column("duration") if file.get("duration") else None,
        rain=marks("rain") != 0 if file.get("rain") else None,
        wide=about["wide"],
        orbits=marks("orbit"),
        in_order=True,
        simulated=about["simulated"],
        rejected=about["rejected"],
        warnings=tuple(about["warnings"]),
    )
