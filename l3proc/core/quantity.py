"""What was measured, and what follows from its name and units."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

from l3proc.core.units import Units

_SALINITY_NAME = re.compile(
    r"(sea_?)?(surface_?|water_?)?(practical_?)?(sss|p?sal|salt|salinity|salinit[ea]t?|salinidade?)"
    r"(_?(psu|pss|pss_?78|mean|adjusted))?|s_an|s_mn|sos?|smap_sss|sss_smap"
    # EN4, WOCE, TAO, Saildrone, GOSUD and NEMO
    r"|psal_corrected|ctd_?sal(inity)?|salnty|s_41|sal_(sbe37|rbr)_mean|ssps|vosaline|sosaline"
)
_SALINITY_STANDARD_NAME = re.compile(r"sea_(surface|water)_(practical_)?salinity")
_COORDINATES = ("lon", "lat", "time", "crs", "sss")

# Each is sought among the words of a name.
_DIRECTION = re.compile(r"\b(\w*direction|(w|wind|wave|cur+(ent)?)?dir|heading|azimuth|bearing|course)\b")
_SHORT_DIRECTION = re.compile(r"\b(m?wd|cog|azi?|hdg|orientation)\b")
_SPREAD = re.compile(r"\b(err(or)?|unc(ertainty)?|std|sd|rms|sigma|spread|variance|flag|qc|count)\b")
_MAGNITUDE = re.compile(
    r"\b(\w*speed|w?spd|ws|gust|swh|hs|vhm0|wvht|wave ?height|significant height|wave (\w+ )?period"
    r"|sss|salinity|concentration|chla?|chlor|chlorophyll|thickness|precip\w*|rain\w*|area fraction"
    r"|moisture|humidity)\b"
)
_SIGNED = re.compile(
    r"\b(anom\w*|diff\w*|bias|change|tendency|trend|delta|minus|residual|correction|corr|cor|log\d*|ln"
    r"|gradient|flux|[uvxy]|(east|north|up|down)ward|zonal|meridional|radial|vertical|component|optical)\b"
)


@dataclass(frozen=True)
class Quantity:
    """What was measured. `name` is safe as a netCDF variable name."""

    name: str
    units: str | None
    long_name: str
    standard_name: str | None = None

    def attributes(self, long_name: str = "{}", units: str = "{}") -> dict[str, str]:
        """The CF attributes of itself, or of something made from it, where `{}` stands for its own."""
        attributes = {"long_name": long_name.format(self.long_name)}
        if "{}" not in units or self.units:
            compound = units != "{}" and not (self.units or "").isalpha()
            attributes["units"] = units.format(f"({self.units})" if compound else self.units)
        if self.standard_name and long_name == "{}":
            attributes["standard_name"] = self.standard_name
        return attributes

    @property
    def is_salinity(self) -> bool:
        return self.name == "sss"

    @property
    def is_direction(self) -> bool:
        """Whether it is an angle around a circle, on which 350 and 10 degrees lie close together."""
        units = Units.parse(self.units)
        standard, own = _words(self.standard_name or ""), _words(f"{self.name} {self.long_name}")
        if _SPREAD.search(f"{standard} {_words(self.name)}"):
            return False
        if not self.units:
            return bool(_DIRECTION.search(f"{standard} {_words(self.name)}"))
        if units.size_in("degree") is None:
            return not units.known and bool(_DIRECTION.search(standard))
        named = _DIRECTION.search(f"{standard} {own}") or _SHORT_DIRECTION.search(f"{standard} {own}")
        return bool(named) or units.plain.endswith(("_true", "_T"))

    @property
    def is_never_negative(self) -> bool:
        """Whether its name or standard name is that of a magnitude, such as a speed or a wave height."""
        words = _words(f"{self.name} {self.standard_name or ''}")
        in_decibels = "db" in (self.units or "").lower()
        return bool(_MAGNITUDE.search(words)) and not _SIGNED.search(words) and not in_decibels


SALINITY = Quantity("sss", "1e-3", "sea surface salinity", "sea_surface_salinity")


def plain_name(name: str) -> str:
    """Letters, digits and single underscores."""
    letters = "".join(
        letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter)
    )
    return re.sub(r"[^A-Za-z0-9]+", "_", letters).strip("_")


def is_salinity(name: str, standard_name: str = "") -> bool:
    return bool(
        _SALINITY_STANDARD_NAME.fullmatch(standard_name) or _SALINITY_NAME.fullmatch(plain_name(name).lower())
    )


def quantity(name: str, units: str = "", long_name: str = "", standard_name: str = "") -> Quantity:
    """Anything but the salinity, under a name that is safe in a product and in a file name."""
    safe = plain_name(name)[:64]
    if not safe[:1].isalpha() or safe in _COORDINATES:
        safe = f"value_{safe}".rstrip("_")
    standard = standard_name if re.fullmatch(r"[a-z]\w*", standard_name) else None
    return Quantity(safe, units or None, long_name or name, standard)


def quantity_of(values: Any, name: str | None = None, units: str | None = None) -> Quantity | None:
    """What a caller's values are, as given or by a DataArray's or Series's labels; None if nothing says."""
    attributes = getattr(values, "attrs", {})
    own_units, long_name, standard_name = (
        str(attributes.get(key, "")) for key in ("units", "long_name", "standard_name")
    )
    if name:
        long_name = standard_name = ""
    elif isinstance(own := getattr(values, "name", None), str):
        name = own
    if not (name or units or own_units or long_name):
        return None
    if is_salinity(name or "", standard_name):
        return SALINITY
    return quantity(name or "value", units or own_units, long_name, standard_name)


def _words(name: str) -> str:
    """`windSpeed_10m` as `wind speed 10m`."""
    return plain_name(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).lower().replace("_", " ")
