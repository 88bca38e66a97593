"""Portable laws, and their files."""

import io
import json
import os
import zipfile
from pathlib import Path

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import NEOCWarning, NonlinearNEOC, load, lqr_sensitivity

from ..cases import CASES, OPTIMA, simulated_cost
from ..helpers import case_design, system
from .laws import MAKERS, law_and_params, portable, source, states

SAMPLES = Path(__file__).with_name("version_1")
pytestmark = pytest.mark.xdist_group("trolley")


@pytest.mark.parametrize("kind", MAKERS)
def test_a_portable_law_is_its_source_and_survives_a_file(kind, tmp_path):
    (law, params), x, path = law_and_params(kind), states(kind), tmp_path / "a lâw"
    assert np.abs(portable(kind)(x, params) - law(x)).max() <= max(portable(kind).error, 1e-8)
    assert portable(kind).error < (0.02 if kind == "fitted" else 1e-7)
    portable(kind).save(str(path))
    assert os.listdir(tmp_path) == [path.name]
    loaded = load(path)
    assert np.array_equal(loaded(x, params), portable(kind)(x, params))
    assert (loaded.parameters, loaded.error) == (list(params), portable(kind).error)
    if kind != "lqr":
        ours, theirs = (
            loaded.controller(list(params)),
            source(kind).controller(*[list(params)] * bool(params)),
        )
        assert (ours.input_labels, ours.output_labels, ours.dt) == (
            theirs.input_labels,
            theirs.output_labels,
            theirs.dt,
        )
        assert_allclose(ours.output(0, [], [*x[:, 0], *params.values()]), loaded(x[:, 0], params))


def test_integrators_travel_with_the_law():
    ours, theirs = portable("lqr").controller(), source("lqr").controller()
    for method in ("dynamics", "output"):
        assert_allclose(*(getattr(each, method)(0, [0.3], [7, 0.2]) for each in (ours, theirs)))


def test_a_gain_that_depends_on_the_state_costs_nothing():
    case, law, optimum = (
        CASES["cart_pole"],
        case_design("cart_pole").nominal,
        OPTIMA["cart_pole"]["nominal"],
    )
    costs = [
        [
            simulated_cost(case, case.params, each, x0, optimum["horizon"])
            for x0 in optimum["x0"][:4]
        ]
        for each in (law.export(), law)
    ]
    assert_allclose(*costs, rtol=1e-4)


class Wavy:
    def values(self, dx):
        return np.array([dx[0] ** 2, 1 - np.cos(60 * dx[0])])

    def gradients(self, dx):
        return np.array([2 * dx, 60 * np.sin(60 * dx)])


def test_a_basis_that_polynomials_cannot_follow_says_so():
    design = NonlinearNEOC(
        system(lambda t, x, u, p: u, 1),
        lambda dx, p: (dx[0] + 0.05 * np.sin(60 * dx[0])) ** 2,
        1,
        domain=(-1, 1),
        basis=Wavy(),
    )
    with pytest.warns(NEOCWarning, match="portable law costs"):
        design.nominal.export()


def test_parameters_of_a_portable_law():
    law = portable("schedule")
    for params, message in (
        ({"m": 2}, "outside"),
        ({"mass": 1}, "did you mean 'm'"),
        ({"m": np.nan}, "nan"),
    ):
        with pytest.raises(ValueError, match=message):
            law([0, 0], params)
    plant = system(lambda t, x, u, p: [x[1], np.sin(x[0]) - x[1] + u[0] / p["m"]], m=1.0, goal=0.0)
    loop = ct.interconnect([plant, law.controller("goal")], inputs="goal", outputs="x[0]")
    assert ct.input_output_response(loop, [0, 30], 0.3, params={"m": 1.5}).y[
        0, -1
    ] == pytest.approx(0.3, abs=1e-3)
    with pytest.warns(NEOCWarning, match="nearest edge"):
        assert law.controller("m").output(0, [], [1, 0, 2]) == law([1, 0], {"m": 1.6})


