"""`TrajectoryNEOC` beside `solve_optimal_trajectory`, on the same arguments, and as time grows."""

import warnings

import control as ct
import control.optimal as obc
import numpy as np
from scipy.integrate import solve_ivp

from control_neoc import TrajectoryNEOC

from ..cases.manoeuvres import SMOOTH
from .measure import duration, header, in_new_process, row, timed


def errors(problem, law):
    """Return, from a simulation, the cost above the optimum and the miss of a fixed end."""

    def rate(t, y):
        x, u = y[:-1], law(t, y[:-1])
        return [*problem.update(t, x, u, problem.params), problem.cost(t, x, u)]

    span, accuracy = (0, problem.horizon), {"rtol": 1e-9, "atol": 1e-11, "method": "LSODA"}
    *x, cost = solve_ivp(rate, span, [*problem.start, 0], **accuracy).y[:, -1]
    if problem.terminal:
        return f"{(cost + problem.terminal_cost(np.array(x))) / problem.optimum - 1:.4%}"
    return f"{cost / problem.optimum - 1:.4%}, {np.abs(np.subtract(x, problem.goal)).max():.0e} off"


def circling(laps):
    def update(t, x, u, p):
        return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]

    plant, times = ct.nlsys(update, None, states=3, inputs=2), np.arange(100 * laps) * np.pi / 50
    reference = [np.sin(times), -np.cos(times), times], [1, 1]
    limits = [obc.input_range_constraint(plant, [0, -1.3], [2, 1.3])]
    TrajectoryNEOC(**SMOOTH["Van der Pol"].arguments())  # to load the solver
    return timed(
        lambda: TrajectoryNEOC.tracking(
            plant, times, *reference, 1, 1, limits, initial_state=[0, -2, 0]
        )
    )[1]


def run():
    header("problem", "ours", "above the optimum", "python-control", "above the optimum", "ratio")
    TrajectoryNEOC(**SMOOTH["Van der Pol"].arguments())
    ratios = []
    for name, problem in SMOOTH.items():
        arguments = problem.arguments()
        arguments["integral_cost"] = lambda x, u, cost=problem.cost: cost(0, x, u)
        design, ours = timed(lambda given=arguments: TrajectoryNEOC(**given))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            plan, theirs = timed(
                lambda given=arguments: obc.solve_optimal_trajectory(**given, print_summary=False)
            )

        def planned(t, x, plan=plan):
            return np.array([np.interp(t, plan.time, u) for u in np.atleast_2d(plan.inputs)])

        ratios.append(theirs / ours)
        found = [errors(problem, law) for law in (design.nominal, planned)]
        row(name, duration(ours), found[0], duration(theirs), found[1], f"{ratios[-1]:.0f}")
    mean = np.exp(np.log(ratios).mean())
    print(f"\nThe geometric mean of the ratios is {mean:.1f}.\n")
    header("laps of a circle", "time", "memory")
    for laps in (1, 10, 100):
        seconds, memory = in_new_process(circling, laps)
        row(laps, duration(seconds), f"{memory:.2f} GB")
    return ["manoeuvres"] * bool(mean < 20)
