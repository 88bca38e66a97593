"""Compute the optimal costs stored in tests/cases/further.json.

python -m tests.benchmarks.reference_costs [CASE ...]
"""

import json
import sys
from pathlib import Path

import control as ct
import numpy as np

from ..cases.further import CASES
from .direct import DirectSolver

STORE = Path(__file__).parents[1] / "cases" / "further.json"
STATES = 24


def optimum(case, params, seed):
    x_eq, u_eq = case.equilibrium(params)
    linear = ct.linearize(case.plant(), x_eq, u_eq, params=params)
    poles = ct.lqr(linear, np.diag(case.Q), np.diag(case.R))[2]
    horizon = float(np.ceil(-16 / poles.real.max())) * (2 if case.input_limits else 1)
    unscaled = {"mumps_scaling": 0, "mumps_permuting_scaling": 0}  # scaling fails on Lorenz
    solver = DirectSolver(case, params, horizon, 300, tol=1e-10, **unscaled)
    shares = np.random.default_rng(seed).uniform(-1, 1, (STATES, len(x_eq)))
    offsets, costs = shares * case.half_widths, []
    for offset in offsets:
        guess = 0
        for share in (0.3, 0.6, 0.8, 1):  # growing the start keeps to the regulator's branch
            cost, guess = solver.solve(x_eq + share * offset, guess)
        costs.append(cost)
    return {"horizon": horizon, "x0": (x_eq + offsets).tolist(), "cost": costs}


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        case = CASES[name]
        entry = {
            "nominal": optimum(case, case.params, 0),
            "changed": optimum(case, case.params | case.change, 1),
        }
        stored = json.loads(STORE.read_text()) if STORE.exists() else {}
        lines = (f'"{key}": {json.dumps(value)}' for key, value in (stored | {name: entry}).items())
        STORE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        print(name, *(max(part["cost"]) for part in entry.values()), flush=True)
