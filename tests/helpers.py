"""Problems and measures that several test files use."""

from functools import cache

import control as ct
import control.optimal as obc
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from control_neoc import NEOCWarning, NonlinearNEOC, TrajectoryNEOC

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
def case_design(name, method=None):
    return design_for((CASES | GALLERY)[name], method=method)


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
        method="extremals",
    )


def drone(t, x, u, p):
    return [x[1], u[0] / p["mass"] - 0.3 * x[1] * np.abs(x[1]) + p["wind"]]


def position(t, x, u, p):
    return x[:1]


def drone_plant(update=drone):
    """Only its position is measured."""
    return ct.nlsys(
        update,
        position,
        states=["position", "speed"],
        inputs="push",
        outputs="y",
        params={"mass": 1.0, "wind": 0.0},
    )


@cache
def late_design():
    """Sampled, with a delay, and limits on the input, its rate and the speed."""
    return NonlinearNEOC(
        drone_plant(),
        np.eye(2),
        0.5,
        domain=[(-3, 3), (-0.5, 0.5)],
        vary=["wind"],
        sample_time=0.2,
        input_limits=(-2, 2),
        input_rate_limits=(-5, 5),
        input_delay=1,
        state_limits={"speed": (-1, 1)},
    )


@cache
def sensed_design():
    design = NonlinearNEOC(
        drone_plant(),
        np.eye(2),
        0.5,
        domain=[(-3, 3), (-0.5, 0.5)],
        sample_time=0.1,
        input_limits=(-2, 2),
        state_limits={"speed": (-1, 1)},
    )
    P0 = np.diag([4, 0.1, 0.04])
    return design.output_feedback(np.diag([1e-8, 1e-6, 1e-6]), 1e-5, P0=P0, estimate="wind")


@cache
def round_design():
    """Two inputs within a circle, each with a limit on its rate."""
    A, B = np.array([[0.9, 0.3], [-0.3, 0.9]]), np.diag([0.5, 0.3])
    plant = ct.nlsys(
        lambda t, x, u, p: A @ x + B @ u, None, states=2, inputs=2, dt=True, params={"radius": 1.0}
    )
    return NonlinearNEOC(
        plant,
        1,
        0.1,
        domain=(-2, 2),
        constraints=lambda p: [(NonlinearConstraint, lambda x, u: u @ u, None, p["radius"] ** 2)],
        input_rate_limits=(-0.7, 0.7),
    )


@cache
def braking_design():
    """Bryson and Denham's problem, whose optimal cost is 4 without drag."""
    plant = system(lambda t, x, u, p: [x[1], u[0] - p["drag"] * x[1]], drag=0.0)
    return TrajectoryNEOC(
        plant,
        np.linspace(0, 1, 11),
        [0, 1],
        lambda x, u: u[0] ** 2 / 2,
        [(NonlinearConstraint, lambda x, u: x[0], -np.inf, 1 / 9)],
        terminal_constraints=[obc.state_range_constraint(plant, [0, -1], [0, -1])],
    )


def held(update, params, x, u, period, parts=4):
    """Integrate over one sample, for states and inputs by columns."""

    def rate(y):
        return np.array(np.broadcast_arrays(*update(0, y, u, params)))

    h, path = period / parts, []
    for _ in range(parts):
        k1 = rate(x)
        k2 = rate(x + h / 2 * k1)
        k3 = rate(x + h / 2 * k2)
        path.append(x := x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3)))
    return np.array(path)
