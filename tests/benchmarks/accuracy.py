"""Default designs against the true optimum, in percent of cost above it."""

import numpy as np

from control_neoc import lqr_sensitivity

from ..cases import CASES, OPTIMA, design_for, percent_above_optimum
from .measure import header, in_new_process, row, timed


def score(name):
    case, optima = CASES[name], OPTIMA[name]
    design, seconds = timed(lambda: design_for(case))
    gain = lqr_sensitivity(case.plant(), np.diag(case.Q), np.diag(case.R), equilibrium=case.trim)
    limits = np.transpose(case.input_limits or [(-np.inf, np.inf)])
    laws = {
        "lqr": (lambda x: np.clip(gain.nominal(x), *limits), case.params, "nominal"),
        "nominal": (design.nominal, case.params, "nominal"),
        "neoc": (design.neoc(case.change), case.params | case.change, "changed"),
    }
    excess = {
        k: percent_above_optimum(case, p, law, optima[at]) for k, (law, p, at) in laws.items()
    }
    return design.degree, seconds, excess


def percent(figure, digits):
    return f"{figure:.{digits}f}" if np.isfinite(figure) else "diverges"


def run():
    header("case", "states", "degree", "time", "memory", "LQR", "nominal (target)", "NEOC (target)")
    missed = []
    for name, case in CASES.items():
        (degree, seconds, excess), memory = in_new_process(score, name)
        targets = OPTIMA[name].get("target", {})
        missed += [f"{name} {law}" for law, target in targets.items() if not excess[law] <= target]
        figures = [
            percent(excess[law], 4) + (f" ({targets[law]:g})" if targets else "")
            for law in ("nominal", "neoc")
        ]
        lqr = percent(excess["lqr"], 2)
        row(name, len(case.Q), degree, f"{seconds:.1f} s", f"{memory:.1f} GB", lqr, *figures)
    return missed
