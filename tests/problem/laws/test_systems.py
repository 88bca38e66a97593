"""Controllers and closed loops, inside python-control's own simulations."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import NEOCWarning, NonlinearNEOC, lqr_sensitivity

from ...cases import CASES, design_for
from ...helpers import cart_pole_matrices, pendulum, pendulum_design, system

TIMES = np.linspace(0, 6, 61)


def response(sys, x0, inputs=0, times=TIMES, **options):
    accuracy = {"rtol": 1e-9, "atol": 1e-11}
    return ct.input_output_response(sys, times, inputs, x0, solve_ivp_kwargs=accuracy, **options)


def named_plant():
    return ct.nlsys(pendulum, None, states=["theta", "omega"], inputs="torque", params={"m": 1.0})


def wired(plant, controller, inputs=()):
    outputs = [*plant.state_labels, *plant.input_labels]
    return ct.interconnect([plant, controller], inputs=list(inputs), outputs=outputs)


@pytest.fixture(scope="module", params=["nonlinear", "lqr"])
def design(request):
    if request.param == "lqr":
        return lqr_sensitivity(named_plant(), np.eye(2), 1)
    return pendulum_design(named_plant())


def test_controller_gives_the_closed_loops_response(design):
    law = design.neoc({"m": 0.8})
    by_hand = response(wired(named_plant(), law.controller()), [1.5, 0], params=law.params)
    assert_allclose(by_hand.outputs, response(law.closed_loop(), [1.5, 0]).outputs, atol=1e-8)


def test_signal_names(design):
    loop, controller = design.nominal.closed_loop(name="loop"), design.nominal.controller()
    assert (loop.name, loop.state_labels) == ("loop", ["theta", "omega"])
    assert (loop.input_labels, loop.output_labels) == (["d_torque"], ["theta", "omega", "torque"])
    assert (controller.input_labels, controller.output_labels) == (["theta", "omega"], ["torque"])
    assert controller.nstates == 0
    assert design.closed_loop("m").input_labels == ["d_torque", "m"]
    assert design.controller(["m"]).input_labels == ["theta", "omega", "m"]


def test_disturbance_adds_to_the_input(design):
    run = response(design.nominal.closed_loop(), [0, 0], 0.3)
    assert_allclose(run.outputs[2], design.nominal(run.states)[0] + 0.3, atol=1e-12)
    assert run.states[0, -1] > 0.1


def test_a_law_is_frozen(design):
    stale = response(design.nominal.closed_loop({"m": 1.2}), [1, 0]).outputs
    for loop in (design.nominal.closed_loop(), wired(named_plant(), design.nominal.controller())):
        assert_allclose(response(loop, [1, 0], params={"m": 1.2}).outputs, stale, atol=1e-8)


def test_a_design_retunes_and_simulations_do_not_leak(design):
    for loop in (design.closed_loop(), wired(named_plant(), design.controller())):
        for params in ({"m": 0.8}, {}, {"m": 1.2}, {"m": 0.8}, None):
            expected = response(design.neoc(params).closed_loop(), [1, 0]).outputs
            assert_allclose(response(loop, [1, 0], params=params).outputs, expected, atol=1e-8)


def test_scheduled_signals(design):
    fixed = response(design.neoc({"m": 1.2}).closed_loop(), [1, 0]).outputs
    assert_allclose(response(design.closed_loop(["m"]), [1, 0], [0, 1.2]).outputs, fixed, atol=1e-8)
    run = response(design.closed_loop(["m"]), [1, 0], [0, 1 + TIMES / 20])
    assert_allclose(run.outputs[2, 20], design.neoc({"m": 1.1})(run.states[:, 20])[0])
    estimator = ct.nlsys(None, lambda t, x, u, p: 1.2, inputs=0, outputs="m")
    loop = ct.interconnect(
        [named_plant(), estimator, design.controller("m")], inputs=[], outputs="torque"
    )
    assert_allclose(response(loop, [1, 0], params={"m": 1.2}).y[0], fixed[2], atol=1e-8)


def test_simulation_that_changes_what_cannot_be_followed_warns():
    plant = system(pendulum, m=1.0, other=1.0)
    loop = lqr_sensitivity(plant, np.eye(2), 1, vary="m").closed_loop()
    with pytest.warns(NEOCWarning, match="other.*vary"):
        response(loop, [1, 0], params={"other": 2})


def test_unstable_loops_warn(design):
    with pytest.warns(NEOCWarning, match="locally unstable at m=5"):
        design.nominal.closed_loop({"m": 5})
    with pytest.warns(NEOCWarning, match="locally unstable"):
        design.neoc({"m": -0.3}).controller()
    with pytest.warns(NEOCWarning, match="locally unstable"):
        response(design.closed_loop(), [0, 0], params={"m": -0.3})


@pytest.mark.parametrize("dt", [0, 0.05])
def test_linear_loops_are_state_space(dt):
    def model(p):
        A, B = cart_pole_matrices(p)
        sys = ct.ss(A, np.c_[B], [[1, 0, 0, 0]], [[0.5]])
        return sys.sample(dt) if dt else sys

    design = lqr_sensitivity(model, np.eye(4), 1, params={"b": 0.1})
    law, plant = design.neoc({"b": 0.3}), model({"b": 0.3})
    loop = law.closed_loop()
    assert isinstance(loop, ct.StateSpace)
    assert loop.dt == dt
    assert_allclose(loop.A, plant.A - plant.B @ law.K)
    assert_allclose(loop.C, np.vstack([plant.C - plant.D @ law.K, -law.K]))
    assert_allclose(np.vstack([loop.B, loop.D]), np.vstack([plant.B, [[0.5], [1]]]))
    times, x0 = np.arange(40) * 0.05, [0.1, 0, 0.1, 0]
    tuned = response(design.closed_loop(), x0, times=times, params={"b": 0.3})
    assert_allclose(tuned.outputs, ct.initial_response(loop, times, x0).outputs, atol=1e-6)


def test_nonlinear_design_on_a_linear_plant_gives_state_space():
    plant = ct.ss([[0, 1], [1, 0]], [[0], [1]], np.eye(2), 0)
    loop = NonlinearNEOC(plant, np.eye(2), 1, domain=(-1, 1)).nominal.closed_loop()
    assert_allclose(loop.A, plant.A - plant.B @ ct.lqr(plant, np.eye(2), 1)[0], atol=1e-9)


@pytest.mark.parametrize("linear", [True, False])
def test_controller_with_integrators(linear):
    plant = named_plant()
    if linear:
        plant = ct.ss(*ct.ssdata(ct.linearize(plant, 0, 0)), states=["a", "b"], outputs=["a", "b"])
    law = lqr_sensitivity(plant, np.eye(3), 1, integral_action=[[1, 0]]).nominal
    by_hand = response(wired(plant, law.controller()), [1, 0, 0])
    assert_allclose(by_hand.states, response(law.closed_loop(), [1, 0, 0]).states, atol=1e-6)


def test_scheduled_pvtol_holds_position_while_its_mass_drifts():
    design, times = design_for(CASES["pvtol"], degree=4), np.linspace(0, 10, 51)
    run = response(design.closed_loop(["m"]), 0, [0, 0, 4 + 0.08 * times], times)
    assert np.abs(run.states).max() < 1e-6
    stale, tuned = design.nominal.verify({"m": 4.8}), design.neoc({"m": 4.8}).verify()
    assert not stale.settled.any()
    assert tuned.stable
