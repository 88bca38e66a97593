"""Time and memory as problems grow. Memory is the peak of the whole process."""

from dataclasses import replace

import numpy as np

from control_neoc import lqr_sensitivity

from ..cases import CASES, design_for, simulated_cost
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


def allen_cahn(nstates, degree=None):
    case = replace(CASES["allen_cahn"], half_widths=[2] * nstates, Q=[2 / nstates] * nstates)
    design, seconds = timed(lambda: design_for(case, degree=degree))
    laws = design.nominal, lqr_sensitivity(case.plant(), np.diag(case.Q), case.R).nominal
    starts = np.random.default_rng(0).uniform(-2, 2, (12, nstates))
    ours, theirs = ([simulated_cost(case, case.params, law, x, 40) for x in starts] for law in laws)
    return seconds, design.degree, len(design.basis), 1 - np.mean(np.divide(ours, theirs))


def run():
    header("problem", "time", "memory", "notes")
    missed = []
    for nstates, nparams in ((40, 20), (100, 10), (100, 20), (100, 100), (200, 20), (400, 20)):
        seconds, memory = in_new_process(lqr, nstates, nparams)
        row(
            f"LQR, {nstates} states, {nparams} parameters",
            duration(seconds),
            f"{memory:.2f} GB",
            "",
        )
        missed += ["LQR memory"] if memory > 1 else []
    for count in (10, 30, 100):
        seconds, memory = in_new_process(many_parameters, count)
        row(f"cart-pole, {count} parameters", duration(seconds), f"{memory:.2f} GB", "")
    for nstates, degree in ((6, None), (10, None), (14, None), (20, None), (17, 4)):
        (seconds, chosen, terms, saving), memory = in_new_process(allen_cahn, nstates, degree)
        notes = f"degree {chosen}{' given' if degree else ''}, {terms} terms"
        notes += f", {saving:.2%} below LQR's cost"
        row(f"Allen-Cahn, {nstates} states", duration(seconds), f"{memory:.2f} GB", notes)
        missed += [f"Allen-Cahn {nstates}"] if seconds > 300 or memory > 4 or saving <= 0 else []
    return missed
