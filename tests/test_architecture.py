import ast
import re
from graphlib import TopologicalSorter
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
