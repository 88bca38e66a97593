"""The package's shape: imports point one way, and little is public."""

import ast
import inspect
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

import control_neoc

ROOT = Path(control_neoc.__file__).parent
RANKS = {
    "_numerics": 0,
    "_model": 1,
    "_runtime": 2,
    "_fitting": 2,
    "_problem": 3,
    "_simulation": 4,
    "_trajectories": 5,
    "_methods": 6,
    "_export": 7,
    "_synthesis": 8,
    "_api": 9,
}
METHODS = {
    "tuning": 0,
    "checks": 0,
    "lqr": 1,
    "refinement": 2,
    "hjb": 3,
    "extremals": 3,
    "online": 3,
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


@pytest.mark.parametrize("folder", METHODS)
def test_no_method_imports_another(folder):
    paths = [*ROOT.glob(f"_methods/{folder}/**/*.py"), *ROOT.glob(f"_methods/{folder}.py")]
    names = [name.split(".") for path in paths for name in imports(path)]
    used = {name[2] for name in names if name[:2] == ["control_neoc", "_methods"]} - {folder}
    assert [other for other in used if METHODS[other] >= METHODS[folder]] == []


@pytest.mark.parametrize("folder", FOLDERS)
def test_tests_mirror_the_folders(folder):
    assert list((Path(__file__).parent / folder.lstrip("_")).rglob("test_*.py"))


def test_no_two_types_share_a_name():
    names = []
    for path in ROOT.rglob("*.py"):
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ClassDef):
                names.append(node.name.lstrip("_"))
            elif isinstance(node, ast.Assign):
                names += re.findall(r"^[A-Z][a-z]\w*$", ast.unparse(node.targets[0]))
    assert {name for name in names if names.count(name) > 1} == set()


def test_one_module_binds_slycot():
    users = [p.name for p in ROOT.rglob("*.py") if any(n.startswith("slycot") for n in imports(p))]
    assert users == ["matrix_equations.py"]


def test_public_names():
    public = {name for name in vars(control_neoc) if not name.startswith("_")}
    assert public == set(control_neoc.__all__)


def public_functions():
    for name in control_neoc.__all__:
        thing = getattr(control_neoc, name)
        if inspect.isfunction(thing) or name.endswith("NEOC"):
            yield thing
        if inspect.isclass(thing) and not issubclass(thing, (Exception, tuple)):
            members = inspect.getmembers(
                thing, lambda m: inspect.isfunction(m) or inspect.ismethod(m)
            )
            yield from (member for key, member in members if not key.startswith("_"))


@pytest.mark.parametrize(
    "function", list(dict.fromkeys(public_functions())), ids=lambda f: f.__qualname__
)
def test_public_functions_keep_the_conventions(function):
    """Each has a summary, describes all of its arguments or none, and takes `name` by keyword."""
    doc, arguments = inspect.getdoc(function), inspect.signature(function).parameters
    assert doc.split("\n")[0].endswith(".")
    if "Parameters\n---" in doc:
        headings = " ".join(re.findall(r"^\**([\w, ]+?)(?: : .*)?$", doc, re.MULTILINE))
        named = {k for k, a in arguments.items() if a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL)}
        assert named - {"self", *re.findall(r"\w+", headings)} == set()
    for name in {"name", "progress", "vary"} & set(arguments):
        assert (
            arguments[name].kind == inspect.Parameter.KEYWORD_ONLY
            or arguments[name].default is inspect.Parameter.empty
        )
