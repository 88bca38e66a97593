"""Isaacs's equation, against a closed form, differences and the bound that it promises."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import NonlinearNEOC, SynthesisError

X = np.random.default_rng(0).uniform(-1, 1, (2, 40))


def gains(x):
    return np.cos(2 * x[0]) + 2, np.sin(4 * x[0]) + 2


def converse(t, x, u, params):
    """Vamvoudakis and Lewis's game, whose value is the same for every gamma."""
    g, k = gains(x)
    lift = x[1] * (g**2 - k**2 / params["gamma"] ** 2) / 4
    return [x[1] - x[0], -(x[0] ** 3) - x[1] ** 3 + lift + g * u[0] + k * u[1]]


def pendulum(t, x, u, params):
    return [x[1], np.sin(x[0]) - 0.5 * x[1] + u[0] / params["m"] + np.cos(x[0]) * u[1]]


def game(update, Q, params, **options):
    plant = ct.nlsys(update, None, states=2, inputs=["u", "w"], params=params)
    given = {"domain": (-1, 1), "disturbance_indices": ["w"], "gamma": lambda p: p["gamma"]}
    return NonlinearNEOC(plant, Q, 1, **given | options)


@pytest.fixture(scope="module")
def windy():
    return game(pendulum, np.eye(2), {"m": 1.0, "gamma": 2.5})


@pytest.mark.parametrize("options", [{}, {"degree": 4}, {"degree": 4, "projection": "galerkin"}])
def test_the_closed_form_is_found(options):
    design = game(converse, lambda x, p: x[0] ** 4 + x[1] ** 4, {"gamma": 8.0}, **options)
    g, k = gains(X)
    for law, gamma in (design.nominal, 8), (design.neoc({"gamma": 6}), 6):
        assert_allclose(law.value(X), X[0] ** 4 / 4 + X[1] ** 2 / 2, atol=1e-5)
        assert_allclose(law(X), [-g * X[1] / 2, 0 * g], atol=1e-4)
        assert_allclose(law.worst_disturbance(X), [k * X[1] / (2 * gamma**2)], atol=1e-5)
    assert design.nominal.verify().stable


def test_runs_against_the_worst_disturbance_cost_the_value(windy):
    check = windy.nominal.verify()
    assert check.stable and "against the worst disturbance" in repr(windy)
    assert_allclose(check.cost, check.predicted_cost, rtol=5e-3)
    assert (check.undisturbed_cost < check.cost).all()


@pytest.mark.parametrize(("name", "change"), [("m", 0.04), ("gamma", -0.1)])
def test_neoc_is_the_taylor_polynomial(windy, name, change):
    moved = {name: windy.nominal.params[name] + change}
    exact = windy.recalculate(moved)
    laws = windy.nominal, windy.neoc(moved), windy.neoc(moved, order=2)
    for signal in "__call__", "worst_disturbance":
        errors = [np.abs(getattr(law, signal)(X) - getattr(exact, signal)(X)).max() for law in laws]
        assert errors[2] < 0.2 * errors[1] < 0.04 * errors[0]


@pytest.mark.parametrize("frequency", [0.1, 0.6, 2])
def test_no_disturbance_gains_more_than_gamma(windy, frequency):
    t = np.linspace(0, 60, 1201)
    w = 0.5 * np.sin(frequency * t)
    response = ct.input_output_response(windy.nominal.closed_loop(), t, [0 * t, w])
    assert (response.outputs[:3] ** 2).sum() < 2.5**2 * (w**2).sum()


def test_schedules_and_export_follow(windy):
    law = windy.schedule({"gamma": (2.2, 4)}).law({"gamma": 3.1})
    exact = windy.recalculate({"gamma": 3.1})
    assert_allclose(law(X), exact(X), atol=0.1)
    assert_allclose(law.worst_disturbance(X), exact.worst_disturbance(X), atol=0.01)
    assert_allclose(windy.nominal.export()(X), windy.nominal(X), atol=1e-6)


def test_input_limits_hold():
    law = game(pendulum, np.eye(2), {"m": 1.0, "gamma": 5}, input_limits=(-3, 3)).nominal
    assert np.abs(law(X)).max() == 3 and law.verify().stable


def test_too_small_a_gamma_is_refused(windy):
    with pytest.raises(SynthesisError, match="least gamma that works is 1"):
        game(pendulum, np.eye(2), {"m": 1.0, "gamma": 0.5})
    with pytest.raises(SynthesisError, match="past gamma=1: gamma is the least"):
        windy.homotopy({"gamma": 0.5})


@pytest.mark.parametrize(
    "options", [{"sample_time": 0.1}, {"state_limits": {1: (-2, 2)}}, {"method": "extremals"}]
)
def test_what_needs_extremals_is_refused(options):
    with pytest.raises(TypeError, match=f"a game cannot have {next(iter(options))}"):
        game(pendulum, np.eye(2), {"m": 1.0, "gamma": 5}, **options)


def test_an_opponent_must_act_in_proportion():
    def bent(t, x, u, params):
        return [x[1], u[0] + np.sin(u[1])]

    with pytest.raises(TypeError, match="not affine in w"):
        game(bent, np.eye(2), {"gamma": 5})
