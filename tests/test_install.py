"""Installed outside the checkout, l3proc has all that it needs."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

CHECKOUT = Path(__file__).resolve().parents[1]


def test_the_image_pins_every_dependency():
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    pins = (line.partition("==") for line in (CHECKOUT / "docker/requirements.txt").read_text().splitlines())
    versions = {canonicalize_name(name): version for name, _, version in pins}
    for needed in map(Requirement, project["dependencies"] + project["optional-dependencies"]["dask"]):
        version = versions.get(canonicalize_name(needed.name))
        assert version and version in needed.specifier, f"{needed} is not pinned: make pins"


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installation_publishes_real_data(tmp_path, real_data, source):
    def call(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True).stdout

    package = f"git+{CHECKOUT.as_uri()}"
    if source == "wheel":
        call("git", "clone", "--quiet", CHECKOUT, "clone")
        call(sys.executable, "-m", "build", "--outdir", "dist", "clone")
        (package,) = tmp_path.glob("dist/*.whl")
    call(sys.executable, "-m", "venv", "venv")
    call("venv/bin/pip", "install", "--quiet", package)
    assert call("venv/bin/python", "-c", "import l3proc; print(l3proc.__file__)").startswith(
        f"{tmp_path}/venv"
    )
    granules = real_data / "smos" / "half_orbits"
    summary = call("venv/bin/l3proc", "run", "-i", granules, "-o", "out", "--month", "2024-01", "--json")
    (month,) = json.loads(summary)["months"]
    assert month["state"] == "published" and len(month["files"]) == 4
