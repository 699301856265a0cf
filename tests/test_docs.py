"""The manual's examples run, and its links lead somewhere."""

import doctest
import re
import shlex
import shutil
from importlib import import_module
from pathlib import Path

import pytest
from operating import l3proc as command

import l3proc
from l3proc.pipeline.config import load_config
from l3proc.readers.missions import MISSIONS, mission_reader

CHECKOUT = Path(__file__).resolve().parents[1]
PAGES = [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/**/*.md"))]
# A block is passed over only if the comment before it says why.
BLOCK = re.compile(r"^(<!-- not run: .+? -->\n)?```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """As the README leaves it: the sample data, and its product in out/."""
    folder = tmp_path_factory.mktemp("checkout")
    for name in ("configs", "sample_data"):
        shutil.copytree(CHECKOUT / name, folder / name)
    assert command("run", folder / "configs" / "sample.yaml", "--month", "2015-05").exit_code == 0
    return folder


@pytest.mark.system
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, checkout, monkeypatch):
    monkeypatch.chdir(checkout)
    names = {}
    for excused, language, text in BLOCK.findall(page.read_text("utf-8")):
        assert language in ("sh", "python", "yaml", "text")
        if excused or language == "text":
            continue
        if language == "python":
            exec(text, names)
        elif language == "yaml":
            Path("example.yaml").write_text(text)
            load_config("example.yaml")
        else:
            for line in text.replace("\\\n", "").splitlines():
                program, *words = shlex.split(line, comments=True)
                assert program == "l3proc"
                result = command(*words)
                assert result.exit_code == 0, f"{line}\n{result.output}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / (name or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_docstring_examples():
    sources = [path for path in CHECKOUT.glob("l3proc/**/*.py") if ">>>" in path.read_text("utf-8")]
    for path in sources:
        module = import_module(".".join(path.relative_to(CHECKOUT).with_suffix("").parts))
        failed, tried = doctest.testmod(module)
        assert tried and not failed
    assert sources


def test_the_api_page_names_the_whole_api():
    page = (CHECKOUT / "docs" / "reference" / "python.md").read_text("utf-8")
    assert [name for name in l3proc.__all__ if f"`{name}" not in page] == []


def test_the_page_of_checks_gives_the_shipped_priors():
    page = (CHECKOUT / "docs" / "reference" / "checks.md").read_text("utf-8")
    for name in MISSIONS:
        assert f"| `{name}` | {' | '.join(map(str, mission_reader(name).PRIORS.values()))} |" in page
