"""Units as UDUNITS understands them, from whatever a file stated.

UDUNITS has no wheels for some platforms, so its grammar and the units of the Earth sciences are known here.
Any other unit counts as unknown, whatever is installed.
"""

import re
from dataclasses import dataclass, field
from functools import lru_cache

PRACTICAL_SALINITY = "1e-3"

_BASES = ("m", "kg", "s", "K", "mol", "A", "cd", "rad")
# Symbols | names | definition. Symbols before a semicolon take prefixes, and so do all names.
_TABLE = """
m; | meter metre | m
g; | gram | 0.001 kg
s; | second sec | s
K; °K | kelvin degree_K degrees_K degreeK degreesK deg_K degK degree_kelvin degrees_kelvin | K
mol; | mole einstein | mol
A; | ampere amp | A
; | candela | cd
rad; | radian | rad
sr; | steradian | rad2
Hz; | hertz | s-1
N; | newton | kg m s-2
Pa; | pascal | N m-2
J; | joule | N m
W; | watt | J s-1
C; | coulomb | A s
V; | volt | W/A
S; | siemens | A/V
T; | tesla | V s m-2
; | ohm | V/A
Bq; | becquerel | s-1
lm; | lumen | cd sr
lx; | lux | lm m-2
eV; | electronvolt | 1.602176634e-19 J
L l; | liter litre | 0.001 m3
; cc | | cm3
bar; | bar | 1e5 Pa
atm; | atmosphere | 101325 Pa
; mmHg mm_Hg | torr | 133.322387415 Pa
; psi | | 6894.757 Pa
; t | tonne metric_ton | 1000 kg
; lb | pound | 0.45359237 kg
; min | minute | 60 s
; h hr | hour | 3600 s
; d | day | 86400 s
; | week | 7 day
; | fortnight | 14 day
; yr | year | 31556925.9747 s
; | month | year/12
; | micron | 1e-6 m
; | angstrom | 1e-10 m
; in | inch inches | 0.0254 m
; ft | foot feet | 0.3048 m
; yd | yard | 3 ft
; mi | mile | 5280 ft
; | fathom | 1.828804 m
; | nmile nautical_mile | 1852 m
; kt kts | knot | nmile/h
; ha | hectare | 1e4 m2
; | acre | 4046.873 m2
; | sverdrup | 1e6 m3/s
; | gal | cm s-2
; | erg | 1e-7 J
; | dyne | 1e-5 N
; cal | calorie | 4.1868 J
; | langley | 41840 J m-2
; | gauss | 1e-4 T
; PVU | | 1e-6 m2 s-1 K kg-1
; DU | dobson | 446.2 umol m-2
; | molecule molec | 1.66053878316273e-24 mol
; ° | degree arcdeg arc_degree angular_degree | 0.0174532925199433 rad
; | degree_true degrees_true degree_T degrees_T | degree
; | arcminute arcmin | degree/60
; | arcsecond arcsec | degree/3600
; | count | 1
; % | percent | 0.01
; ppm ppmv | | 1e-6
; ppb ppbv | | 1e-9
; ppt pptv | | 1e-12
; ppq ppqv | | 1e-15
"""
_WITHOUT_PLURAL = re.compile(r"deg.*(k|_t|true|kelvin)$|(s|z|x|ch)$|^f..t$")
_PREFIXES = {
    ("f", "femto"): 1e-15, ("p", "pico"): 1e-12, ("n", "nano"): 1e-9, ("u", "micro"): 1e-6,
    ("m", "milli"): 1e-3, ("c", "centi"): 1e-2, ("d", "deci"): 0.1, ("h", "hecto"): 1e2,
    ("k", "kilo"): 1e3, ("M", "mega"): 1e6, ("G", "giga"): 1e9, ("T", "tera"): 1e12, ("P", "peta"): 1e15,
}  # fmt: skip
_SCALES = {"degree_C": ("K", 273.15), "degree_F": ("K/1.8", 255.372)}  # the step, and the zero in kelvin
_LOGARITHMIC = ("dBZ", "dBm", "dBW")  # valid alone, but neither squared nor per km

