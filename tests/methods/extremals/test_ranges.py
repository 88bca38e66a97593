"""Explicit laws for set points and ranges, away from the steps that they were learned on."""

from functools import cache

import control as ct
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from control_neoc import NonlinearNEOC, SynthesisError

POLES = np.exp([-1 / 16.7, -1 / 14.9])
on_column = pytest.mark.xdist_group("two lags")


def explicit(*arguments, **options):
    return NonlinearNEOC(*arguments, method="extremals", **options)


def two_lags(t, x, u, params):
    """The second is moved by the feed alone."""
    return POLES * x + [12.8, 3.8] * (1 - POLES) * np.array([u[0], params["feed"]])


@cache
def column():
    names = {"states": 2, "inputs": "reflux", "outputs": "top"}
    plant = ct.nlsys(two_lags, lambda t, x, u, p: x.sum(), dt=1, params={"feed": 0.0}, **names)
    limits = {"input_limits": (-0.5, 0.5), "input_rate_limits": (-0.05, 0.05)}
    options = {"setpoints": {"top": (-1, 1)}, "input_move_weight": 1}
    return explicit(plant, np.ones((2, 2)), 1e-3, **options, **limits)


def inputs_along(controller, update, signals, x):
    """Return the measurements and the inputs of a loop whose one output is the sum of x."""
    state, rows = np.zeros(controller.nstates), []
    for k, values in enumerate(signals):
        given = [x.sum(), *values]
        u, state = controller.output(k, state, given), controller.dynamics(k, state, given)
        rows.append((x.sum(), u[0]))
        x = update(k, x, u)
    return np.transpose(rows)


@on_column
def test_a_state_that_no_input_reaches_is_learned_too():
    law = column().nominal
    from_reflux, from_feed = (law(x, remembered=[[0]])[0] for x in 0.01 * np.eye(2))
    assert from_feed == pytest.approx(from_reflux, rel=0.2)


@on_column
def test_feedforward_helps_and_a_load_keeps_the_margins():
    servo, feed = column().output_feedback(RN=1e-4), 0.05 * (np.arange(80) >= 5)

    def peak(told):
        def update(k, x, u):
            return two_lags(k, x, u, {"feed": feed[k]})

        signals = np.column_stack([0 * feed, told])
        return np.abs(inputs_along(servo.controller("feed"), update, signals, np.zeros(2))[0]).max()

    assert peak(feed) < peak(0 * feed) / 2
    assert servo.margins({"feed": -0.3}).phase == pytest.approx(servo.margins().phase, abs=10)


def test_an_export_agrees_with_its_source_where_some_set_points_are_out_of_reach():
    def update(t, x, u, params):
        return u - np.sin(x) + params["load"]

    plant = ct.nlsys(update, None, states=1, inputs=1, outputs="y", params={"load": 0.0})
    options = {"setpoints": {"y": (-2, 2)}, "sample_time": 0.1, "input_limits": (-3, 3)}
    servo = explicit(plant, 10, 0.5, **options).output_feedback(RN=1e-6)
    portable = servo.export({"load": (-0.5, 0.5)})

    def step(k, x, u):
        return x + 0.1 * update(k, x, u, {"load": 0.3})

    own, exported = (
        inputs_along(each.controller("load"), step, [[1.5, 0.3]] * 30, np.zeros(1))[1]
        for each in (servo, portable)
    )
    assert np.abs(own - exported).max() < 1e-3
    assert 0 < portable.error < 0.02


def test_a_quick_loop_whose_trims_rest_on_a_limit_settles():
    plant = ct.ss(np.diag([0.9, 0.8]), np.diag([0.1, 0.2]), [[1, 1]], 0, 1, outputs="flow")
    options = {"setpoints": {"flow": (-1, 1)}, "input_limits": [(-0.2, 0.2), (-2, 2)], "tol": 0.03}
    design = explicit(plant, np.ones((2, 2)), 0.1, **options)
    assert design.nominal.verify().stable


def test_the_guard_takes_finer_steps_on_a_faster_plant():
    def update(t, x, u, params):
        return [x[1], (u[0] - x[1]) / params["tau"]]

    plant = ct.nlsys(update, None, states=["p", "v"], inputs=1, params={"tau": 1.0})
    options = {"sample_time": 0.2, "state_limits": {"v": (-0.4, 0.4)}, "tol": 0.02}
    design = explicit(plant, 1, 0.1, domain=[(-2, 2), (-0.2, 0.2)], **options)
    law = design.recalculate({"tau": 0.05})
    for each in (law, law.export()):  # within a sample, v comes to e**-4 of the input
        assert each([2, 0])[0] * (1 - np.exp(-4)) == pytest.approx(-0.4, abs=0.004)


@pytest.mark.filterwarnings("ignore::control_neoc.NEOCWarning")
def test_a_range_in_which_a_limit_covers_the_trim_is_refused():
    """The band is clear of the trim at both ends of the range, and at every sixth of the way."""

    def keep_out(params):
        return [(NonlinearConstraint, lambda x, u: (x[0] - params["at"]) ** 2, 0.01, np.inf)]

    plant = ct.nlsys(lambda t, x, u, p: u, None, states=1, inputs=1, params={"at": 3.0})
    options = {"constraints": keep_out, "sample_time": 0.1, "tol": 0.05}
    design = explicit(plant, 1, 1, domain=[(-1, 1)], **options)
    with pytest.raises(SynthesisError, match="ranges cannot be scheduled"):
        design.schedule({"at": (-4.3, 3)})


@on_column
def test_a_design_leaves_its_problem_as_it_was_built():
    problem = column()._family.problem
    before, params = dict(vars(problem)), dict(problem.parameters.nominal)
    column().output_feedback(RN=1e-4, disturbances=["top"])
    assert all(vars(problem)[name] is value for name, value in before.items())
    assert problem.parameters.nominal == params
