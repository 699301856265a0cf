"""What floats, ships and moorings give beside a value: its depth, flags, adjusted twin and platform.

Tables and netCDF files are judged alike, through `Companion`.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from l3proc.core.quantity import is_salinity, plain_name
from l3proc.core.units import Units
from l3proc.readers.errors import Unusable
from l3proc.readers.screening import Flags

SURFACE_M = 10.0  # and as many dbar
_BELOW_ALL_M = np.float32(2e4)  # deeper than any sea, to rank unknown depths and bad values last
_AIR_HPA = (850, 1100)
_DEPTH = re.compile(
    r"((sea_?water|ctd|sample|sensor|instrument|nominal|obs)_?)?(depth|deph|press?(ure)?|prs)"
    r"(_(m|db|dbar|rel|water|corrected|adjusted))?"
)
_OTHER_DEPTH = re.compile(
    r"bot(?!tle)|btm|floor|bathy|water_depth|layer|mixed|secchi|max|min|err|std|park|dpres"
)

FLAG = r"(qc|qf|qc_flag|qc_agg|quality(_flag|_control|_code)?|flag(_w)?)"
TAO_FLAG = re.compile(r"(?i)q[a-z]+_5\d\d\d")
_PLACE = "position|location|time|juld|lat|latitude|lon|longitude"
# What the codes 0 to 9 mean where a file does not say. Argo's table 2 also serves OceanSITES and QARTOD.
_ARGO = "unchecked good good bad bad changed unused nominal estimated missing"
_WOCE = "unchecked uncalibrated good questionable bad missing good despiked unused missing"
_TAO = "missing good good good questionable bad"
# How the meanings of codes are worded.
_GOOD = re.compile(r"\b(good|pass(ed)?|accept(ed|able)?|highest|best|ok|valid)\b")
_ALSO_GOOD = re.compile(r"default|standard|adjusted|replicate|pressure interval|not evaluated")
_GOOD_PLACE = re.compile(r"nominal|interpolated|estimated|changed")
_BAD = re.compile(r"\b(bad|fail(ed)?|suspect|questionable|missing|not? (good|ok|valid|accept\w*))\b")
_UNCHECKED = re.compile(r"^$|unchecked|unknown|no (qc|quality|flag)|not (performed|applied)")

# Best first. A plain `id` or `station` is left out, since it often numbers the rows or the casts.
_PLATFORMS = (
    r"(wmo_)?(platform|wmo|float)(_?(number|num|no|id|code|name|wmo))?",
    r"(ship|vessel|buoy|mooring|drifter|glider)(_?(number|num|no|id|code|name))?|call_?sign",
    r"expocode|(cruise|trajectory)(_?(number|id|name))?",
)
_BLANKS = ("nan", "na", "n/a", "<na>", "null", "none", "unknown", "-", "-127", "-128", "127", "-999", "-9999")


class Companion(NamedTuple):
    """A variable or a column. It is read only if needed, in a shape that broadcasts against the values."""

    name: str
    text: Callable[[str], str]  # an attribute, or an empty text
    numbers: Callable[[], np.ndarray]
    codes: Callable[[], np.ndarray]  # numbers, letters or words, as stored

    @property
    def key(self) -> str:
        return plain_name(self.name).lower()

    @property
    def units(self) -> Units:
        stated = Units.parse(self.text("units"))
        return stated if stated.known else Units.parse(stated.plain.lower())  # as WOCE's DBAR


def is_companion(other: Companion, main: Companion) -> bool:
    """Whether it may be the depth, a flag or the adjusted twin of the values."""
    flags = _flags_of(main, [other], ["", f"{main.key}_adjusted", _DEPTH.pattern, _PLACE])
    return other.key != main.key and bool(
        flags or other.key == f"{main.key}_adjusted" or _depth_rank(other, True)
    )


def surface_values(
    main: Companion,
    others: Sequence[Companion],
    where: Sequence[np.ndarray],
    adjust: bool,
    warnings: list[str],
) -> tuple[np.ndarray, list[Flags], bool]:
    """The values, the tests that keep each profile's shallowest good one, and whether a depth was found.

    A profile is all that shares a longitude, latitude and time, which `where` holds. If the levels have an
    axis of their own, each profile gives one value, good or not, and the rest are NaN.
    """
    salinity = is_salinity(main.name, main.text("standard_name")) or main.text("units").lower() == "psu"
    by_key = {other.key: other for other in others}
    twins = {f"{key}_adjusted" for key in by_key}
    depths = [each for each in others if _depth_rank(each, salinity) and each.key not in twins]
    profile = _profiles(*where) if depths or f"{main.key}_adjusted" in by_key else np.zeros((), int)

    def in_profile(reduce: np.ufunc, values: np.ndarray, start: float) -> np.ndarray:
        own, values = np.broadcast_arrays(profile, values)
        reduced = np.full(profile.max(initial=0) + 1, start, values.dtype)
        reduce.at(reduced, own.ravel(), values.ravel())
        return reduced[profile]

    def checked(subject: Companion, is_place: bool) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Its values, adjusted in the profiles that have been, and where they fail, by reason."""
        values, flags = subject.numbers(), _flags_of(subject, others, [""] if subject is main else [])
        bad = {f"bad {flag.name}": _fails(flag, np.isfinite(values), is_place, warnings) for flag in flags}
        if not ((adjust or is_place) and (twin := by_key.get(f"{subject.key}_adjusted"))):
            return values, bad
        better, its_bad = checked(twin, is_place)
        # A profile that was examined and found bad has adjusted flags but no adjusted values.
        examined = in_profile(np.logical_or, _any([np.isfinite(better), *its_bad.values()]), False)
        if its_bad:  # or else the raw values' flags are all there is
            bad = {why: at & ~examined for why, at in bad.items()}
        its_bad[f"no {twin.name}"] = np.isnan(better) & np.isfinite(values)
        bad |= {why: at & examined for why, at in its_bad.items()}
        return np.where(examined & np.isfinite(better), better, values), bad

    value, bad = checked(main, False)
    for flag in (each for each in others if re.fullmatch(_flag_names(_PLACE), each.key)):
        bad[f"bad {flag.name}"] = _fails(flag, np.isfinite(value), True, warnings)
    depth, deep = np.array(np.nan, np.float32), {}
    for each in sorted(depths, key=lambda each: -_depth_rank(each, salinity)):  # each fills the others' gaps
        try:
            numbers, its_bad = checked(each, True)
            metres = _in_metres(each, numbers, salinity)
        except Unusable as cause:
            warnings.append(f"{each.name} was not used: {cause}")
            continue
        if not np.isnan(metres).all():
            deep[f"{each.name} below the top 10 m"] = np.isnan(depth) & (metres > SURFACE_M)
            bad |= {why: at & np.isnan(depth) for why, at in its_bad.items()}
            depth = np.where(np.isnan(depth), metres, depth)
    if deep:
        # A ship's intake needs no depth, but one level among several may lie anywhere.
        bad["no depth in a profile"] = np.isnan(depth) & (in_profile(np.add, 1 * np.isfinite(value), 0) > 1)
        bad = deep | bad
        rank = np.fmin(depth, _BELOW_ALL_M) + 2 * _BELOW_ALL_M * _any(list(bad.values()))
        rank = np.where(np.isfinite(value), rank, np.inf)
        deeper = rank > in_profile(np.minimum, rank, np.inf)
        if value.size > profile.size:
            value = np.where(deeper, np.nan, value)
        bad["not the shallowest of its profile"] = deeper
    return value, [Flags(at, {why: 1}) for why, at in bad.items()], bool(deep)


