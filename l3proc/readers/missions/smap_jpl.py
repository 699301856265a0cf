"""SMAP Level 2B from JPL: an orbit, or half of one in near-real time, as (across, along) arrays."""

import re
from datetime import datetime

import numpy as np

from l3proc.readers.cf import decode_counts, decode_exactly, decoded, described, flag_word
from l3proc.readers.cf.times import decode_time, has_epoch, since
from l3proc.readers.containers import Dataset
from l3proc.readers.errors import Unusable
from l3proc.readers.granule import (
    NO_FLAGS,
    RawArrays,
    direction_from_latitude,
    direction_of,
    part_of,
    version_numbers,
)
from l3proc.readers.screening import Flags
from l3proc.readers.settings import InputSettings

TITLE = "SMAP Level 2B from JPL"
SIGNATURE = ("row_time", "lat")
PRIORS = {
    "white_noise": 0.6,
    "pass_noise": 0.3,
    "pass_scale_km": 200,
    "polar_factor": 2.2,
    "systematic": 0.1,
    "footprint_km": 60,
}

_ROWS = 1624  # of a whole orbit, the first half ascending
_UNUSABLE = 1  # JPL's verdict; the other bits say why
_REASONS = {
    "land": 1 << 7,
    "sea ice": 1 << 8,
    "high wind": 1 << 5,
    "reflected galaxy": 1 << 4,
    "pointing": 1 << 2,
    "flagged unusable": _UNUSABLE,
}


def read(file: Dataset, name: str, settings: InputSettings) -> RawArrays:
    def lookup(path: str) -> np.ndarray:
        values = decode_exactly(file.require(path))
        return values.T if values.ndim == 2 else values[..., None]

    variable = file.require(settings.variable or "smap_sss")
    error = file.get(f"{variable.name}_uncertainty")
    flags = file.get("quality_flag")
    word = flag_word(flags).T if flags else None
    lat, time = lookup("lat"), _time(file, name, settings.time_units)
    value, valid_range = decoded(variable)
    rows = file.numbers("Number of Along Track Bins")
    whole_orbit = (rows[0] if rows.size else time.size) > _ROWS / 2
    version = version_numbers(part_of(name, r"_V(\d[\d.]*)") or file.text("product_version"))
    return RawArrays(
        variable=variable.name,
        quantity=described(variable, settings.units, variable.name == "smap_sss"),
        value=value.T if value.ndim == 2 else value[..., None],
        valid_range=valid_range,
        lon=lookup("lon"),
        lat=lat,
        time=time[:, None],
        lookup=lookup,
        direction=_direction(file, time, lat)[:, None],
        uncertainty=lookup(error.path) if error else None,
        flags=[] if word is None else [Flags(np.where(word & _UNUSABLE, word, 0), _REASONS)],
        wide=True,
        in_order=True,
        orbit=file.text("REVNO").lstrip("0"),
        version=(
            bool(whole_orbit),
            "NRT" not in name.upper(),
            *version,
            int(part_of(name, r"_R(\d{5})") or 0),
        ),
        warnings=() if flags else (NO_FLAGS,),
    )


def _time(file: Dataset, name: str, time_units: str | None) -> np.ndarray:
    clock = file.require("row_time")
    units = clock.text("units")
    if not re.search(r"(?i)sec\w* of (the )?day", units):
        return decode_time(clock, None if has_epoch(units) else time_units)
    seconds = decode_counts(clock)
    if np.count_nonzero(np.abs(seconds) > 2 * 86400) > seconds.size / 2:
        raise Unusable(f"row_time is said to be in {units!r}, but reaches {np.nanmax(seconds):g}")
    # Seconds count from the midnight before the orbit began, and run on past the next one.
    year, day = file.numbers("REV_START_YEAR"), file.numbers("REV_START_DAY_OF_YEAR")
    if year.size and day.size:
        midnight = np.datetime64(f"{int(year[0])}-01-01") + np.timedelta64(int(day[0]) - 1, "D")
    elif start := _moment(file.text("REV_START_TIME")):
        midnight = start.astype("M8[D]")
    elif date := part_of(name, r"_(\d{8})T\d{6}"):
        midnight = np.datetime64(datetime.strptime(date, "%Y%m%d"))
    else:
        raise Unusable(
            "row_time is in seconds of the day, and REV_START_TIME, which gives the day, is missing"
        )
    return since(midnight, seconds)


def _direction(file: Dataset, time: np.ndarray, lat: np.ndarray) -> np.ndarray:
    if time.size == _ROWS:
        return direction_of(np.arange(_ROWS) < _ROWS // 2)
    start, stop = _moment(file.text("REV_START_TIME")), _moment(file.text("REV_STOP_TIME"))
    if start and stop and stop - start > np.timedelta64(90, "m"):
        return direction_of(time < start + (stop - start) / 2 - np.timedelta64(2, "s"))  # half a row early
    return direction_from_latitude(lat)


def _moment(text: str) -> np.datetime64 | None:
    try:
        return np.datetime64(datetime.strptime(text[:17], "%Y-%jT%H:%M:%S"), "ms")
    except ValueError:
        return None
