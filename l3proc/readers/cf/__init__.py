"""Files that follow the CF conventions, and what the missions share with them.

This module has what a variable measures, and its stored numbers as physical ones: packing, fills and ranges.
"""

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from l3proc.core.errors import MAX_GRANULE_SAMPLES
from l3proc.core.quantity import SALINITY, Quantity, is_salinity, quantity
from l3proc.core.units import Units
from l3proc.readers.containers import Variable
from l3proc.readers.errors import Unusable
from l3proc.samples.swath import UNLIMITED

# Each attribute as CF spells it, and then as HDF-EOS, NASA's ocean products, JAXA and others do.
_SCALE = ("scale_factor", "ScaleFactor", "Scale_Factor", "SCALE FACTOR", "Slope")
_OFFSET = ("add_offset", "Offset", "Add_Offset", "OFFSET", "Intercept", "scale_offset")
# On floats, these may as well tell of a calibration that has been applied already.
_LOOSE_SCALE, _LOOSE_OFFSET = ("slope", "Scale", "scale"), ("intercept", "offset")
_FILLS = ("_FillValue", "missing_value", "MissingValue", "CodeMissingValue", "FillValue", "bad_value_scaled")
_HDF4_MARKS = ("calibrated_nt", "add_offset_err", "Geolocation_Pointer", "Cell_Along_Swath_Sampling")
_HDF4_FILE_MARKS = ("Slope_and_Offset_Usage", "HDFEOSVersion")

_NETCDF_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806}
_LOW_FILLS = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -32767, -32768, -99999, -999999)
_HIGH_FILLS = (99.99, 99.999, 999, 999.9, 999.99, 9999, 9999.9, 32767, 99999, 999999)
_LONGITUDE = re.compile(
    r"(?i)(.*[ _])?lon(g|gitude)?s?([ _].*)?|.* deg(rees?)?[ _]?e(ast)?"
)  # name and units
# Where a file has two: Argo's adjusted values come through the raw ones, and bottles and spare sensors yield.
_SECOND_SALINITY = re.compile(r"(?i).*(_adjusted|_stddev|_rbr_mean)|salnty|bottle_salinity")


class Decoded(NamedTuple):
    values: np.ndarray  # floats, with NaN where missing
    valid_range: tuple[float, float]  # as stated, in the values' own units


class Packing(NamedTuple):
    scale: Decimal
    offset: Decimal

    def unpack(self, stored: np.ndarray, whole: bool) -> np.ndarray:
        """Whole numbers give the nearest float to the decimal that was meant: 3 by 0.1 is exactly 0.3."""
        if self == (1, 0):
            return stored
        values = stored.astype(float) * float(self.scale) + float(self.offset)
        decimals = -min(int(number.as_tuple().exponent) for number in self)
        if whole and 0 < decimals <= 9:
            values = np.round(values, decimals)
        return np.asarray(values, stored.dtype)


def decode(
    variable: Variable, index: tuple[int | slice, ...] = (), limit: int = MAX_GRANULE_SAMPLES
) -> np.ndarray:
    """Floats, with NaN where missing."""
    return decoded(variable, index, limit).values


def decode_counts(variable: Variable) -> np.ndarray:
    """Times and counters in full precision. Their valid range is ignored, as real ones overrun it."""
    return decoded(variable, counts=True).values


def decode_exactly(variable: Variable, zero_is_value: bool = False) -> np.ndarray:
    """For rules. Integers of 64 bits, which no float can hold, stay integers, masked where missing."""
    values = decoded(variable, zero_is_value=zero_is_value).values
    if variable.dtype.kind in "iu" and variable.dtype.itemsize == 8 and _packing(variable) == (1, 0):
        return np.ma.masked_array(variable.raw(), np.isnan(values))
    return values


