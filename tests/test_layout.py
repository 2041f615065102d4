import ast
import graphlib

import pytest
from conftest import ROOT

PACKAGE = ROOT / "jhomog"
DOCUMENTED = {"_replace", "_exit"}
"""Public names of the standard library, despite the underscore."""
LAYERS = [
    ["__init__", "__main__"],
    ["cli"],
    ["examples"],
    ["fitting"],
    ["recipes", "io", "diagnostics"],
    ["training", "report"],
    ["prediction", "homogenization"],
    ["results"],
    ["pinn", "fem", "inference"],
    ["problem"],
    ["geometry", "runtime"],
    ["numerics"],
    ["errors", "defaults", "_version"],
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def imported(path):
    """The package's files that a file imports, inside functions and for type checking too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            for alias in node.names:
                parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                assert parts[0] != "benchmarks"
                if parts[0] == "jhomog":
                    stems = [ROOT.joinpath(*parts[:count]) for count in range(len(parts), 0, -1)]
                    yield next(f for s in stems for f in (s.with_suffix(".py"), s / "__init__.py") if f.is_file())


@pytest.fixture(scope="module")
def graph():
    return {path: set(imported(path)) for path in PACKAGE.rglob("*.py")}


def part(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def test_imports_point_downward(graph):
    pairs = {(part(path), part(other)) for path, others in graph.items() for other in others}
    assert ("fitting", "pinn") in pairs
    assert [(upper, lower) for upper, lower in pairs if upper != lower and DEPTH[upper] >= DEPTH[lower]] == []


def test_no_circle(graph):
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_no_private_attribute_is_read_from_another_module():
    for path in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        own = {getattr(node, "name", None) or getattr(node, "id", None) for node in nodes} | DOCUMENTED
        for node in nodes:
            if isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.endswith("__"):
                assert node.attr in own or ast.unparse(node.value) == "self", f"{path}: {ast.unparse(node)}"
