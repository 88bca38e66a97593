"""The law beside receding-horizon MPC, on the same runs."""

import time
import warnings
from dataclasses import replace

import numpy as np

from ..cases import GALLERY, OPTIMA, design_for
from ..cases.scoring import Loop
from .direct import Shooting
from .measure import duration, header, row

CASES = {
    "masses": (GALLERY["masses"], 30),
    "short_rail": (GALLERY["short_rail"], 60),
    "lane_change": (replace(GALLERY["lane_change"], sample_time=0.05), 30),
}
WARM = {"warm_start_init_point": "yes", "mu_init": 1e-4, "tol": 1e-6}


def runs(case, law, optimum, reset):
    """Return the mean cost, the worst share by which a limit is passed, and the time per step."""
    seconds, costs, worst = [], [], 0.0

    def clocked(x):
        start = time.perf_counter()
        u = law(x)
        seconds.append(time.perf_counter() - start)
        return u

    loop = Loop(case, case.params, clocked)
    for x0 in optimum["x0"][:8]:
        reset()
        path = loop.path(x0, optimum["horizon"])
        costs.append(path[-1, -1])
        for i, limits in case.state_limits.items():
            shares = np.outer(path[:, i] * loop.widths[i], 1 / np.subtract(limits, loop.x_eq[i]))
            worst = max(worst, shares.max() - 1)
    return np.mean(costs), worst, np.median(seconds)


def run():
    header(
        "case", "horizon", "cost above MPC's", "limit passed: law, MPC", "step: law", "MPC", "ratio"
    )
    missed = []
    for name, (case, steps) in CASES.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            law = design_for(case, vary=[]).nominal
        solver, optimum = Shooting(case, case.params, steps, **WARM), OPTIMA[name]["nominal"]
        ours = runs(case, law, optimum, lambda: None)
        theirs = runs(
            case, lambda x, s=solver: s.solve(x)[1], optimum, lambda s=solver: s.warm.clear()
        )
        ratio, passed = theirs[2] / ours[2], f"{ours[1]:.2%}, {theirs[1]:.2%}"
        row(
            name,
            steps,
            f"{ours[0] / theirs[0] - 1:.3%}",
            passed,
            duration(ours[2]),
            duration(theirs[2]),
            f"1/{ratio:.0f}",
        )
        missed += [f"{name} speed"] * bool(ratio < 100)
    return missed
