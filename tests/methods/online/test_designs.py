"""`method="online"`, with all that a design offers."""

import pickle
from functools import cache

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import NEOCWarning, NonlinearNEOC, load, lqr_sensitivity

from ...export.firmware import Firmware, needs_compiler
from ...helpers import drone_plant, held, system
from ...stepping import in_python

PERIOD = 0.1
on_drone = pytest.mark.xdist_group("online drone")


def speed_limit(p):
    return {"speed": (-p["top"], p["top"])}


def drone_design(**options):
    usual = {
        "domain": [(-3, 3), (-0.5, 0.5)],
        "params": {"top": 1.0},
        "sample_time": PERIOD,
        "input_limits": (-2, 2),
        "state_limits": speed_limit,
    }
    return NonlinearNEOC(drone_plant(), np.eye(2), 0.5, **usual | options)


usual_design = cache(drone_design)


def flight(step, signals=lambda k: (), count=80, **changes):
    """Return the states of the drone under a function that takes one sample."""
    plant, states = drone_plant(), [np.array([3.0, 0])]
    for k in range(count):
        u = step(states[-1], signals(k))
        states.append(held(plant.updfcn, plant.params | changes, states[-1], u, PERIOD)[-1])
    return np.transpose(states)


@on_drone
def test_it_is_the_default_and_says_what_it_chose():
    design = usual_design()
    assert design.method == "online"
    for text in ("horizon", "stages", "Newton steps"):
        assert text in str(design)
    assert design.nominal.optimality_gap(initial_states=[[3, -1], [0, 0.4]]).percent.max() < 0.1


@on_drone
def test_near_the_trim_it_is_lqr():
    lqr = lqr_sensitivity(drone_plant(), np.eye(2), 0.5, sample_time=PERIOD)
    assert_allclose(usual_design().nominal(1e-6 * np.eye(2)) / 1e-6, -lqr.K, rtol=1e-4)
    assert_allclose(usual_design().weights, lqr.S, rtol=1e-6)


@on_drone
def test_the_plan_predicts_the_run():
    law = usual_design().nominal
    plan, run = law.plan([3, 0]), flight(in_python(law.controller()), count=200)
    assert_allclose(plan.states, run[:, np.round(plan.time / PERIOD).astype(int)], atol=0.05)
    assert plan.inputs[0, 0] == law([3, 0])[0]


@on_drone
def test_neoc_plans_on_the_changed_model():
    design, change = usual_design(), {"mass": 1.5, "wind": 0.3, "top": 0.6}
    x = np.array([[3, -2, 0.5], [0, 0.5, -0.55]])
    assert_allclose(design.neoc(change)(x), design.recalculate(change)(x), atol=0.02)
    run = flight(in_python(design.neoc(change).controller()), count=200, mass=1.5, wind=0.3)
    assert run[1].min() == pytest.approx(-0.6, abs=1e-3)
    assert np.abs(run[:, -1]).max() < 1e-3


@on_drone
def test_a_previewed_limit_is_met_in_time():
    """Without preview, the drone is still at its old top speed when that drops."""

    def top(k):
        return 1.0 if k < 15 else 0.3

    told = in_python(usual_design().controller("top", preview=10))
    assert flight(told, lambda k: [top(k + j) for j in range(11)])[1, 15:].min() > -0.301
    untold = in_python(usual_design().controller("top"))
    assert flight(untold, lambda k: [top(k)])[1, 15] < -0.9


@on_drone
@needs_compiler
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-6), ("float32", 2e-3)])
def test_the_pickle_the_file_and_the_c_fly_alike(dtype, tolerance, tmp_path):
    def signals(k):
        return [0.2] * 4 + [1.0 if k + j < 15 else 0.5 for j in range(4)]

    design, names = pickle.loads(pickle.dumps(usual_design())), ["wind", "top"]
    design.export({"wind": (-0.5, 0.5), "top": (0.3, 1.2)}, preview=3).save(tmp_path / "law")
    portable = load(tmp_path / "law")
    firmware = Firmware(portable, tmp_path, dtype)
    wanted = flight(in_python(design.controller(names, preview=3)), signals, wind=0.2)
    assert_allclose(
        flight(in_python(portable.controller(names)), signals, wind=0.2), wanted, 0, 1e-6
    )
    found = flight(lambda y, p: firmware.step(y, p)[0], signals, wind=0.2)
    assert_allclose(found, wanted, atol=tolerance)


@on_drone
def test_without_a_compiler_the_inputs_are_the_same(monkeypatch):
    wanted = flight(in_python(usual_design().nominal.controller()), count=30)
    monkeypatch.setenv("CC", "no-such-compiler")
    law = pickle.loads(pickle.dumps(usual_design().nominal))
    assert_allclose(flight(in_python(law.controller()), count=30), wanted, atol=1e-7)


@on_drone
def test_a_limit_that_excludes_the_trim_is_told_of():
    design = drone_design(params={"wall": -4.0}, state_limits=lambda p: {0: (p["wall"], None)})
    with pytest.warns(NEOCWarning, match="exclude the trim"):
        law = design.neoc({"wall": 1.0})
    assert flight(in_python(law.controller()), count=200)[:, -1] == pytest.approx([1, 0], abs=0.01)


def test_a_short_horizon_earns_a_warning():
    with pytest.warns(NEOCWarning):
        drone_design(horizon=0.2, stages=2, input_limits=(-0.1, 0.1))


def table_lookup(t, x, u, p):
    return [u[0] - {True: 1.0, False: 2.0}[bool(x.tobytes()[7] < 128)] * x[0]]


LARGE = ct.ss(0.5 * np.eye(101), np.ones((101, 1)), np.eye(101), 0, 1)


@pytest.mark.parametrize(
    ("plant", "options", "cause"),
    [
        (system(lambda t, x, u, p: u - x, 1), {}, "give a sample_time"),
        (system(table_lookup, 1), {"sample_time": 0.1}, "cannot be traced"),
        (LARGE, {"domain": None, "initial_states": np.eye(101, 3)}, "101 states"),
    ],
)
@pytest.mark.filterwarnings("ignore::control_neoc.NEOCWarning")
def test_what_it_cannot_plan_gets_an_error_or_another_method(plant, options, cause):
    options = {"domain": (-1, 1), "tol": 0.05} | options
    with pytest.raises(ValueError, match=cause):
        NonlinearNEOC(plant, 1, 1, method="online", **options)
    assert NonlinearNEOC(plant, 1, 1, **options).method != "online"


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"horizon": -1}, ValueError, "horizon must be positive"),
        ({"horizon": 0.01}, ValueError, "unit of time"),
        ({"horizon": "long"}, TypeError, "horizon"),
        ({"stages": 1}, ValueError, "stages must be at least"),
        ({"stages": 2.5}, TypeError, "stages"),
        ({"stages": 10**6}, ValueError, "size limit"),
        ({"stages": 20, "horizon": 1}, ValueError, "more than the 10 samples"),
        ({"stages": 10, "method": "extremals"}, ValueError, "belong to"),
    ],
)
def test_a_bad_horizon_or_count_of_stages(options, error, cause):
    with pytest.raises(error, match=cause):
        drone_design(**options)
