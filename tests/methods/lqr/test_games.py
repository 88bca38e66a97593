"""The linear game, against published figures, differences and the closed loop's norm."""

import re

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import SynthesisError, lqr_sensitivity

A = np.array([[-1.01887, 0.90506, -0.00215], [0.82225, -1.07741, -0.17555], [0, 0, -1]])
B = np.array([[0, 1], [0, 0], [1, 0]])
TIMES = {"continuous": (0, None), "discrete": (0.2, None), "sampled": (0, 0.2)}


def plant(params, dt=0):
    system = ct.ss(A + np.diag([params["a"], 0, 0]), B * [1, params["d"]], np.eye(3), 0)
    return system.sample(dt) if dt else system


def game(gamma=5.0, time="continuous", **options):
    dt, sample_time = TIMES[time]
    return lqr_sensitivity(
        lambda params: plant(params, dt),
        np.eye(3),
        1,
        params={"a": 0.0, "d": 1.0, "gamma": gamma},
        disturbance_indices=[1],
        gamma=lambda params: params["gamma"],
        sample_time=sample_time,
        **options,
    )


def norm(K, dt=0):
    """The gain from the disturbance to the states and the input."""
    system = plant({"a": 0, "d": 1}, dt)
    loop = system.A - system.B[:, :1] @ K
    return ct.norm(ct.ss(loop, system.B[:, 1:], np.vstack([np.eye(3), -K]), 0, dt), "inf")


def least(time):
    with pytest.raises(SynthesisError, match="too small") as error:
        game(0.5, time)
    return float(re.search(r"works is (\S+)", str(error.value))[1])


@pytest.mark.parametrize("method", ["slycot", "scipy"])
def test_the_aircraft_has_its_published_solution(method):
    design = game(method=method)
    assert_allclose(design.S[0], [1.65727, 1.39544, -0.16606], atol=1e-5)
    assert_allclose(design.K, B[:, :1].T @ design.S)
    assert_allclose(design.E, np.sort(np.linalg.eigvals(A - B[:, :1] @ design.K)))
    x = np.array([[1.0, 0.3], [-2, 0.1], [0.5, 0]])
    assert_allclose(design.nominal.worst_disturbance(x), B[:, 1:].T @ design.S @ x / 25)
    assert design.nominal.worst_disturbance(x[:, 0]).shape == (1,)
    assert not design.nominal(x)[1].any()
    assert "u[1], with gamma=5" in repr(design)


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("name", ["a", "d", "gamma"])
def test_slopes_are_those_of_differences(time, name):
    design, step = game(time=time), 1e-4
    value = design.nominal.params[name]
    laws = [design.recalculate({name: value + sign * step}) for sign in (1, -1)]
    assert_allclose(design.dK[name], (laws[0].K - laws[1].K) / (2 * step), rtol=1e-5)
    assert_allclose(design.dS[name], (laws[0].S - laws[1].S) / (2 * step), rtol=1e-5)
    moved, x = {name: value + 0.005}, np.eye(3)
    exact = design.recalculate(moved).worst_disturbance(x)
    errors = [np.abs(design.neoc(moved, k).worst_disturbance(x) - exact).max() for k in (1, 2)]
    assert errors[1] < 0.1 * errors[0]


def test_the_poles_move_as_predicted():
    design, step = game(), 1e-5
    K = design.recalculate({"gamma": 5 + step}).K
    moved = np.sort(np.linalg.eigvals(A - B[:, :1] @ K))
    assert_allclose(design.dE["gamma"], (moved - design.E) / step, rtol=1e-3, atol=1e-8)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_the_least_gamma_is_the_least_norm(time):
    gamma, dt = least(time), TIMES[time][0]
    assert 0.9999 * gamma < norm(game(gamma, time).K, dt) <= gamma * (1 + 1e-6)
    assert norm(game(1.2 * gamma, time).K, dt) < 1.2 * gamma
    with pytest.raises(SynthesisError, match="too small"):
        game(0.999 * gamma, time)