def platform_names(others: Sequence[Companion], otherwise: str = "") -> np.ndarray:
    """The float or ship of each value, or of all. An empty name is none."""
    for names in _PLATFORMS:
        for other in (other for other in others if re.fullmatch(names, other.key)):
            labels, index = _labelled(other.codes())
            if any(labels):
                return np.array(labels)[index]
    return np.array(_label(otherwise))


def _any(masks: Sequence[np.ndarray]) -> np.ndarray:
    return np.any(np.broadcast_arrays(*masks), axis=0)


def _profiles(lon: np.ndarray, lat: np.ndarray, time: np.ndarray) -> np.ndarray:
    """A number for each distinct place and time."""
    keys = np.broadcast_arrays(lon, lat, time.view(np.int64))
    order = np.lexsort([key.ravel() for key in keys])
    ordered = (key.ravel()[order] for key in keys)
    profile = np.zeros(order.size, np.intp)
    profile[order[1:]] = np.cumsum(_any([key[1:] != key[:-1] for key in ordered]))
    return profile.reshape(keys[0].shape)


def _depth_rank(other: Companion, salinity: bool) -> int:
    """How far it is trusted to say how deep the values lie, or 0.

    From 4 down: a depth marked as such, a pressure, a mere `depth`, which may be the floor's, a nominal one.
    """
    key, standard_name, units = other.key, other.text("standard_name"), other.units
    is_vertical = other.text("axis").upper() == "Z" or key == "z"
    is_pressure = re.fullmatch(r"sea_water_pressure\w*", standard_name) or units.size_in("dbar") == 1
    is_depth = standard_name == "depth" or (is_vertical and (salinity or other.text("positive") == "down"))
    is_named = _DEPTH.fullmatch(key) or ("depth" in key and units.size_in("m"))
    is_other = _OTHER_DEPTH.search(key.replace("nominal", "")) or re.search("floor|^air", standard_name)
    if re.search(rf"_{FLAG}$", key) or units.size_in("hPa") == 1 or (is_other and standard_name != "depth"):
        return 0
    if not (is_depth or is_pressure or is_named):
        return 0
    return 1 if "nominal" in key else 4 if is_depth else 3 if is_pressure or "pr" in key else 2


