"""What a variable or column measures."""

import re
import unicodedata

from l3proc.core.swath import SALINITY, Quantity
from l3proc.readers.dataset import Variable

_SALINITY_NAME = re.compile(
    r"(sea_?)?(surface_?|water_?)?(practical_?)?(sss|p?sal|salt|salinity|salinit[ea]t?|salinidade?)"
    r"(_?(psu|pss|pss_?78|mean|adjusted))?|s_an|s_mn|sos?|smap_sss|sss_smap"
)
_SALINITY_STANDARD_NAME = re.compile(r"sea_(surface|water)_(practical_)?salinity")
_COORDINATES = ("lon", "lat", "time", "crs", "sss")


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


def described(variable: Variable, units: str | None, salinity: bool) -> Quantity:
    if salinity:
        return SALINITY
    texts = (
        units or variable.text("units", "Units"),
        variable.text("long_name"),
        variable.text("standard_name"),
    )
    return quantity(variable.name, *texts)


def salinities(variables: list[Variable]) -> list[Variable]:
    """The likeliest salinities: those marked so both by name and by standard name, or else by either."""
    merits = [is_salinity(v.name) + 2 * is_salinity("", v.text("standard_name")) for v in variables]
    return [variable for variable, merit in zip(variables, merits, strict=True) if merit == max(merits) > 0]
