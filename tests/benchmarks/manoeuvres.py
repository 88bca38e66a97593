"""`TrajectoryNEOC` beside `solve_optimal_trajectory`, on the same arguments, and as time grows."""

import warnings
from typing import NamedTuple

import control as ct
import control.optimal as obc
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import NonlinearConstraint

from control_neoc import TrajectoryNEOC

from ..cases import CASES, GALLERY
from .measure import duration, header, in_new_process, row, timed


class Problem(NamedTuple):
    """The optima are from collocation by IPOPT on fine meshes, apart from this package."""

    optimum: float
    update: object
    horizon: float
    ends: tuple  # the start, and the goal
    weights: tuple  # diagonals: on x, on u less the `rest`, and on the miss; None for no miss
    limits: list | None = None
    rest: tuple = (0,)
    path: tuple = ()
    points: int = 31

    def arguments(self):
        (start, goal), (Q, R, final) = self.ends, self.weights
        plant = ct.nlsys(lambda t, x, u, p: self.update(x, u), None, states=len(Q), inputs=len(R))
        along = [(NonlinearConstraint, *self.path)] if self.path else []
        if self.limits:
            along.append(obc.input_range_constraint(plant, *np.transpose(self.limits)))
        inputs = np.outer(self.rest, np.ones(self.points))
        return {
            "sys": plant,
            "timepts": np.linspace(0, self.horizon, self.points),
            "initial_state": start,
            "integral_cost": obc.quadratic_cost(plant, np.diag(Q), np.diag(R), u0=self.rest),
            "trajectory_constraints": along,
            "terminal_cost": final and obc.quadratic_cost(plant, np.diag(final), None, x0=goal),
            "terminal_constraints": []
            if final
            else [obc.state_range_constraint(plant, goal, goal)],
            "initial_guess": (np.linspace(start, goal, self.points).T, inputs),
        }


def borrowed(case):
    return lambda x, u: case.update(0, x, u, case.params)


PROBLEMS = {
    "steering": Problem(
        0.0027140172,
        lambda x, u: u[0] * np.array([np.cos(x[2]), np.sin(x[2]), np.tan(u[1]) / 3]),
        10,
        ([0, -2, 0], [100, 2, 0]),
        ([0, 0, 0.1], [1, 1], [1000] * 3),
        [(8, 12), (-0.1, 0.1)],
        rest=(10, 0),
    ),
    "Van der Pol": Problem(
        2.867261,
        lambda x, u: [(1 - x[1] ** 2) * x[0] - x[1] + u[0], x[0]],
        5,
        ([0, 1], [0, 0]),
        ([1, 1], [1], [0, 0]),
        [(-0.3, 1)],
    ),
    "Bryson-Denham": Problem(
        4,
        lambda x, u: [x[1], u[0]],
        1,
        ([0, 1], [0, -1]),
        ([0, 0], [0.5], None),
        path=(lambda x, u: x[0], -np.inf, 1 / 9),
    ),
    "Rayleigh": Problem(
        44.720939,
        lambda x, u: [x[1], (1.4 - 0.14 * x[1] ** 2) * x[1] - x[0] + 4 * u[0]],
        4.5,
        ([-5, -5], [0, 0]),
        ([1, 0], [1], None),
        [(-1, 1)],
    ),
    "hypersensitive": Problem(
        1.3308069, lambda x, u: u - x**3, 50, ([1.5], [1]), ([0.5], [0.5], None)
    ),
    "swing-up": Problem(
        6.0868836,
        borrowed(GALLERY["hanging_cart_pole"]),
        2.5,
        ([0, np.pi, 0, 0], [0] * 4),
        ([1, 0, 0.1, 0.1], [0.05], [200, 500, 50, 50]),
        [(-20, 20)],
        points=41,
    ),
    "PVTOL hop": Problem(
        24.291775,
        borrowed(CASES["pvtol"]),
        3,
        ([-4, -2, 0, 0, 0, 0], [0] * 6),
        ([1, 1, 10, 0, 0, 0.1], [1, 0.05], [200] * 3 + [20] * 3),
        [(-3, 3), (0, 55)],
        rest=(0, 39.2),
    ),
}


def errors(problem, arguments, law):
    """Return, from a simulation, the cost above the optimum and the miss of a fixed end."""

    def rate(t, y):
        u = law(t, y[:-1])
        return [*problem.update(y[:-1], u), arguments["integral_cost"](y[:-1], u)]

    span, accuracy = (0, problem.horizon), {"rtol": 1e-9, "atol": 1e-11, "method": "LSODA"}
    *x, cost = solve_ivp(rate, span, [*problem.ends[0], 0], **accuracy).y[:, -1]
    if final := arguments["terminal_cost"]:
        return f"{(cost + final(np.array(x), None)) / problem.optimum - 1:.4%}"
    return (
        f"{cost / problem.optimum - 1:.4%}, {np.abs(np.subtract(x, problem.ends[1])).max():.0e} off"
    )


def circling(laps):
    def update(t, x, u, p):
        return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]

    plant, times = ct.nlsys(update, None, states=3, inputs=2), np.arange(100 * laps) * np.pi / 50
    reference = [np.sin(times), -np.cos(times), times], [1, 1]
    limits = [obc.input_range_constraint(plant, [0, -1.3], [2, 1.3])]
    TrajectoryNEOC(**PROBLEMS["Van der Pol"].arguments())  # to load the solver
    return timed(
        lambda: TrajectoryNEOC.tracking(
            plant, times, *reference, 1, 1, limits, initial_state=[0, -2, 0]
        )
    )[1]


def run():
    header("problem", "ours", "above the optimum", "python-control", "above the optimum", "ratio")
    TrajectoryNEOC(**PROBLEMS["Van der Pol"].arguments())
    ratios = []
    for name, problem in PROBLEMS.items():
        arguments = problem.arguments()
        design, ours = timed(lambda given=arguments: TrajectoryNEOC(**given))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            plan, theirs = timed(
                lambda given=arguments: obc.solve_optimal_trajectory(**given, print_summary=False)
            )

        def planned(t, x, plan=plan):
            return np.array([np.interp(t, plan.time, u) for u in np.atleast_2d(plan.inputs)])

        ratios.append(theirs / ours)
        found = [errors(problem, arguments, law) for law in (design.nominal, planned)]
        row(name, duration(ours), found[0], duration(theirs), found[1], f"{ratios[-1]:.0f}")
    mean = np.exp(np.log(ratios).mean())
    print(f"\nThe geometric mean of the ratios is {mean:.1f}.\n")
    header("laps of a circle", "time", "memory")
    for laps in (1, 10, 100):
        seconds, memory = in_new_process(circling, laps)
        row(laps, duration(seconds), f"{memory:.2f} GB")
    return ["manoeuvres"] * bool(mean < 20)
