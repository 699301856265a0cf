"""Aquarius Level 2, versions 3 to 5: one orbit of three beams, as (block, beam) arrays."""

import re
from datetime import datetime

import numpy as np

from l3proc.core.quantity import plain_name
from l3proc.readers.cf import decode, decode_counts, decode_exactly, decoded, described, flag_word
from l3proc.readers.cf.times import since
from l3proc.readers.containers import Dataset, Variable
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
from l3proc.samples.swath import UNLIMITED

TITLE = "Aquarius Level 2"
SIGNATURE = ("Navigation/beam_clat",)
PRIORS = {
    "white_noise": 0.21,
    "pass_noise": 0.15,
    "pass_scale_km": 500,
    "polar_factor": 2.2,
    "systematic": 0.01,
    "footprint_km": 100,
}

# The retrievals, whose group a subsetter may have put into the name. `anc_SSS` and `rim_sss` are models.
_SALINITIES = re.compile(r"(aquarius_(20)?data_)?sss(_nolc|_bias_adj|_cap|_cap_rc)?")
# The twelve flags of NASA's Level 3 mask, in each of the four flag words of a sample.
_MASKS = (0x00833000, 0x002F1038, 0x00201000, 0x00001000)
_REASONS = {
    "land": 1 << 3,
    "sea ice": 1 << 4,
    "high wind": 1 << 5,
    "navigation": 1 << 12,
    "accumulator overflow": 1 << 13,
    "pointing": 1 << 16,
    "inconsistent brightness": 1 << 17,
    "cold water": 1 << 18,
    "radio interference": 1 << 19,
    "reflected moon or galaxy": 1 << 21,
    "radio interference region": 1 << 23,
}
_RAIN = 1 << 2  # over 0.25 mm/h, in the first two words; only version 5 sets it
_GPS_EPOCH = np.datetime64("1980-01-06")
_LEAP_GPS = 1025136016  # 2012-07-01, when GPS went from 15 to 16 seconds ahead of UTC
_HALF_BLOCK_S = 0.72


def read(file: Dataset, name: str, settings: InputSettings) -> RawArrays:
    def lookup(path: str) -> np.ndarray:
        other = file.require(path)
        if other.name.endswith("zang"):  # declared from -180 to 180, though it runs from 0 to 360
            return decode_counts(other) % 360
        return decode_exactly(other).T

    def stated(path: str) -> np.ndarray | None:
        return _field(found) if standard and (found := file.find(path)) else None

    variable = file.find(f"Aquarius Data/{settings.variable or 'SSS'}") or file.require(
        settings.variable or "SSS"
    )
    standard = not settings.variable or bool(_SALINITIES.fullmatch(plain_name(variable.name).lower()))
    value, valid_range = (_field(variable).T, UNLIMITED) if standard else decoded(variable)
    lat = _field(file.require("Navigation/beam_clat"))
    if lat.ndim != 2:
        raise Unusable("beam_clat is not an array of blocks by beams")
    zang = file.find("Navigation/zang")
    stored = file.find("Aquarius Flags/radiometer_flags")
    flags, rain = _flags(stored) if stored else (None, None)
    named = part_of(name, r"_V(\d[\d.]*)")
    version = file.text("Processing Version", "Processing_Version", "processing_version") or named
    quick_look = part_of(f"{name} {file.text('Product Name')} {version}", r"(?<![a-z])(QL|NRT)(?![a-z])")
    return RawArrays(
        variable=variable.name,
        quantity=described(variable, settings.units, standard),
        value=value.T,
        valid_range=valid_range,
        lon=_field(file.require("Navigation/beam_clon")),
        lat=lat,
        time=_time(file, name),
        lookup=lookup,
        beam=np.arange(1, len(lat) + 1, dtype=np.int8)[:, None],
        direction=direction_of(_within_orbit(_field(zang)) < 180) if zang else direction_from_latitude(lat.T),
        uncertainty=stated("Aquarius Data/SSS_unc_ran"),
        systematic=stated("Aquarius Data/SSS_unc_sys"),
        rain=rain,
        flags=[flags] if flags else [],
        in_order=True,
        version=(not quick_look, *version_numbers(version), *version_numbers(named)),
        warnings=() if flags else (NO_FLAGS,),
    )


def _field(variable: Variable) -> np.ndarray:
    """As (beam, block). The fills are known, and reading attributes would cost more than the data."""
    if variable.dtype.kind != "f":
        return decode(variable).T
    values = np.ascontiguousarray(variable.raw().T)
    np.copyto(values, np.nan, where=np.abs(values) >= 999)
    return values


def _within_orbit(angle: np.ndarray) -> np.ndarray:
    return angle % 360 if ((angle < 0) | (angle >= 360)).any() else angle  # a remainder is slow


def _flags(variable: Variable) -> tuple[Flags, np.ndarray]:
    """Those that reject a sample, and where it rained."""
    words = flag_word(variable)
    if words.ndim != 3 or words.shape[2] != len(_MASKS):
        raise Unusable("radiometer_flags does not hold four words for each block and beam")
    word = words[..., 0] & _MASKS[0]
    for plane in range(1, len(_MASKS)):
        word |= words[..., plane] & _MASKS[plane]
    return Flags(word.T, _REASONS), ((words[..., 0] | words[..., 1]) & _RAIN != 0).T


def _time(file: Dataset, name: str) -> np.ndarray:
    """The middle of each block, to which its position refers."""
    if clock := file.find("Block Attributes/secGPS"):
        gps = clock.raw().astype(float, copy=False)
        return since(_GPS_EPOCH, np.where(gps > 0, gps - 15 - (gps >= _LEAP_GPS) + _HALF_BLOCK_S, np.nan))
    start = file.text("Start Time", "Start_Time")[:13] or part_of(name, r"Q(\d{13})")
    if not start or not (clock := file.find("Block Attributes/sec")):
        raise Unusable("has no times: secGPS is missing")
    began = np.datetime64(datetime.strptime(start, "%Y%j%H%M%S"))
    seconds = clock.raw().astype(float)
    time = since(began.astype("M8[D]"), np.where(seconds >= 0, seconds, np.nan))
    return np.where(time < began - np.timedelta64(12, "h"), time + np.timedelta64(1, "D"), time)
