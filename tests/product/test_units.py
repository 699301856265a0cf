"""Units, against UDUNITS itself."""

import random

import pytest
from cf_units import Unit

from l3proc.core import units as grammar
from l3proc.core.quantity import Quantity
from l3proc.core.units import Units
from l3proc.product.attributes import variable_attributes

IN_BASE_UNITS = "m^{} kg^{} s^{} K^{} mol^{} A^{} cd^{} rad^{}"


def agrees(text):
    measure = grammar._measure(text)
    try:
        size = (Unit(text) / Unit(IN_BASE_UNITS.format(*measure.powers))).convert(1.0, "1")
    except ValueError:
        return False
    return size == pytest.approx(measure.size, rel=1e-6, abs=0)


def written(units, suffix=""):
    return variable_attributes(Quantity("x", units, "x"), suffix, ())


def test_every_symbol_and_name_means_what_it_does_to_udunits():
    symbols, names = grammar._vocabulary()
    assert [word for word in (*symbols, *names) if not agrees(word)] == []


def test_udunits_agrees_with_what_is_called_known():
    choose = random.Random(0).choices
    pieces = [
        *[
            "m",
            "s",
            "kg",
            "hPa",
            "K",
            "m",
            "s",
            "10",
            "1e-3",
            "2.5",
            "2",
            "-1",
            "-2",
            "^",
            "**",
            "(",
            ")",
            ".",
            "*",
            "/",
            "-",
            "%",
        ],
        " ",
        " ",
        " / ",
        " per ",
    ]
    parsed = {Units.parse("".join(choose(pieces, k=1 + trial % 7))).plain for trial in range(10_000)}
    known = [units for units in map(Units.parse, sorted(parsed)) if units.known]
    assert len(known) > 300 and [units.plain for units in known if not agrees(units.plain)] == []
    for units in known:
        assert Unit(units.squared).is_convertible(Unit(units.plain) ** 2)
        assert Unit(units.per_km).is_convertible(Unit(units.plain) / Unit("km"))


@pytest.mark.parametrize(
    "units",
    [
        "molecules/cm^2",
        "1e15 molec/cm2",
        "DU",
        "ppmv",
        "Mg / ha",
        "W/(m2.sr.um)",
        "mg m^-3",
        "m.s-1",
        "1/m",
        "mS/cm",
        "uatm",
        "kt",
        "einstein m^-2 day^-1",
        "1e-9",
        "dBZ",
    ],
)
def test_valid_units_are_written_as_they_were_stated(units):
    assert written(units)["units"] == units
    for suffix in ("_dx", "_variance"):
        assert Unit(written(units, suffix)["units"]).is_udunits()


@pytest.mark.parametrize(
    ("stated", "meant"),
    [
        ("Degrees kelvin", "K"),
        ("deg K", "K"),
        ("degrees Celsius", "degC"),
        ("°C", "degC"),
        ("C", "degC"),
        ("deg F", "degF"),
        ("mb", "hPa"),
        ("µg/m³", "ug m-3"),
        ("m s^(-1)", "m/s"),
        ("m s -1", "m/s"),
        ("ms-1", "m/s"),
        ("m2s-1", "m2/s"),
        ("degT", "degree"),
        ("degrees_east", "degree"),
        ("PSU", "1e-3"),
        ("N/A", "1"),
    ],
)
def test_what_udunits_would_misread_is_respelt(stated, meant):
    assert Unit(written(stated)["units"]).convert(7.0, meant) == pytest.approx(7)
    assert Units.parse(stated) == Units.parse(meant)
    assert ("units_metadata" in written(stated)) == (meant in ("K", "degC", "degF"))


def test_two_spellings_are_one_unit_and_two_units_are_not():
    assert (
        len({Units.parse(text) for text in ("m/s", "m s-1", "meters/sec", "m.s^-1", "metre per second")}) == 1
    )
    different = ("m/s", "cm/s", "m s", "K", "degC", "degree", "1", "%", "dB", "")
    assert len({Units.parse(text) for text in different}) == len(different)


def test_a_unit_that_only_udunits_knows_is_unknown_though_that_is_installed():
    assert Unit("furlong").is_udunits()
    assert (written("furlong")["units"], written("furlong")["source_units"]) == ("1", "furlong")
