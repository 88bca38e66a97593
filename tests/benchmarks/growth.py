"""Time and memory as problems grow. Memory is the peak of the whole process."""

import math
import re
from dataclasses import replace

import control as ct
import numpy as np

from control_neoc import lqr_sensitivity

from ..cases import CASES, GALLERY, design_for
from ..cases.gallery import differences, grid, profiles
from .measure import duration, header, in_new_process, row, timed
from .speed import random_lqr


def lqr(nstates, nparams):
    matrices, dA = random_lqr(nstates, nparams)
    return min(timed(lambda: lqr_sensitivity(*matrices, dA=dA).dK)[1] for _ in range(3))


def many_parameters(count):
    case = CASES["cart_pole"]
    names = [f"part{i}" for i in range(count)]

    def update(t, x, u, p):
        return case.update(t, x, u, {"m": sum(p[name] for name in names), "l": 0.3})

    masses = dict.fromkeys(names, 0.2 / count)
    return timed(lambda: design_for(replace(case, update=update, params=masses, change=masses)))[1]


def allen_cahn(n, pointwise=False):
    """Return the time of a design and of one Riccati solve, and the saving over LQR."""
    position = grid(n)
    heater, scale = 1.0 * ((position > -0.5) & (position < 0.2)), ((n + 1) / 2) ** 2

    def update(t, x, u, p):
        if pointwise:
            math.erf(x[0])
        padded = np.concatenate([[0], x, [0]])
        return p["nu"] * scale * (padded[2:] + padded[:-2] - 2 * x) + x - x * x * x + heater * u[0]

    case = replace(
        GALLERY["allen_cahn_128"],
        update=update,
        half_widths=[4] * n,
        Q=[2 / (n + 1)] * n,
        starts=profiles(n, 3.0),
    )
    A = 0.2 * differences(n)[1] + np.eye(n)
    riccati = timed(lambda: ct.lqr(A, heater[:, None], np.diag(case.Q), case.R))[1]
    design, seconds = timed(lambda: design_for(case))
    return seconds, riccati, re.search(r"cost (\S+ \w+) LQR", str(design))[1]


def run():
    header("problem", "time", "memory", "notes")
    missed = []
    for nstates, nparams in ((100, 20), (100, 100), (400, 20)):
        seconds, memory = in_new_process(lqr, nstates, nparams)
        row(
            f"LQR, {nstates} states, {nparams} parameters",
            duration(seconds),
            f"{memory:.2f} GB",
            "",
        )
        missed += ["LQR memory"] if memory > 1 else []
    for count in (10, 100):
        seconds, memory = in_new_process(many_parameters, count)
        row(f"cart-pole, {count} parameters", duration(seconds), f"{memory:.2f} GB", "")
    for arguments in ((32,), (128,), (128, True), (512,)):
        (seconds, riccati, saving), memory = in_new_process(allen_cahn, *arguments)
        name = f"Allen-Cahn, {arguments[0]} states" + ", point by point" * (len(arguments) > 1)
        row(
            name,
            duration(seconds),
            f"{memory:.2f} GB",
            f"`ct.lqr` takes {duration(riccati)}; cost {saving} LQR's",
        )
        missed += [name] if memory > 4 else []
    return missed