def _in_metres(depth: Companion, numbers: np.ndarray, salinity: bool) -> np.ndarray:
    """NaN for what proves to be the air's pressure."""
    units, known = depth.units, numbers[np.isfinite(numbers)]
    if "pres" in depth.key and not units.plain and ((known > _AIR_HPA[0]) & (known < _AIR_HPA[1])).all():
        return np.array(np.nan)
    metres = np.abs(numbers).astype(np.float32) * np.float32(units.size_in("m") or units.size_in("dbar") or 1)
    if known.size and not (salinity or (metres <= SURFACE_M).any()):
        raise Unusable("no sample is in the top 10 m")  # it may well be the depth of the sea floor
    return metres


def _flag_names(subjects: str) -> str:
    qartod = rf"qartod_({subjects})_\w+|({subjects})_qartod\w*"
    return rf"(profile_)?({subjects})_?{FLAG}|{FLAG}_({subjects})|{qartod}"


def _flags_of(subject: Companion, others: Sequence[Companion], more: Sequence[str]) -> list[Companion]:
    """Those that it lists as ancillary, and those named after it or after `more`; "" finds a bare `qc`."""
    listed = re.split(r"[\s,]+", subject.text("ancillary_variables"))
    names = _flag_names("|".join([subject.key, subject.key.removesuffix("_corrected"), *more]))
    if epic := re.fullmatch(r"([a-z]+)_(\d{1,3})", subject.key):  # TAO's S_41 has QS_5041
        names += f"|q{epic[1]}_{5000 + int(epic[2])}"

    def is_flag(other: Companion) -> bool:
        about = f"{other.key} {other.text('standard_name')}"
        is_marked = other.text("flag_meanings") or re.search(rf"[_ ]{FLAG}\b", about)
        return bool(is_marked) and not re.search(r"_dm\b|mode|source", about)

    return [
        each for each in others if re.fullmatch(names, each.key) or (each.name in listed and is_flag(each))
    ]


