import ast
import re
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter
from importlib.metadata import packages_distributions
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]


def imports():
    """Each module's imports from the package, those inside functions too."""
    paths = {
        ".".join(p.relative_to(CHECKOUT).with_suffix("").parts): p for p in CHECKOUT.glob("l3proc/*/**/*.py")
    }
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    found = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found[module] |= {each.name for each in node.names if each.name.startswith("l3proc")}
            elif isinstance(node, ast.ImportFrom) and node.module.startswith("l3proc"):
                names = (f"{node.module}.{each.name}" for each in node.names)
                found[module] |= {name if name in paths else node.module for name in names}
    return found


def test_imports_point_down_the_documented_layers():
    page = (CHECKOUT / "docs" / "architecture.md").read_text("utf-8")
    layers = re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE)
    for module, others in imports().items():
        allowed = layers[layers.index(module.split(".")[1]) :]
        assert [other for other in others if f"{other}.".split(".")[1] not in allowed] == [], module


def test_no_modules_import_each_other():
    graph = imports()
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = (project["optional-dependencies"][name] for name in ("dask", "export", "remote"))
    declared = {
        re.match(r"[\w-]+", line)[0].lower() for lines in (project["dependencies"], *extras) for line in lines
    }
    imported = set()
    for path in CHECKOUT.glob("l3proc/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = (
                    [node.module] if isinstance(node, ast.ImportFrom) else [each.name for each in node.names]
                )
                imported |= {name.partition(".")[0] for name in names}
    homes = packages_distributions()
    libraries = imported - sys.stdlib_module_names - {"l3proc"}
    assert {homes[name][0].lower().replace("_", "-") for name in libraries} - declared == set()


def test_a_command_has_one_thread_when_it_comes_to_read():
    """Or its readers could not be forked. OpenBLAS starts threads, unless told before numpy is imported."""
    script = """
import os, sys
from l3proc.cli import main
assert "numpy" not in sys.modules
main(["sampling", "-i", "a", "b", "--help"], standalone_mode=False)
assert "numpy" in sys.modules
sys.exit(len(os.listdir("/proc/self/task")) - 1)
"""
    assert subprocess.run([sys.executable, "-c", script], env={}, capture_output=True).returncode == 0
