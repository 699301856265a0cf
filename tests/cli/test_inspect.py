"""`l3proc inspect`."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from made_granules import aquarius_arrays, granule, write_aquarius
from made_products import made_product

from l3proc.cli import main
from l3proc.core.errors import ReadError
from l3proc.pipeline.task import write_files


def inspect(*arguments):
    return CliRunner().invoke(main, ["inspect", *map(str, arguments)])


@pytest.fixture
def orbit(tmp_path):
    arrays = aquarius_arrays()
    arrays["Aquarius Data/SSS"][:] = [34, 35, 36]
    arrays["Aquarius Flags/radiometer_flags"][:10, :, 1] = 1 << 3
    return write_aquarius(tmp_path / "q", arrays)


def test_a_granule(orbit):
    record = json.loads(inspect(orbit, "--json", "--set", "screening.beams=[2,3]").stdout)
    expected = {"format": "aquarius", "variable": "SSS", "samples": 180, "kept": 100, "mean": 35.5}
    expected |= {"rejected": {"other beam": 60, "land": 20}, "time_start": "2015-05-10T12:00:15.120Z"}
    assert {key: record[key] for key in expected} == expected
    assert "30  16.7%  land" in inspect(orbit).stdout


def test_a_granule_with_nothing_kept(orbit):
    nothing = ("--set", "screening.valid_range=[0,1]")
    record = json.loads(inspect(orbit, "--json", *nothing).stdout)
    assert (record["kept"], record["mean"], record["time_end"]) == (0, None, None)
    assert inspect(orbit, *nothing).exit_code == 0


@pytest.mark.parametrize("name", ["q", "absent", "."])
def test_what_cannot_be_read_exits_4_with_one_line(orbit, name):
    orbit.write_bytes(orbit.read_bytes()[:3000])
    result = inspect(orbit.parent / name, "--json")
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (4, "", 1)


def test_a_product_is_summarised_but_is_not_input(tmp_path):
    product = made_product()
    path = write_files(product, tmp_path / "p_2015-05", report=False)[0]
    record = json.loads(inspect(path, "--json").stdout)
    assert (record["format"], record["month"], record["samples"], record["kept"]) == (
        "product",
        "2015-05",
        10_000,
        9000,
    )
    assert record["mapped_cells"] == np.isfinite(product.fields[""]).sum()
    assert "warn: coverage (warn)" in inspect(path).stdout
    with pytest.raises(ReadError, match="product of l3proc"):
        granule(path)
