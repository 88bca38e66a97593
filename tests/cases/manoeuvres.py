"""Manoeuvres, with seeded neighbours that have other parameters, starts and units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import control as ct
import control.optimal as obc
import numpy as np
from scipy.optimize import NonlinearConstraint

from . import CASES, GALLERY


class Units(NamedTuple):
    """How many of the new units make one of the old."""

    time: float = 1.0
    states: np.ndarray | float = 1.0
    inputs: np.ndarray | float = 1.0
    cost: float = 1.0
    path: float = 1.0


SAME = Units()


@dataclass(frozen=True)
class Manoeuvre:
    update: Callable
    params: dict
    start: list
    horizon: float
    cost: Callable  # of (t, x, u)
    rest: list  # a constant guess at the inputs
    goal: list | None = None  # reached exactly, unless there is a `terminal` weight on the miss
    terminal: list | None = None
    limits: list | None = None
    path: tuple | None = None  # (function of x and u, low, high)
    final_time: tuple | None = None
    points: int = 31
    optimum: float | None = None  # by collocation on fine meshes, apart from this package

    def terminal_cost(self, x):
        return self.terminal @ (x - self.goal) ** 2

    def arguments(self, units=SAME):
        """Return those of `TrajectoryNEOC`, which are also `solve_optimal_trajectory`'s."""
        n, m = len(self.start), len(self.rest)
        tick, by_state, by_input = units.time, units.states * np.ones(n), units.inputs * np.ones(m)

        def update(t, x, u, params):
            rate = np.array(self.update(t / tick, x / by_state, u / by_input, params))
            return rate * by_state / tick

        def cost(t, x, u):
            return self.cost(t / tick, x / by_state, u / by_input) * units.cost / tick

        plant = ct.nlsys(update, None, states=n, inputs=m, params=self.params)
        along, at_end, terminal = [], [], None
        if self.limits:
            along.append(obc.input_range_constraint(plant, *np.transpose(self.limits) * by_input))
        if self.path:
            function, low, high = self.path

            def limited(x, u):
                return units.path * function(x / by_state, u / by_input)

            along.append((NonlinearConstraint, limited, units.path * low, units.path * high))
        if self.terminal:

            def terminal(x, u):
                return units.cost * self.terminal_cost(x / by_state)

        elif self.goal:
            at_end.append(obc.state_range_constraint(plant, *[self.goal * by_state] * 2))
        line = np.linspace(self.start, self.goal or self.start, self.points) * by_state
        arguments = {
            "sys": plant,
            "timepts": tick * np.linspace(0, self.horizon, self.points),
            "initial_state": self.start * by_state,
            "integral_cost": cost,
            "trajectory_constraints": along,
            "terminal_cost": terminal,
            "terminal_constraints": at_end,
            "initial_guess": (line.T, np.outer(self.rest * by_input, np.ones(self.points))),
        }
        if self.final_time:
            arguments["final_time"] = tick * np.array(self.final_time)
        return arguments


def quadratic(Q, R, rest=0):
    return lambda t, x, u: np.array(Q) @ x**2 + np.array(R) @ (u - rest) ** 2


def car(t, x, u, p):
    return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[0] * np.tan(u[1]) / p["wheelbase"]]


def mass(t, x, u, p):
    return [x[1], u[0] / p["mass"]]