def test_random_games_keep_their_bound():
    rng, solved = np.random.default_rng(0), 0
    for dt in (0, 1) * 15:
        system = ct.ss(0.6 * rng.normal(size=(3, 3)), rng.normal(size=(3, 3)), np.eye(3), 0, dt)
        gamma = rng.uniform(0.5, 6)
        try:
            K = lqr_sensitivity(system, 1, 1, disturbance_indices=[0], gamma=gamma).K
        except SynthesisError as error:
            assert float(re.search(r"works is (\S+)", str(error))[1]) > gamma
            continue
        outputs, solved = np.vstack([np.eye(3), -K]), solved + 1
        loop = ct.ss(system.A - system.B[:, 1:] @ K, system.B[:, :1], outputs, 0, dt)
        assert ct.norm(loop, "inf") < gamma
    assert 10 < solved < 30


@pytest.mark.parametrize("time", TIMES)
def test_a_homotopy_stops_at_the_least_gamma(time):
    design, gamma = game(time=time), least(time)
    near = {"gamma": 1.02 * gamma}
    assert_allclose(design.homotopy(near).K, design.recalculate(near).K, rtol=1e-5)
    with pytest.raises(SynthesisError, match="cannot be followed") as error:
        design.homotopy({"gamma": 0.5})
    assert float(re.search(r"gamma=([\d.]+)", str(error.value))[1]) == pytest.approx(gamma, 0.01)
    with pytest.raises(SynthesisError, match="least gamma"):
        design.neoc({"gamma": 0.5})


@pytest.mark.parametrize("time", TIMES)
def test_verify_plays_both_opponents(time):
    check = game(time=time).nominal.verify()
    assert check.stable
    assert_allclose(check.cost, check.predicted_cost, rtol=1e-3)
    assert (check.undisturbed_cost < check.cost).all()
    assert "against the worst disturbance" in repr(check)


def test_no_law_beats_the_saddle_point():
    cost = game().compare({"a": 0.03}).cost
    assert cost["nominal"] > cost["neoc"] > cost["recalculated"]


def test_a_schedule_by_gamma_exports():
    design = game()
    schedule, x = design.schedule({"gamma": (4.5, 9)}), np.array([1.0, -1, 0.5])
    law, exact = schedule.law({"gamma": 6.1}), design.recalculate({"gamma": 6.1})
    assert_allclose(law(x), exact(x), rtol=0.05)
    assert_allclose(law.worst_disturbance(x), exact.worst_disturbance(x), rtol=0.05)
    assert_allclose(schedule.export()(x, {"gamma": 6.1}), law(x), rtol=1e-6)


def test_integrators_are_states_of_the_game():
    design = lqr_sensitivity(
        A, B, np.eye(4), 1, integral_action=[[1, 0, 0]], disturbance_indices=[1], gamma=50
    )
    wide = np.block([[A, np.zeros((3, 1))], [1, 0, 0, 0]]), np.vstack([B, [0, 0]])
    assert_allclose(design.S, ct.care(*wide, np.eye(4), np.diag([1, -2500]), method="scipy")[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gamma": None}, "needs both"),
        ({"disturbance_indices": None}, "needs both"),
        ({"gamma": -1}, "gamma"),
        ({"disturbance_indices": [0, 1]}, "no input"),
        ({"disturbance_indices": ["wind"]}, "unknown signal"),
        ({"control_indices": [0, 1]}, "in both"),
        ({"sample_time": 0.1, "input_delay": 1}, "a game cannot have input_delay"),
        ({"setpoints": {"x[0]": (-1, 1)}}, "a game cannot have setpoints"),
    ],
)
def test_bad_games_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lqr_sensitivity(A, B, 1, 1, **{"disturbance_indices": [1], "gamma": 5} | options)


def test_what_means_nothing_says_so():
    with pytest.raises(ValueError, match="means nothing in a game"):
        game().nominal.optimality_gap()
    with pytest.raises(ValueError, match="no game"):
        lqr_sensitivity(A, B, 1, 1).nominal.worst_disturbance([1, 0, 0])
