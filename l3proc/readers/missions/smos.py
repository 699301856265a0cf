"""SMOS Level 2 ocean salinity (MIR_OSUDP2) in netCDF: half an orbit, as a list of grid points."""

import re

import numpy as np

from l3proc.readers.cf import decode, decode_counts, decode_exactly, decoded, described, flag_word
from l3proc.readers.cf.times import decode_time, has_epoch, since
from l3proc.readers.containers import Dataset, Variable
from l3proc.readers.errors import Unusable
from l3proc.readers.granule import NO_FLAGS, RawArrays, part_of, version_numbers
from l3proc.readers.screening import Flags
from l3proc.readers.settings import InputSettings
from l3proc.samples.passes import ASCENDING, DESCENDING, UNKNOWN_DIRECTION

TITLE = "SMOS Level 2 from ESA"
SIGNATURE = ("Mean_acq_time",)
PRIORS = {
    "white_noise": 0.4,
    "pass_noise": 0.7,
    "pass_scale_km": 200,
    "polar_factor": 3.0,
    "systematic": 0.2,
    "footprint_km": 43,
}

_SALINITIES = ("SSS_corr", "SSS_uncorr", "SSS1", "SSS2", "SSS3")
_REASONS = {"poor geophysical conditions": 1 << 24, "poor retrieval": 1 << 25}  # ESA's summary flags
_RAIN = 1 << 6  # of the science flags
# The variables of a whole file that a subset may do without.
_OPTIONAL = re.compile(
    r"A_card|Coast_distance|Equiv_ftprt_diam|SST|WS|WS_corr|X_swath"
    r"|(Control_Flags|Dg|Science_Flags|Sigma|SSS|Tb)_\w+"
)
_EPOCH = np.datetime64("2000-01-01")
_STRIP_EDGES_KM = np.arange(-500, 501, 200)  # seven strips, so that both directions' groups number under 16


def read(file: Dataset, name: str, settings: InputSettings) -> RawArrays:
    lon, lat = file.find("Longitude"), file.find("Latitude")
    if not lon or not lat:
        raise Unusable("a SMOS granule with no positions: Latitude and Longitude were left out of it")
    if settings.variable:
        variable = file.require(settings.variable)
    else:  # before processor 662 the retrievals were numbered
        variable = file.get("SSS_corr") or file.get("SSS1") or file.require("SSS_corr")
    retrieval = variable.name.removeprefix("SSS").lstrip("_")
    flags = file.get(f"Control_Flags_{retrieval}") or file.get("Control_Flags_corr")
    science = file.get(f"Science_Flags_{retrieval}") or file.get("Science_Flags_corr")
    sigma = file.get(f"Sigma_{variable.name}")
    value, valid_range = decoded(variable, zero_is_value=_counts_from_zero(variable))

    def lookup(path: str) -> np.ndarray:
        other = file.require(path)
        return decode_exactly(other, zero_is_value=_counts_from_zero(other))

    attributes = file.attribute_names()

    def header(ending: str) -> str:  # copies differ in the prefixes
        return file.text(*(attribute for attribute in attributes if attribute.endswith(ending)))

    heading = header("Ascending_Flag")[:1].upper()
    named = version_numbers(part_of(name, r"T\d{6}_(\d{3}_\d{3})_"), 2)
    stated = version_numbers(
        f"{header('Creator_Version') or named[0]} {header('File_Version') or named[1]}", 2
    )
    reprocessed = "REP" in (header("File_Class") or name[:7])
    return RawArrays(
        variable=variable.name,
        quantity=described(variable, settings.units, variable.name in _SALINITIES),
        value=value,
        valid_range=valid_range,
        lon=decode(lon),
        lat=decode(lat),
        time=_time(file.require("Mean_acq_time"), settings.time_units),
        lookup=lookup,
        lacks=lambda path: bool(_OPTIONAL.fullmatch(path)) and not file.find(path),
        beam=_strips(file.get("X_swath")),
        direction={"A": ASCENDING, "D": DESCENDING}.get(heading, UNKNOWN_DIRECTION),
        uncertainty=decode(sigma) if sigma else None,
        rain=flag_word(science) & _RAIN != 0 if science else None,
        flags=[Flags(flag_word(flags) & sum(_REASONS.values()), _REASONS)] if flags else [],
        wide=True,
        orbit=heading,
        version=(stated[0], reprocessed, stated[1], *named),
        warnings=() if flags else (NO_FLAGS,),
    )


def _strips(across: Variable | None) -> np.ndarray | int:
    """Strips serve as beams, since the bias varies across the swath. `X_swath` says m, but is in km."""
    if not across:
        return 1
    return (np.digitize(np.nan_to_num(decode(across)), _STRIP_EDGES_KM) + 1).astype(np.int8)


def _counts_from_zero(variable: Variable) -> bool:
    """ESA declares 0 missing in its counters and distances, where it is the commonest value."""
    return variable.name.startswith(("Dg_", "Coast_distance"))


def _time(clock: Variable, time_units: str | None) -> np.ndarray:
    units = clock.text("units")
    if units.lower() in ("", "dd", "d", "day", "days"):
        return since(_EPOCH, decode_counts(clock), 86_400_000)
    return decode_time(clock, None if has_epoch(units) else time_units)
