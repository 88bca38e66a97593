"""A verdict is about the loop: not about the other runs, the steps, or the way to the simulator."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

from control_neoc import NonlinearNEOC, lqr_sensitivity

from ..helpers import system, trolley_design
from ..stepping import INTEGRATOR, first

CART = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)


def cubic(t, x, u, params):
    return params["a"] * x**3 + u


@pytest.mark.parametrize("sample_time", [None, 0.01])
@pytest.mark.parametrize("as_true_plant", [False, True])
def test_a_run_that_blows_up_fails_alone(sample_time, as_true_plant):
    """Under u = -k x, the state comes home from just those starts with a x^2 < k."""
    plant = system(cubic, 1, a=1.0)
    law = lqr_sensitivity(plant, 1, 1, vary=[], sample_time=sample_time).nominal
    found = law.certify({"a": (2, 3)}, plant=plant if as_true_plant else None, runs=1000)
    assert (found.failure_params["a"] * found.failures[0] ** 2).min() > law.K.item()
    starts = law._family.random_points(np.random.default_rng(0), 100_000)[0]
    lost = np.random.default_rng(1).uniform(2, 3, len(starts)) * starts**2 > law.K.item()
    assert found.counts["unstable"] == pytest.approx(1000 * lost.mean(), abs=50)
    assert found.counts["good"] == 1000 - found.counts["unstable"]


def test_a_run_that_blows_up_behind_a_continuous_filter_fails_alone():
    lqg = lqr_sensitivity(INTEGRATOR, 1, 1).output_feedback(1e-2, 1e-3)
    found = lqg.certify({"a": (-1, 4)}, plant=system(cubic, 1, a=1.0), runs=100)
    assert found.failure_params["a"].min() > 0
    assert found.counts["unstable"] > 10 and found.counts["good"] > 30


@pytest.mark.xdist_group("trolley")
@pytest.mark.parametrize("filtered", [False, True])
def test_a_limit_follows_the_parameters_of_each_run(filtered):
    """The law rides its own limit, so it passes any that is drawn inside that."""
    design = trolley_design()
    source = design.output_feedback(1e-8, 1e-8) if filtered else design.nominal
    found = source.certify({"top": (0.55, 0.65)}, runs=200)
    assert found.counts["limit"] > 10
    assert found.failure_params["top"].max() < 0.601
    assert found.worst_overshoot == pytest.approx(0.6 / 0.55 - 1, abs=0.015)
    assert source.verify({"top": 0.55}).limit_margins["speed"][0] < -0.045


def test_a_constraint_follows_the_parameters_of_each_run():
    def power(params):
        return [NonlinearConstraint(lambda x, u: params["c"] * u[0], -0.5, 0.5)]

    plant = system(lambda t, x, u, p: u, 1, c=1.0)
    options = {"domain": (-2, 2), "sample_time": 0.2, "vary": [], "tol": 0.2}
    law = NonlinearNEOC(plant, 1, 1, constraints=power, **options).nominal
    found = law.certify({"c": (0.8, 1.2)}, runs=300)
    assert found.counts["limit"] > 50 and found.failure_params["c"].min() > 1
    assert found.worst_overshoot == pytest.approx(0.2, abs=0.01)


def test_a_peak_between_the_samples_of_a_continuous_loop_is_seen():
    """On a spring that the law knows nothing of, the speed rings twenty times as fast as it."""
    loose = [LinearConstraint([[0, 1, 0]], -100, 100)]
    law = NonlinearNEOC(CART, 1, 1, domain=(-1, 1), constraints=loose).nominal
    K = ct.lqr(CART, np.eye(2), 1)[0]
    spring = ct.ss([[0, 1], [-400, 0]], [[0], [1]], [[1, 0]], 0)
    check = law.verify(plant=spring)
    loop, times = ct.ss(spring.A - spring.B @ K, spring.B, [[0, 1]], 0), np.linspace(0, 0.5, 4001)
    units = [ct.initial_response(loop, times, unit).outputs for unit in np.eye(2)]
    speeds = check.initial_states.T @ units
    assert_allclose(
        check.limit_margins["x[1]"], [100 + speeds.min(), 100 - speeds.max()], atol=0.02
    )


@pytest.mark.parametrize("R", [1, 1e-6])
def test_the_cost_on_a_true_plant_is_right_however_stiff_the_loop(R):
    law = lqr_sensitivity(CART, 1, R).nominal
    check = law.verify(plant=CART)
    assert_allclose(check.cost, law.value(check.initial_states), rtol=2e-4)


@pytest.mark.parametrize("pole", [10, 25, 60, 1e3, 1e5])
def test_the_loop_transfer_is_exact_for_a_lag_of_any_speed(pole):
    law = lqr_sensitivity(CART, 1, 0.1, sample_time=0.1).nominal
    lagging = ct.ss([[0, 1, 0], [0, 0, 1], [0, 0, -pole]], [[0], [0], [pole]], [[1, 0, 0]], 0)
    held, z = lagging.sample(0.1), np.exp(1j * np.array([0.1, 0.5, 2]))
    exact = ct.ss(held.A, held.B, np.c_[law.K, 0], 0, 0.1)
    assert_allclose(law.loop_transfer(plant=lagging)(z), exact(z), rtol=1e-5)


def test_a_few_stiff_runs_among_many_are_not_called_unstable():
    def lagging(t, x, u, params):
        return [x[1], x[2], (u[0] - x[2]) * 10 ** (1 + 4 * params["k"] ** 4)]

    plant = ct.nlsys(lagging, first, states=3, inputs=1, outputs=1, params={"k": 0.0})
    law = lqr_sensitivity(CART, 1, 1, sample_time=0.1).nominal
    assert law.certify({"k": (0, 1)}, plant=plant, runs=200).counts["good"] == 200


def test_dry_friction_leaves_an_offset_and_is_not_unstable():
    def sticking(t, x, u, params):
        return [x[1], u[0] - 0.05 * np.sign(x[1])]

    law = lqr_sensitivity(CART, 1, 1, sample_time=0.1).nominal
    found = law.certify(plant=ct.nlsys(sticking, first, states=2, inputs=1, outputs=1), runs=100)
    assert found.counts["offset"] > 90 and not found.counts["unstable"]
    assert found.worst_offset < 0.05 / law.K[0, 0]


def test_integrators_start_at_zero_and_a_failure_can_be_replayed():
    plant = system(lambda t, x, u, p: p["a"] * x + u + p["load"], 1, a=0.0, load=0.0)
    law = lqr_sensitivity(plant, 1, 1, vary=[], integral_action=[[1]]).nominal
    assert law.certify({"load": (-1, 1)}, runs=100).counts["good"] == 100
    found = law.certify({"a": (law.K[0, 0] + 0.5, 5)}, runs=20)
    assert found.failures.shape == (2, 20) and not found.failures[1].any()
    assert found.replay(3).states[0, 0] == found.failures[0, 3]


@pytest.mark.slow
def test_continuous_filters_are_compared_side_by_side():
    lqg = lqr_sensitivity(system(lambda t, x, u, p: p["b"] * u, 1, b=1.0), 1, 1).output_feedback(
        1e-4, 1e-4
    )
    assert lqg.robustify({"b": (0.8, 1.2)}).certificate.counts["good"] >= 990
