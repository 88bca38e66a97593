"""One law for whole ranges of a drive's load and inertia, judged by IPOPT."""

import itertools
from functools import partial

import numpy as np

from ..cases import design_for
from ..cases.standard import Case
from .firmware import measured
from .measure import duration, header, row, timed


def drive(t, x, u, p):
    """A DC motor: current, angle and speed; volts. It gives 0.3 N m at its limit of 6 A."""
    torque = 0.05 * x[0] - 1e-4 * x[2] - p["load"]
    return [(u[0] - 1.2 * x[0] - 0.05 * x[2]) / 1.5e-3, x[2], torque / 1e-4]


def coupled_drive(t, x, u, p):
    """The same through a flexible coupling: current, twist, speed, the load's angle and speed."""
    torque = 4 * x[1] + 1e-3 * (x[2] - x[4])
    return [
        (u[0] - 1.2 * x[0] - 0.05 * x[2]) / 1.5e-3,
        x[2] - x[4],
        (0.05 * x[0] - torque - 1e-4 * x[2]) / 2e-5,
        x[4],
        (torque - p["load"]) / p["inertia"],
    ]


def case(update, params, half_widths, Q, trim):
    limits = {"input_limits": [(-24, 24)], "state_limits": {0: (-6, 6)}, "sample_time": 1e-3}
    return Case(update, params, params, half_widths, Q, [1e-2], trim, **limits)


TARGETS = {"online": 0.05, "extremals": 0.1}  # percent above the optimum
DRIVES = {
    "drive": (
        case(
            drive,
            {"load": 0.0},
            [2, 1.5, 20],
            [1e-2, 1e3, 1e-2],
            lambda p: ([20 * p["load"], 0, 0], [24 * p["load"]]),
        ),
        {"load": (-0.15, 0.15)},
    ),
    "coupled_drive": (
        case(
            coupled_drive,
            {"load": 0.0, "inertia": 8e-5},
            [2, 0.01, 10, 1.5, 10],
            [1e-2, 0, 1e-3, 1e3, 1e-2],
            lambda p: ([20 * p["load"], p["load"] / 4, 0, 0, 0], [24 * p["load"]]),
        ),
        {"load": (-0.1, 0.1), "inertia": (5e-5, 1.3e-4)},
    ),
}


def gaps(law):
    starts = law.verify().initial_states[:, -4:]
    return law.optimality_gap(initial_states=starts).percent


def run():
    header(
        "case",
        "method",
        "design",
        "nominal",
        "`schedule`",
        "across the ranges",
        "slowest step",
        "size",
    )
    missed = []
    for name, method in itertools.product(DRIVES, TARGETS):
        (drive, ranges), rng = DRIVES[name], np.random.default_rng(0)
        design, first = timed(partial(design_for, drive, method=method))
        schedule, second = timed(partial(design.schedule, ranges))
        points = [{k: rng.uniform(*ends) for k, ends in ranges.items()} for _ in range(3)]
        across = np.mean([gaps(schedule.law(point)) for point in points])
        nominal = f"{gaps(design.nominal).mean():.3f}%"
        cells = [f"{first:.1f} s", nominal, f"{second:.1f} s", f"{across:.3f}%"]
        states = schedule.law(points[0]).verify().initial_states
        given = np.vstack([states, np.outer(list(points[0].values()), np.ones(len(states.T)))])
        # A plan's step is timed along a run, in the section on servos.
        _, slowest, size = measured(schedule, given) if method == "extremals" else (0, 0, 0)
        row(name, method, *cells, *([duration(slowest), f"{size / 1e3:.0f} kB"] if size else []))
        if across > TARGETS[method] or slowest > 5e-6 or size > 32e3:
            missed.append(f"{name}, {method}")
    return missed
