"""The package's shape: imports point one way, folders stay small, and little is public."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import control_neoc

ROOT = Path(control_neoc.__file__).parent
RANKS = {
    "_numerics": 0,
    "_reading": 1,
    "_model": 2,
    "_runtime": 3,
    "_problem": 4,
    "_tuning": 5,
    "_trajectories": 6,
    "_checks": 7,
    "_lqr": 8,
    "_hjb": 9,
    "_extremals": 9,
    "_export": 10,
    "_presentation": 11,
}
FOLDERS = sorted(path.parent.name for path in ROOT.glob("*/__init__.py"))


def imports(path):
    package = ".".join(path.parent.relative_to(ROOT.parent).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", FOLDERS)
def test_imports_point_only_to_earlier_folders(folder):
    names = [name.split(".") for path in (ROOT / folder).rglob("*.py") for name in imports(path)]
    used = {name[1] for name in names if name[0] == "control_neoc"} & set(RANKS) - {folder}
    assert [other for other in used if RANKS[other] >= RANKS[folder]] == []


@pytest.mark.parametrize("folder", FOLDERS)
def test_tests_mirror_the_folders(folder):
    assert list((Path(__file__).parent / folder.lstrip("_")).glob("test_*.py"))


def test_no_folder_holds_much_more_than_a_dozen_files():
    assert max(len(list(path.parent.glob("[!_]*.py"))) for path in ROOT.rglob("__init__.py")) <= 13


def test_one_module_binds_slycot():
    users = [p.name for p in ROOT.rglob("*.py") if any(n.startswith("slycot") for n in imports(p))]
    assert users == ["matrix_equations.py"]


def test_public_names():
    public = {name for name in vars(control_neoc) if not name.startswith("_")}
    assert public == set(control_neoc.__all__)
