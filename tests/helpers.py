"""Problems and measures that several test files use."""

from functools import cache

import control as ct
import numpy as np
import pytest

from control_neoc import NEOCWarning, NonlinearNEOC

from .cases import CASES, GALLERY, design_for

EVEN = [(2,), (4,), (6,), (8,), (10,)]
QUARTIC = [(2, 0), (1, 1), (0, 2), (4, 0), (3, 1), (2, 2), (1, 3), (0, 4)]


def grid(*ranges, count=41):
    ticks = [np.linspace(*pair, count) for pair in ranges]
    return np.reshape(np.meshgrid(*ticks), (len(ranges), -1))


def response(sys, times, x0, inputs=0, **options):
    accuracy = {"rtol": 1e-9, "atol": 1e-11}
    return ct.input_output_response(sys, times, inputs, x0, solve_ivp_kwargs=accuracy, **options)


def gap(first, second, x):
    return np.abs(first(x) - second(x)).max()


def system(update, states=2, inputs=1, **params):
    return ct.nlsys(update, None, states=states, inputs=inputs, params=params)


def pendulum(t, x, u, params):
    return [x[1], np.sin(x[0]) - x[1] + u[0] / params["m"]]


def pendulum_design(update=pendulum, Q=((1, 0), (0, 1)), R=1, **options):
    plant = update if isinstance(update, ct.InputOutputSystem) else system(update, m=1.0)
    return NonlinearNEOC(plant, Q, R, **{"domain": (-2, 2), "degree": 6} | options)


@cache
def case_design(name):
    return design_for((CASES | GALLERY)[name])


def cart_pole_matrices(params):
    """The paper's example 1."""
    M, m, length, inertia, g, b = 0.5, 0.2, 0.3, 0.006, 9.8, params["b"]
    ml, J = m * length, inertia + m * length**2
    p = inertia * (M + m) + M * m * length**2
    A = [
        [0, 1, 0, 0],
        [0, -J * b / p, ml**2 * g / p, 0],
        [0, 0, 0, 1],
        [0, -ml * b / p, ml * g * (M + m) / p, 0],
    ]
    return A, [0, J / p, 0, ml / p]


@cache
def example_2():
    return NonlinearNEOC(
        system(lambda t, x, u, p: -p["a"] * x + u, states=1, a=1.0),
        lambda x, p: (1 + p["a"]) * x[0] ** 2 + x[0] ** 4,
        1,
        domain=(-1, 1),
        basis=EVEN,
        initial_law=lambda x: -5 * x,
        projection="galerkin",
    )


def example_3(**options):
    settings = {"domain": (0, 1), "initial_law": lambda x: -(x**2), "projection": "galerkin"}
    with pytest.warns(NEOCWarning, match="not stabilisable"):
        return NonlinearNEOC(
            system(lambda t, x, u, p: p["a"] * x**2 * u, states=1, a=1.0),
            lambda x, p: p["a"] * x[0] ** 2 + p["a"] ** 2 * x[0] ** 4,
            1,
            **{"basis": EVEN} | settings | options,
        )


@cache
def example_4():
    return NonlinearNEOC(
        system(CASES["pendulum"].update, m=1.0, l=1.0),
        lambda x, p: p["l"] ** 2 * (x[0] ** 2 + x[1] ** 2),
        1,
        domain=(-1, 1),
        basis=QUARTIC,
        initial_law=lambda x: -np.sin(x[0]) - x[0] - x[1],
        projection="galerkin",
    )


DOUBLE_INTEGRATOR = ct.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)


def trolley(t, x, u, p):
    return [x[0] + 0.25 * x[1], x[1] + 0.25 * np.sin(u[0]) / p["m"]]


def top_speed(p):
    return {"speed": (-p["top"], None)}


@cache
def trolley_design():
    """Discrete, not affine, and with both kinds of limit; quick for the extremals method."""
    plant = ct.nlsys(
        trolley,
        None,
        states=["position", "speed"],
        inputs="push",
        params={"m": 1.0, "top": 0.6},
        dt=0.25,
    )
    return NonlinearNEOC(
        plant,
        np.eye(2),
        0.5,
        domain=[(-2, 2), (-0.5, 0.5)],
        input_limits=(-0.8, 0.8),
        state_limits=top_speed,
    )
