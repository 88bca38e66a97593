"""Problems that were kept out of all tuning, against multiple shooting by IPOPT."""

from dataclasses import replace

import numpy as np

from ..cases import held_out, riding
from .accuracy import report, score
from .direct import Shooting

STATES, STEPS = 16, 300


def optimum(case, params, seed):
    """Draw starts from which the state limits can be kept with 5% to spare."""
    tight = {i: 0.95 * np.array(ends) for i, ends in (case.state_limits or {}).items()}
    solvers = [
        Shooting(each, params, STEPS, tol=1e-9, max_iter=200)
        for each in (replace(case, state_limits=tight), case)
    ]
    rng, starts, costs = np.random.default_rng(seed), [], []
    while len(starts) < STATES:
        x0 = solvers[0].x_eq + rng.uniform(-1, 1, len(case.Q)) * case.half_widths
        for solver in solvers:
            solver.warm = {}
        if np.isfinite(solvers[0].solve(x0)[0]) and np.isfinite(cost := solvers[1].solve(x0)[0]):
            starts, costs = [*starts, x0], [*costs, cost]
    return {"x0": starts, "cost": costs, "horizon": 6 * STEPS * (case.dt or case.sample_time)}


def score_afresh(name):
    case = (held_out.CASES | riding.CASES)[name]
    return score(
        case,
        {
            "nominal": optimum(case, case.params, 0),
            "changed": optimum(case, case.params | case.change, 1),
        },
    )


def run():
    return report(held_out.CASES, score_afresh)