def decoded(
    variable: Variable,
    index: tuple[int | slice, ...] = (),
    limit: int = MAX_GRANULE_SAMPLES,
    *,
    counts: bool = False,
    zero_is_value: bool = False,
) -> Decoded:
    if variable.dtype.kind not in "iuf":
        raise Unusable(f"{variable.name} does not hold numbers")
    stored = variable.raw(index, limit)
    fills = [fill for name in _FILLS for fill in variable.numbers(name)]
    floating = stored.dtype.kind == "f"
    # Any pattern of bits is a flag word, although producers declare 0 or 1 missing, and too narrow a range.
    is_flag = not floating and ("flag" in variable.name.lower() or variable.numbers("flag_masks").size > 0)
    missing = ~(np.abs(stored) < 1e30) if floating else np.zeros(stored.shape, bool)
    for fill in fills or [_NETCDF_FILLS.get(stored.dtype.str[1:], np.nan)]:
        if not (is_flag and fill in (0, 1)) and not (zero_is_value and fill == 0):
            missing |= stored == (stored.dtype.type(fill) if floating else fill)
    if stored.dtype.kind == "i" and variable.text("_Unsigned").lower() == "true":
        stored = stored.view(f"u{stored.itemsize}")

    values = np.asarray(stored, np.float32 if stored.dtype == np.float32 and not counts else float)
    np.copyto(values, np.nan, where=missing)
    if is_flag:
        return Decoded(values, UNLIMITED)
    # 99 degrees west is no fill, and what lies beyond any longitude is dropped later.
    if (floating or not fills) and not _LONGITUDE.fullmatch(f"{variable.name} {variable.text('units')}"):
        values = without_fills(values, high=not counts)
    packing = _packing(variable)
    values = packing.unpack(values, whole=not floating)
    if counts:
        return Decoded(values, UNLIMITED)
    low, high = _valid_range(variable, stored.dtype, packing, values)
    if (low, high) != UNLIMITED:
        values[(values < low) | (values > high)] = np.nan
    return Decoded(values, (low, high))


def undeclared_fills(values: np.ndarray, high: bool = True) -> np.ndarray:
    """Where values are customary fills, such as -999, that lie far outside all the others."""
    fills = np.array(_LOW_FILLS + _HIGH_FILLS if high else _LOW_FILLS, values.dtype)
    if not any(extreme.reduce(values, None, initial=0) in fills for extreme in (np.fmin, np.fmax)):
        return np.zeros(values.shape, bool)
    suspect = np.isin(values, fills)
    others = values[~suspect & np.isfinite(values)]
    return suspect & ((values < 1.5 * others.min(initial=0)) | (values > 1.5 * others.max(initial=0)))


def without_fills(values: np.ndarray, high: bool = True) -> np.ndarray:
    """With NaN for the undeclared fills; the same array if there are none."""
    fills = undeclared_fills(values, high)
    return np.where(fills, np.nan, values) if fills.any() else values


def flag_word(variable: Variable) -> np.ndarray:
    """Flags as unsigned integers, unmasked. Those that a subsetter turned into NaN have every bit set."""
    stored = variable.raw(limit=4 * MAX_GRANULE_SAMPLES)
    if stored.dtype.kind == "f":
        stored = np.where(np.isfinite(stored), stored, -1).astype(np.int64)
    return stored.astype(np.uint32, copy=False)


def _packing(variable: Variable) -> Packing:
    whole = variable.dtype.kind != "f"
    scales = variable.numbers(*_SCALE, *_LOOSE_SCALE * whole)
    offsets = variable.numbers(*_OFFSET, *_LOOSE_OFFSET * whole)
    scale = _as_written(scales[0]) if scales.size else Decimal(1)
    offset = _as_written(offsets[0]) if offsets.size else Decimal(0)
    if not (scale.is_finite() and offset.is_finite() and (scale or offset)):
        raise Unusable(f"{variable.name} cannot be unpacked: its scale is {scale} and its offset {offset}")
    if scales.size and variable.text("Scaling").lower().startswith("log"):
        raise Unusable(f"{variable.name} cannot be unpacked: its Scaling is logarithmic")
    # MODIS and other products born in HDF4 subtract the offset first, so theirs is a whole number of counts.
    in_counts = offset and offset == offset.to_integral_value() and variable.numbers("add_offset").size
    if in_counts and (variable.text(*_HDF4_MARKS) or variable.file.text(*_HDF4_FILE_MARKS)):
        return Packing(scale, -scale * offset)
    return Packing(scale, offset)


