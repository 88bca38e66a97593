"""The package's shape: imports point one way, and little is public."""

import ast
from pathlib import Path

import pytest

import control_neoc

ROOT = Path(control_neoc.__file__).parent
LAYERS = ["_problem", "_numerics", "_designs", "_presentation"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module.split(".")[0]


@pytest.mark.parametrize("layer", LAYERS)
def test_no_layer_imports_a_later_one(layer):
    used = {name for path in (ROOT / layer).glob("*.py") for name in imports(path)}
    assert not used & set(LAYERS[LAYERS.index(layer) + 1 :])


def test_one_module_binds_slycot():
    assert [p.name for p in ROOT.rglob("*.py") if "slycot" in imports(p)] == ["matrix_equations.py"]


def test_public_names():
    public = {name for name in vars(control_neoc) if not name.startswith("_")}
    assert public == set(control_neoc.__all__)
