"""SMAP Level 2C from Remote Sensing Systems: one orbit on a fixed grid, as (y, x, look) arrays."""

import numpy as np

from l3proc.readers.cf import decode, decode_counts, decode_exactly, decoded, described, flag_word
from l3proc.readers.cf.times import from_units
from l3proc.readers.containers import Dataset, Variable
from l3proc.readers.granule import NO_FLAGS, RawArrays, direction_of, part_of, version_numbers
from l3proc.readers.screening import Flags
from l3proc.readers.settings import InputSettings
from l3proc.samples.passes import UNKNOWN_DIRECTION

TITLE = "SMAP Level 2C from Remote Sensing Systems"
SIGNATURE = ("cellat",)
PRIORS = {
    "white_noise": 0.4,
    "pass_noise": 0.5,
    "pass_scale_km": 150,
    "polar_factor": 2.2,
    "systematic": 0.1,
    "footprint_km": 70,
}

# What RSS leaves out of its own monthly maps.
_REASONS = {
    "no retrieval": 1 << 0 | 1 << 1 | 1 << 4,
    "land": 1 << 2,
    "sea ice": 1 << 3 | 1 << 16,
    "sun glint": 1 << 5,
    "moon glint": 1 << 6,
    "reflected galaxy": 1 << 7,
    "inconsistent brightness": 1 << 10,
}
_MODERATE_ICE, _LIGHT_ICE = 1 << 9, 1 << 14
_RAIN = 1 << 15  # over 0.1 mm/h
_MAX_WIND = 20.0
_RANDOM_COMPONENTS = 6  # of nine; land, ice and systematic wind errors do not average down


def read(file: Dataset, name: str, settings: InputSettings) -> RawArrays:
    def lookup(path: str) -> np.ndarray:
        return by_look(decode_exactly(file.require(path)))

    def by_look(values: np.ndarray) -> np.ndarray:
        return values[..., None] if values.ndim == lat.ndim - 1 else values  # shared by the looks

    lat = decode(file.require("cellat"))
    variable = file.require(settings.variable or "sss_smap")
    clock = file.require("time")
    seconds = decode_counts(clock)
    seconds[seconds == 0] = np.nan
    random, systematic = _errors(file, variable)
    value, valid_range = decoded(variable)
    named = part_of(name, r"_V(\d[\d.]*)")
    version = version_numbers(file.text("version", "product_version") or named)
    described_as = f"{name} {file.text('title')} {file.text('id')} {file.text('version')}".upper()
    final = "NRT" not in described_as and "REAL" not in described_as

    flags = []
    word = flag_word(stored) if (stored := file.get("iqc_flag")) else None
    if word is not None:
        ice = 0 if variable.name == "sss_smap_40km" else _MODERATE_ICE
        if not final and version[0] <= 5:  # these have no correction for ice
            ice = _MODERATE_ICE | _LIGHT_ICE
        reasons = _REASONS | {"sea ice": _REASONS["sea ice"] | ice}
        flags.append(Flags(word & sum(reasons.values()), reasons))
    if file.get("winspd"):
        flags.append(Flags(lookup("winspd") > _MAX_WIND, {"high wind": 1}))
    for needed in (random, lookup("sss_ref") if file.get("sss_ref") else None):
        if needed is not None and not np.isnan(needed).all():
            flags.append(Flags(np.isnan(needed), {"no uncertainty or reference": 1}))

    return RawArrays(
        variable=variable.name,
        quantity=described(variable, settings.units, variable.name in ("sss_smap", "sss_smap_40km")),
        value=by_look(value),
        valid_range=valid_range,
        lon=lookup("cellon"),
        lat=lat,
        time=from_units(seconds, clock.text("units") or "seconds since 2000-01-01"),
        lookup=lookup,
        beam=np.arange(1, lat.shape[2] + 1, dtype=np.int8) if lat.ndim == 3 else 1,
        direction=direction_of(lookup("zang") < 180) if file.get("zang") else UNKNOWN_DIRECTION,
        uncertainty=random,
        systematic=systematic,
        rain=None if word is None else word & _RAIN != 0,
        flags=flags,
        wide=True,
        orbit=file.text("orbit_number").lstrip("0"),
        version=(final, *version, *version_numbers(named)),
        warnings=() if stored else (NO_FLAGS,),
    )


def _errors(file: Dataset, variable: Variable) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The random and systematic errors; without the components, the total counts as random."""
    total, parts = file.get(f"{variable.name}_unc"), file.get(f"{variable.name}_unc_comp")
    if not total:
        return None, None
    whole = decode(total)
    if not parts or parts.shape != (9, *total.shape):
        return whole, None
    fixed = sum(np.nan_to_num(decode(parts, (part,))) ** 2 for part in range(_RANDOM_COMPONENTS, 9))
    rest = whole**2 - fixed
    return np.where(rest > 0, np.sqrt(rest), whole), np.sqrt(fixed)