def _valid_range(
    variable: Variable, dtype: np.dtype, packing: Packing, values: np.ndarray
) -> tuple[float, float]:
    both = variable.numbers("valid_range", "ValidRange")
    limits = (
        list(both[:, None])
        if both.size == 2
        else [variable.numbers(f"valid_{end}") for end in ("min", "max")]
    )
    if dtype.kind == "u":
        limits = [
            x.astype(dtype) if x.dtype.kind == "i" and x.itemsize == dtype.itemsize else x for x in limits
        ]
    stated = np.array([x[0] if x.size else end for x, end in zip(limits, UNLIMITED, strict=True)], float)
    if not stated[0] < stated[1]:  # Aquarius writes 0 and 0
        return UNLIMITED
    options = [np.sort(packing.unpack(stated.astype(values.dtype), whole=dtype.kind != "f"))]
    # The range is in stored units, but some producers give a packed variable's in floats, unpacked.
    if dtype.kind != "f" and all(x.dtype.kind == "f" for x in limits if x.size):
        options.append(np.array([float(_as_written(end)) for end in stated]))
        options.sort(key=lambda ends: np.count_nonzero((values < ends[0]) | (values > ends[1])))
    return float(options[0][0]), float(options[0][1])


def _as_written(number: np.number) -> Decimal:
    """A 32-bit 0.01 means 0.01, not 0.009999999776, even after it was copied into 64 bits."""
    short = Decimal(str(np.float32(number))).normalize()
    widened = np.float32(number) == number and len(short.as_tuple().digits) <= 6
    return short if widened else Decimal(str(number)).normalize()


def described(variable: Variable, units: str | None, salinity: bool) -> Quantity:
    if salinity:
        return SALINITY
    texts = (
        units or variable.text("units", "Units"),
        variable.text("long_name"),
        variable.text("standard_name"),
    )
    return quantity(variable.name, *texts)


class Labelled(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def text(self) -> Callable[[str], str]: ...


Field = TypeVar("Field", bound=Labelled)


def salinities(variables: Sequence[Field], like: Quantity | None = None) -> list[Field]:
    """The likeliest salinities, or others `like` a quantity: by both name and standard name, or by either."""

    def merit(variable: Field) -> tuple[int, bool]:
        name, standard_name = variable.name, variable.text("standard_name")
        if like and not like.is_salinity:
            return (name.lower() == like.name.lower()) + 2 * (standard_name == like.standard_name), True
        marks = is_salinity(name) + 2 * is_salinity("", standard_name)
        return marks, not _SECOND_SALINITY.fullmatch(name)

    merits = list(map(merit, variables))
    return [each for each, merit in zip(variables, merits, strict=True) if merit == max(merits) and merit[0]]


def conversion(variable: str, theirs: Quantity, ours: Quantity, named: bool) -> tuple[float, float]:
    """The scale and offset that put a reference's values in our units. Another quantity is refused.

    A variable that the user has `named` is taken for salinity unless its units say otherwise.
    """
    units = Units.parse(theirs.units)
    if ours.is_salinity != theirs.is_salinity:
        could_be = not theirs.units or not units.known or units.size_in("1") is not None
        is_meant = named or theirs.name == "value" or (theirs.units or "").lower().startswith(("psu", "pss"))
        if not (ours.is_salinity and could_be and is_meant):
            stated = "psu" if theirs.is_salinity else theirs.units
            fault = f"it is in {stated}" if named else "set input.variable"
            raise Unusable(f"gave {variable} where {ours.name} is needed: {fault}")
    if ours.is_salinity or not (ours.units and theirs.units):
        return 1.0, 0.0
    if not (found := units.conversion_to(Units.parse(ours.units))):
        raise Unusable(f"{variable} is in {theirs.units}, and {ours.name} is in {ours.units}")
    is_difference = re.search(r"(?i)anom|diff", f"{ours.name} {ours.long_name}")  # 1 K is then 1 degC
    return found[0], 0.0 if is_difference else found[1]