_CART, _PVTOL = GALLERY["hanging_cart_pole"], CASES["pvtol"]
SMOOTH = {
    "steering": Manoeuvre(
        car,
        {"wheelbase": 3.0},
        [0, -2, 0],
        10,
        quadratic([0, 0, 0.1], [1, 1], [10, 0]),
        [10, 0],
        [100, 2, 0],
        [1000] * 3,
        [(8, 12), (-0.1, 0.1)],
        optimum=0.0027140172,
    ),
    "Van der Pol": Manoeuvre(
        lambda t, x, u, p: [p["mu"] * (1 - x[1] ** 2) * x[0] - x[1] + u[0], x[0]],
        {"mu": 1.0},
        [0, 1],
        5,
        quadratic([1, 1], [1]),
        [0],
        [0, 0],
        [0, 0],
        [(-0.3, 1)],
        optimum=2.867261,
    ),
    "Bryson-Denham": Manoeuvre(
        mass,
        {"mass": 1.0},
        [0, 1],
        1,
        quadratic([0, 0], [0.5]),
        [0],
        [0, -1],
        path=(lambda x, u: x[0], -np.inf, 1 / 9),
        optimum=4,
    ),
    "Rayleigh": Manoeuvre(
        lambda t, x, u, p: [x[1], (1.4 - p["damping"] * x[1] ** 2) * x[1] - x[0] + 4 * u[0]],
        {"damping": 0.14},
        [-5, -5],
        4.5,
        quadratic([1, 0], [1]),
        [0],
        [0, 0],
        limits=[(-1, 1)],
        optimum=44.720939,
    ),
    "hypersensitive": Manoeuvre(
        lambda t, x, u, p: u - p["k"] * x**3,
        {"k": 1.0},
        [1.5],
        50,
        quadratic([0.5], [0.5]),
        [0],
        [1],
        optimum=1.3308069,
    ),
    "swing-up": Manoeuvre(
        _CART.update,
        _CART.params,
        [0, np.pi, 0, 0],
        2.5,
        quadratic([1, 0, 0.1, 0.1], [0.05]),
        [0],
        [0] * 4,
        [200, 500, 50, 50],
        [(-20, 20)],
        points=41,
        optimum=6.0868836,
    ),
    "PVTOL hop": Manoeuvre(
        _PVTOL.update,
        _PVTOL.params,
        [-4, -2, 0, 0, 0, 0],
        3,
        quadratic([1, 1, 10, 0, 0, 0.1], [1, 0.05], [0, 39.2]),
        [0, 39.2],
        [0] * 6,
        [200] * 3 + [20] * 3,
        [(-3, 3), (0, 55)],
        optimum=24.291775,
    ),
}
MANOEUVRES = SMOOTH | {
    "obstacle": Manoeuvre(
        lambda t, x, u, p: [p["gain"] * u[0] * np.cos(x[2]), p["gain"] * u[0] * np.sin(x[2]), u[1]],
        {"gain": 1.0},
        [0, 0, np.pi / 2],
        5,
        quadratic([0] * 3, [1, 1]),
        [0.8, 0],
        [0, 4, np.pi / 2],
        limits=[(0, 1.5), (-1.5, 1.5)],
        path=(lambda x, u: (x[0] - 0.3) ** 2 + (x[1] - 2) ** 2, 0.64, np.inf),
    ),
    "least time": Manoeuvre(
        mass,
        {"mass": 1.0},
        [1, 0],
        4,
        lambda t, x, u: 1,
        [0],
        [0, 0],
        limits=[(-1, 1)],
        final_time=(0.5, 10),
        optimum=2,
    ),
    "least fuel": Manoeuvre(
        lambda t, x, u, p: [x[1], u[0] - p["stiffness"] * x[0]],
        {"stiffness": 1.0},
        [2, 0],
        10,
        lambda t, x, u: abs(u[0]),
        [0],
        [0, 0],
        limits=[(-1, 1)],
        points=41,
        optimum=2.039,
    ),
    "heating": Manoeuvre(
        lambda t, x, u, p: p["loss"] * (5 - x) + u,
        {"loss": 0.1},
        [20.5],
        12,
        lambda t, x, u: (1 + 0.6 * np.sin(t / 2)) * u[0],
        [0],
        limits=[(0, 3)],
        path=(lambda x, u: x[0], 19, 23),
        points=13,
    ),
}


def neighbour(seed):
    """Return a name, a manoeuvre near that one, and other units for it."""
    rng, name = np.random.default_rng(seed), list(MANOEUVRES)[seed % len(MANOEUVRES)]
    case = MANOEUVRES[name]
    n, m = len(case.start), len(case.rest)
    params = {key: value * rng.uniform(0.9, 1.1) for key, value in case.params.items()}
    start = case.start + 0.03 * rng.uniform(-1, 1, n) * np.maximum(np.abs(case.start), 1)
    units = Units(*(10 ** rng.uniform(-4, 4, size) for size in (None, n, m, None, None)))
    return name, replace(case, params=params, start=start, optimum=None), units
