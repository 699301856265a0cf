import resource
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from operating import l3proc, start

from l3proc.core.errors import UsageError
from l3proc.core.settings import settings_of
from l3proc.core.yamlfile import load_yaml
from l3proc.pipeline.config import Config, load_config, manual

CHECKOUT = Path(__file__).resolve().parents[2]
CLEAN = """\
# Température
input:
  paths: [l2]
screening:
  spikes: false
grid:
  bounds: [-50, -35, 5, 20]
mapping:
  kernel: gaussian
  bandwidth_km: 120
"""


@pytest.fixture
def load(tmp_path):
    def loaded(content, *overrides):
        (tmp_path / "config.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(tmp_path / "config.yaml", overrides)

    return loaded


def test_the_clean_config_means_what_it_says(load, tmp_path):
    config = load(CLEAN)
    assert (config.mapping.kernel, config.mapping.bandwidth_km) == ("gaussian", 120)
    assert (config.grid.bounds, config.screening.spikes) == ((-50, -35, 5, 20), False)
    assert (config.input.paths, config.output.directory) == ([tmp_path / "l2"], tmp_path / "out")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_as_editors_save_it(load, encoding, line_end):
    assert load(CLEAN.replace("\n", line_end).encode(encoding)) == load(CLEAN)


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        *(
            ("120", typed)
            for typed in ("1.2e2", "120 km", "120KM", "'120'", "0120", "${WIDTH}", "${NO:-120}")
        ),
        *(("false", typed) for typed in ("No", "off", "FALSE", "0")),
        *(("[l2]", typed) for typed in ("l2", "./l2/", "~/l2", "$HOME/l2", "\n    - l2", "sub/../l2")),
        *(("[-50, -35, 5, 20]", typed) for typed in ("-50, -35, 5, 20", "-50 \N{MINUS SIGN}35 5 20")),
        ("gaussian", "Gaussian"),
        ("bandwidth_km", "Bandwidth-KM"),
        ("  ", "\t"),
        ("  ", "\xa0\xa0"),
        ("grid:\n  bounds", "grid.bounds"),
        ("grid:", "priors:\n  # signal: 1\n  white_noise: None\ngrid:"),
        ("  kernel: gaussian", "  <<: &shared {kernel: gaussian, bandwidth_km: 1}"),
        ("input:", "---\nformat_version: 1\ninput:"),
    ],
)
def test_as_people_type_it(load, tmp_path, monkeypatch, clean, typed):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("WIDTH", "120")
    assert load(CLEAN.replace(clean, typed)) == load(CLEAN)


@pytest.mark.parametrize("text", ["2015-05", "2015-05-01", "1.10", "010", "NO", "12:30", "1e3"])
def test_text_stays_text(load, tmp_path, text):
    config = load(f"input:\n  paths: {text}\n  variable: {text}\noutput:\n  attributes:\n    Id: {text}\n")
    assert (config.input.paths, config.input.variable) == ([tmp_path / text], text)
    assert config.output.attributes == {"Id": text}
    assert load(config.as_yaml()) == config


def test_overrides_win_and_their_paths_start_where_the_command_does(load, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path.parent)
    note = "output.attributes.Comment=costs $5: see #2"
    config = load(CLEAN, "mapping.kernel=Tricube", "grid.bounds=null", "input.paths=[a, b]", note)
    assert (config.mapping.kernel, config.mapping.bandwidth_km, config.grid.bounds) == ("tricube", 120, None)
    assert config.input.paths == [tmp_path.parent / "a", tmp_path.parent / "b"]
    assert config.output.attributes == {"Comment": "costs $5: see #2"}


