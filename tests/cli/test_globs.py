"""`-i dir/*`, as the shell expands it."""

from pathlib import Path

import click
import pytest
from made_products import made_product
from operating import Site, l3proc

from l3proc.cli import COMMANDS, main
from l3proc.pipeline.config import load_config
from l3proc.product.writing import write_netcdf


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a.csv", "b.csv", "c.csv"):
        Path(name).write_text("Ship: Beagle\ntime,lon,lat,sss\n")
    for name in ("README.md", "c.csv.md5", "my.yaml"):
        Path(name).touch()
    Path("settings").write_text("grid:\n  resolution: 2\n", "utf-16")


def parsed(name, line):
    context = click.Context(main)
    _, command, words = main.resolve_command(context, [name, *line.split()])
    given = command.make_context(name, words, context).params
    return " ".join(given["inputs"]), str(given.get("config_path") or "")


@pytest.mark.parametrize(
    ("line", "inputs", "config"),
    [
        ("-i a.csv b.csv c.csv", "a.csv b.csv c.csv", ""),
        ("my.yaml -i a.csv b.csv -o out", "a.csv b.csv", "my.yaml"),
        ("-i a.csv b.csv my.yaml", "a.csv b.csv", "my.yaml"),
        ("-i a.csv settings -i b.csv", "a.csv b.csv", "settings"),
        ("--input=a.csv b.csv --set a=1 my.yaml", "a.csv b.csv", "my.yaml"),
        ("-i README.md a.csv c.csv c.csv.md5", "a.csv c.csv", ""),
        ("-ia.csv b* .", "a.csv b* .", ""),
        ("-i a.csv -- b.csv", "a.csv", "b.csv"),
    ],
)
def test_every_command_tells_the_inputs_from_the_config(line, inputs, config):
    commands = {name: main.get_command(click.Context(main), name) for name in COMMANDS}
    names = [
        name for name in commands if {"inputs", "config_path"} <= {p.name for p in commands[name].params}
    ]
    assert len(names) >= 6
    for name in names:
        assert parsed(name, line) == (inputs, config), name


def test_a_product_after_the_input_is_still_the_config():
    write_netcdf(made_product(), Path("map.nc"))
    assert parsed("run", "-i a.csv map.nc") == ("a.csv", "map.nc")


def test_init_never_takes_an_input_for_the_file_to_write():
    assert l3proc("init", "-i", "a.csv", "b.csv", "--force").stdout == "l3proc.yaml\n"
    assert l3proc("init", "-i", "a.csv", "b.csv", "new.cfg").stdout == "new.cfg\n"
    assert [path.name for path in load_config("new.cfg").input.paths] == ["a.csv", "b.csv"]


def test_a_run_takes_every_granule(tmp_path):
    site = Site(tmp_path / "site").deliver("2015-05")
    granules = site.granules("2015-05")
    assert site.months("--dry-run", "-i", *granules)["2015-05"]["granules"] == len(granules) > 3