@pytest.mark.parametrize("kind", MAKERS)
def test_files_of_version_1_open_for_ever(kind):
    """Never write these files again: add a folder for a new version."""
    expected = json.loads((SAMPLES / "expected.json").read_text())[kind]
    assert_allclose(
        load(SAMPLES / f"{kind}.npz")(expected["x"], expected["params"]),
        expected["u"],
        rtol=1e-9,
        atol=1e-11,
    )


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "law.npz"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"law\.npz"):
        load(SAMPLES / "lqr.npz").save(path)
    assert (os.listdir(tmp_path), path.read_bytes()) == (["law.npz"], b"old")


def entries(kind):
    with np.load(SAMPLES / f"{kind}.npz") as archive:
        return dict(archive)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 5}, "newer"),
        ({"format": "other"}, "something else"),
        ({"scale": np.ones(3)}, "'scale' has the shape"),
        ({"scale": [1, np.inf]}, "non-finite"),
        ({"scale": np.array([1, None])}, "wrong type"),
        ({"controlled": [5]}, "'controlled'"),
        ({"axis0": [2.0, 1.0]}, "'axis0'"),
        ({"piece0_tree": [[2, 0]]}, "'piece0_tree'"),
    ],
)
def test_bad_entries(changes, message, tmp_path):
    np.savez(tmp_path / "bad.npz", **entries("schedule") | changes)
    with pytest.raises(ValueError, match=rf"bad\.npz.*{message}"):
        load(tmp_path / "bad.npz")


def test_an_absurd_size_is_refused_before_it_is_allocated(tmp_path):
    header, path = io.BytesIO(), tmp_path / "huge.npz"
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    np.savez(path, **{name: value for name, value in entries("lqr").items() if name != "scale"})
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("scale.npy", header.getvalue())
    with pytest.raises(ValueError, match="declares the size"):
        load(path)


@pytest.mark.parametrize("kind", ["network", "schedule"])
def test_damaged_files_are_refused_or_harmless(kind, tmp_path):
    rng, whole, path = (
        np.random.default_rng(0),
        (SAMPLES / f"{kind}.npz").read_bytes(),
        tmp_path / "fuzz.npz",
    )
    original = load(SAMPLES / f"{kind}.npz")([0.3, 0.1])
    for trial in range(300):
        data, place = bytearray(whole), rng.integers(len(whole))
        data[place : place + 1 if trial % 3 else None] = rng.bytes(1)
        path.write_bytes(data)
        try:
            assert np.array_equal(load(path)([0.3, 0.1]), original)
        except ValueError as error:
            assert "fuzz.npz" in str(error)
    for name, value in entries(kind).items():
        path.unlink()
        np.savez(path, **entries(kind) | {name: np.zeros((*value.shape, 2), value.dtype)})
        with pytest.raises(ValueError, match=r"fuzz\.npz"):
            load(path)


def test_a_write_protected_file_is_kept(tmp_path):
    (path := tmp_path / "law.npz").write_bytes(b"old")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match=r"law\.npz"):
        load(SAMPLES / "lqr.npz").save(path)
    assert path.read_bytes() == b"old"


def test_an_error_names_the_users_path(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=r"file.law\.npz'$"):
        load(SAMPLES / "lqr.npz").save(tmp_path / "file" / "law.npz")


def test_a_nominal_value_outside_the_ranges_must_be_given():
    design = lqr_sensitivity(lambda p: (p["a"], 1), 1, 1, params={"a": 0.0})
    law = design.schedule({"a": (1, 2)}).export()
    assert law([1], {"a": 1.5}) == pytest.approx(-1.5 - np.hypot(1.5, 1), rel=0.01)
    with pytest.raises(ValueError, match="outside"):
        law([1])


def test_an_uncontrolled_input_that_is_nominally_zero_is_exported_exactly():
    plant = system(lambda t, x, u, p: u[0] + u[1] - x, 1, 2, load=0.0)
    options = {"control_indices": [1], "equilibrium": lambda p: ([0], [p["load"], -p["load"]])}
    law = lqr_sensitivity(plant, 1, 1, **options).schedule({"load": (-2, 2)}).export()
    assert_allclose(law([0], {"load": 1.5}), [1.5, -1.5])
    assert law.error < 1e-9