def test_every_problem_is_reported_at_once_with_its_place(load):
    text = (
        "input:\n  paths: $NOT_SET_ANYWHERE/l2\nmaping:\n  order: 1\nmapping:\n  bandwith_km: 100\n"
        "  order: 3\n  kernel: box\n  stretch: 2\n  stretch: 3\nresolution: 1\ngrid:\n  mask: sea\n"
        "  bounds: [1, 2]\noutput:\n  name: ../up\n"
    )
    with pytest.raises(UsageError) as refusal:
        load(text, "stripes.enabled=maybe", "order")
    lines = str(refusal.value).splitlines()
    for place, words in [
        ("line 2:", "NOT_SET_ANYWHERE"),
        ("line 3:", "did you mean mapping?"),
        ("line 6:", "did you mean mapping.bandwidth_km?"),
        ("line 7:", "at least 0 and at most 2"),
        ("line 8:", "epanechnikov, gaussian or tricube"),
        ("line 10:", "repeated from line 9"),
        ("line 11:", "did you mean grid.resolution?"),
        ("line 13:", "ocean, none or a path"),
        ("line 14:", "West, east, south, north"),
        ("line 16:", "output.name"),
        ("--set:", "true or false"),
        ("--set order", "KEY=VALUE"),
    ]:
        assert sum(place in line and words in line for line in lines) == 1, (place, lines)
    assert len(lines) == 13


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("format_version: 2\nnew_section: 1", "format version is 2.*upgrade it$"),
        ("mapping: {bandwidth_km: 150 m}", "cannot be '150 m'"),
        ("mapping: {bandwidth_km: nan}", "cannot be 'nan'"),
        ("mapping:\n  bandwidth_km: 1,500", "cannot be '1,500'"),
        ("mapping: {order: true}", "whole number"),
        ("mapping:\n  order:\n", "cannot be empty"),
        ("mapping: local", "is a section"),
        ("mapping.order: 1\nmapping: {order: 2}", "line 2.*repeated"),
        ("screening:\n  rules:\n    - {variable: a, mn: 1}", "line 2.*mn is not.*did you mean min"),
        ("grid: {bounds: [0, 10, 20, 10]}", "south below north"),
        ("output:\n  attributes:\n    title:\n", "attributes.title needs a text"),
        ("```yaml\ngrid:\n```", "backticks"),
        ("- a\n- b", "key: value"),
        ("input:\n  paths: *.nc", "line 2.*quotes"),
        ("a: 1\n---\nb: 2", "second document"),
        ("input: !!python/object/apply:os.getcwd []", "only plain data"),
        ("input: {paths: é}".encode("cp1252"), "UTF-8"),
        (b"\x89HDF\r\n\x1a\n\0\0", "neither a config file nor a product"),
        (b"\x7fELF\2\1\1\0", "not a YAML"),
    ],
)
def test_refusals(load, content, words):
    with pytest.raises(UsageError, match=words):
        load(content)


LAUGHS = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(15))


@pytest.mark.parametrize(
    "text",
    [
        "# " + "x" * (1 << 20),
        "a: " + "[" * 200_000,
        LAUGHS,
        "a: [" + "1," * 400_000 + "]",
        "grid: {resolution: 1e-4}",
    ],
    ids=["size", "nesting", "aliases", "values", "cells"],
)
def test_limits_refuse_under_a_memory_cap(tmp_path, text):
    (config := tmp_path / "config.yaml").write_text(text)
    run = start("run", config, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30)))
    _, stderr = run.communicate()
    assert run.returncode == 2 and "the limit of" in stderr and stderr.count("\n") == 1


def test_load_yaml_gives_plain_data(tmp_path):
    (path := tmp_path / "data.yaml").write_text("a: [1, 1.5e2, '2', true, no, ~, 2015-05-01]")
    assert load_yaml(path) == {"a": [1, 150.0, "2", True, "no", None, "2015-05-01"]}
    path.write_text("a: 1\na: 2")
    with pytest.raises(UsageError, match="repeated"):
        load_yaml(path)


def test_init_writes_every_key_and_replaces_nothing(tmp_path, load):
    path = tmp_path / "new.yaml"
    overrides = ["mapping.order=2", "qc.coverage.warn_below=null", "screening.rules={variable: a, min: 0}"]
    assert (
        l3proc("init", path, "-i", tmp_path / "l2", *(f"--set={each}" for each in overrides)).exit_code == 0
    )
    config = load("input: {paths: l2}", *overrides)
    assert load_config(path) == config
    assert load(path.read_text().replace("  # ", "  ")) == config
    assert l3proc("init", path).exit_code == 2 and load_config(path) == config


@pytest.mark.parametrize("path", sorted(CHECKOUT.glob("configs/*.yaml")), ids=lambda path: path.name)
def test_the_shipped_configs_load(path):
    assert load_config(path).input.paths


def test_the_cron_job_holds_a_config(load):
    config_map, _ = yaml.safe_load_all((CHECKOUT / "docker" / "cronjob.yaml").read_text())
    assert load(config_map["data"]["config.yaml"]).output.directory == Path("/data/out")


def test_the_reference_is_in_step_with_the_schema():
    assert (CHECKOUT / "docs" / "reference" / "config.md").read_text("utf-8").endswith(manual.key_tables()), (
        "make docs"
    )
    assert [
        key for key, each in settings_of(Config).items() if not (each.field.description or each.section)
    ] == []


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "l3proc", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "status" in result.stdout and "click" in loaded
    assert not loaded & {"numpy", "pydantic", "yaml", "rich"}