def _fails(flag: Companion, present: np.ndarray, is_place: bool, warnings: list[str]) -> np.ndarray:
    """Where the flag rejects. One that cannot be understood rejects nothing, with a warning."""
    try:
        stored = flag.codes()
        codes, index = _labelled(stored)
        meanings = _meanings(flag, codes)
    except Unusable as cause:
        warnings.append(f"{flag.name} was not used: {cause}")
        return np.array(False)

    def said(pattern: re.Pattern[str]) -> np.ndarray:
        return np.array([bool(pattern.search(meaning)) for meaning in meanings], bool)

    good = (said(_GOOD) | said(_ALSO_GOOD) | (said(_GOOD_PLACE) & is_place)) & ~said(_BAD)
    index, present = np.broadcast_arrays(index, present)
    used = np.bincount(index[present], minlength=len(codes)) > 0
    unchecked, is_zero = said(_UNCHECKED), np.isin(codes, ["0"]) & used
    # An unchecked value will do where nothing has been checked. So will QARTOD's 2, whatever it is called.
    kept = good | (unchecked & (is_place or not (good & used).any() or np.isin(codes, ["2"])))
    is_bare = stored.dtype.kind in "iuf" and not (flag.text("flag_meanings") or flag.text("conventions"))
    if is_bare and (is_zero & unchecked & ~kept).any():  # many producers write 0 for good
        warnings.append(f"{flag.name} 0, 1 and 2 were all taken for good: screening.rules can choose")
        kept |= is_zero
    return ~kept[index] & (present | ~(unchecked | said(re.compile("missing")))[index])


def _meanings(flag: Companion, codes: list[str]) -> list[str]:
    """Each code in words: as the file states, or by the scale that the flag's name shows, or as it stands."""

    def in_words(meaning: str) -> str:
        return plain_name(meaning).lower().replace("_", " ")

    listed = [
        _label(re.sub(r"(?<=\d)b$", "", code)) for code in re.findall(r"[^\s,]+", flag.text("flag_values"))
    ]
    stated = [in_words(meaning) for meaning in re.findall(r"[^\s,]+", flag.text("flag_meanings"))]
    blanks = dict.fromkeys(["", _label(flag.text("_FillValue"))], "")
    if stated and len(listed) == len(stated):
        scale = blanks | dict(zip(listed, stated, strict=True))
        scale |= {code: "" for code in blanks if "missing" in scale[code]}  # a test that was never run
        if any(map(_GOOD.search, stated)):
            return [scale.get(code, "bad") for code in codes]
    elif not flag.text("flag_masks"):
        usual = _WOCE if flag.key.endswith("_w") else _TAO if TAO_FLAG.fullmatch(flag.key) else _ARGO
        scale = dict(zip("0123456789", usual.split(), strict=False))
        if flag.key in ("flag", "quality"):  # whose numbers might mean anything
            scale = {}
        elif flag.key.startswith("profile_"):  # Argo grades whole profiles, but flags their levels too
            scale |= dict.fromkeys("ABCDEF", "unchecked")
        scale |= {"-9": "missing", "99": ""} | blanks
        meanings = [scale.get(code, in_words(code)) for code in codes]
        words = [meaning for code, meaning in zip(codes, meanings, strict=True) if code not in scale]
        if all(_GOOD.search(word) or _BAD.search(word) or _ALSO_GOOD.search(word) for word in words):
            return meanings
    raise Unusable("its codes are on no known scale; screening.rules can test numbers")


def _labelled(stored: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The distinct codes or names as tidy text, and each element's place among them."""
    if stored.dtype.kind == "O":
        stored = np.array(list(map(_label, stored.ravel())), str).reshape(stored.shape)
    distinct, index = np.unique(stored, return_inverse=True)
    return list(map(_label, distinct.tolist())), index.reshape(stored.shape)


def _label(code: object) -> str:
    text = code.decode(errors="replace") if isinstance(code, bytes) else str(code)
    # pandas saves bytes as b'1', and whole numbers as 1.0.
    text = re.sub(r"^b'(.*)'$", r"\1", text).strip("\0 ").removesuffix(".0")
    return "" if text.lower() in _BLANKS else text