# What producers write, where UDUNITS would refuse it or take it for something else.
_RESPELLINGS = {
    r"(?i)^(psu|pss(-?78)?|0\.001)$": PRACTICAL_SALINITY,
    r"(?i)^(unitless|dimensionless|none|no_?units?|n/?a|fraction|-)$": "1",
    r"^%$": "percent",
    "[\u00b5\u03bc]": "u",
    r"(?i)(\bdeg(ree)?s?[ .]+|°\s*)(k|kelvins?)\b|\bdegrees?_kelvins\b": "K",
    r"(?i:(\bdeg(ree)?s?[ ._]*|°\s*)(c|celsius|centigrade)\b|\bcelsius\b)|^C$|℃": "degree_C",
    r"(?i)(\bdeg(ree)?s?[ ._]*|°\s*)(f|fahrenheit)\b|\bfahrenheit\b": "degree_F",
    # As they stand, some of these would mark the variable as a coordinate.
    r"(?i)^deg(ree)?s?[ _]?(e|east|n|north)$|\bdegs?\b(?! t)": "degree",
    r"(?i)^deg(ree)?s? ?(t|true)$": "degree_true",
    r"\bmb\b": "mbar",
    r"\bSv\b": "sverdrup",
    r"\b(hr|min)s\b": r"\1",
    r"(?i)^dbz$": "dBZ",
    r"\^[({]([-+]?\d+)[)}]": r"^\1",
    r"(?<=[a-zA-Z]) (?=-\d\b)": "",
    r"(?<=[\d)])(?![eE][-+]?\d)(?=[A-Za-z(])": " ",
    r"^([ck]?m)(s|sec|hr?)(\^|\*\*)?-1$": r"\1 \2-1",  # a speed, and not per millisecond
    r"^kn$": "knot",
}
_SUPERSCRIPTS = str.maketrans("⁻¹²³⁴·", "-1234.")
_NUMBER = re.compile(r"(?:\d+\.\d+|\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_WORD = re.compile(r"[A-Za-z_°]+|%")
_POWER = re.compile(r"(?:\^|\*\*)?([-+]?\d{1,2})(?!\d|\.\d|[eE])", re.ASCII)
_JOIN = re.compile(r"(?P<over> ?/ ?| (?:per|PER) )|[*.-](?=[A-Za-z(])| ")


@dataclass(frozen=True)
class _Multiple:
    """A multiple of a product of powers of the base units."""

    size: float = 1.0
    powers: tuple[int, ...] = (0,) * len(_BASES)

    def times(self, other: "_Multiple", power: int = 1) -> "_Multiple":
        powers = (mine + power * its for mine, its in zip(self.powers, other.powers, strict=True))
        return _Multiple(self.size * other.size**power, tuple(powers))


@dataclass(frozen=True)
class Units:
    """Two spellings of one unit are equal."""

    plain: str = field(compare=False)  # as stated, unless UDUNITS would misread that
    known: bool = field(compare=False)  # to UDUNITS
    meaning: str

    @classmethod
    def parse(cls, stated: str | None) -> "Units":
        return _parse(stated or "")

    def size_in(self, other: str) -> float | None:
        """How many of the other unit make one of these; None if they measure different things."""
        mine, theirs = _measure(self.plain), _measure(other)
        return mine.size / theirs.size if mine and theirs and mine.powers == theirs.powers else None

    def conversion_to(self, other: "Units") -> tuple[float, float] | None:
        """The scale and offset that take a value to the other units; None if there are none."""
        if self == other:
            return 1.0, 0.0
        if (scale := self.size_in(other.plain)) is None:
            return None
        mine, theirs = (_SCALES.get(each.plain, ("", 0.0))[1] for each in (self, other))
        return scale, (mine - theirs) / (other.size_in("K") or 1)

    @property
    def temperature(self) -> bool:
        return self.size_in("K") is not None

    @property
    def per_km(self) -> str:
        return "km-1" if self.plain in ("", "1") else f"{self.plain} km-1"

    @property
    def squared(self) -> str:
        return {"": "", "1": "1", PRACTICAL_SALINITY: "1e-6"}.get(self.plain, f"({self.plain})^2")


@lru_cache(maxsize=256)
def _parse(stated: str) -> Units:
    as_stated = " ".join(stated.split())
    text = as_stated.translate(_SUPERSCRIPTS)
    for pattern, spelling in _RESPELLINGS.items():
        text = re.sub(pattern, spelling, text)
    if measure := _measure(text):
        zero = _SCALES[text][1] if text in _SCALES else 0
        return Units(text, True, f"{measure.size:.6e} {measure.powers} {zero}")
    return Units(text, True, text) if text in _LOGARITHMIC else Units(as_stated, False, as_stated.lower())


@lru_cache(maxsize=256)
def _measure(text: str) -> _Multiple | None:
    try:
        measure, end = _product(text[:200], 0)
    except (ValueError, ArithmeticError):
        return None
    return measure if end == len(text) and 1e-100 < measure.size < 1e100 else None


def _product(text: str, place: int) -> tuple[_Multiple, int]:
    """Read factors from left to right, as UDUNITS does: `kg/m2 s` has the second above the line."""
    total, sign = _Multiple(), 1
    while True:
        if text.startswith("(", place):
            factor, place = _product(text, place + 1)
            if not text.startswith(")", place):
                raise ValueError(text)
            place += 1
        elif found := _NUMBER.match(text, place):
            factor, place = _Multiple(float(found[0])), found.end()
        elif found := _WORD.match(text, place):
            factor, place = _named(found[0]), found.end()
        else:
            raise ValueError(text)
        if power := _POWER.match(text, place):
            sign, place = sign * int(power[1]), power.end()
        total = total.times(factor, sign)
        if not (join := _JOIN.match(text, place)):
            return total, place
        sign, place = -1 if join["over"] else 1, join.end()


@lru_cache(maxsize=256)
def _named(word: str) -> _Multiple:
    if word in _BASES:
        return _Multiple(1.0, tuple(int(word == base) for base in _BASES))
    symbols, names = _vocabulary()
    size, definition = symbols.get(word) or names.get(word.lower()) or (1.0, "")
    if not (measure := _measure(definition)):
        raise ValueError(word)
    return _Multiple(size).times(measure)


@lru_cache(maxsize=1)
def _vocabulary() -> tuple[dict[str, tuple[float, str]], dict[str, tuple[float, str]]]:
    """Each symbol, and each name in lower case, as a multiple of a definition."""
    symbols = {scale: (1.0, step) for scale, (step, _) in _SCALES.items()}
    names: dict[str, tuple[float, str]] = {}
    for line in _TABLE.strip().splitlines():
        metric, others, words, definition = (part.strip() for part in re.split("[;|]", line))
        for (short, long), size in {("", ""): 1.0, **_PREFIXES}.items():
            symbols |= {short + symbol: (size, definition) for symbol in metric.split()}
            for word in words.lower().split():
                plural = not _WITHOUT_PLURAL.search(word)
                names |= dict.fromkeys([long + word, long + word + "s" * plural], (size, definition))
        symbols |= dict.fromkeys(others.split(), (1.0, definition))
    del symbols["datm"]  # which UDUNITS takes for deka-tm
    return symbols | {f"{short}sec": (size, "s") for (short, _), size in _PREFIXES.items()}, names


def shown_units(units: str | None, salinity: bool) -> str:
    """Units as the reader of a picture expects them."""
    text = re.sub(r"km-1$", "per km", units or "")
    if salinity:
        text = text.replace(PRACTICAL_SALINITY, "psu").replace("1e-6", "psu²")
    return "" if text == "1" else text
