"""Benchmark regulators, their stored optimal costs, and an independent way to score a law.

standard.json holds, for 12 states a case, the optimal cost by 4-stage Radau collocation on 300
intervals (CasADi and IPOPT, from an LQR guess), and the targets in percent above it.
further.json is made in the same way by tests.benchmarks.reference_costs. gallery.json has 10 to
20 states a case, by 3-stage Radau collocation on two meshes that agree to 2e-4, or by multiple
shooting for discrete and sampled plants; its swing-ups are the best of many guesses. All are
local optima.
"""

import json
from pathlib import Path

import numpy as np

from control_neoc import NonlinearNEOC

from . import further, gallery, standard
from .scoring import percent_above_optimum, percents_above_optimum, simulated_cost

__all__ = [
    "CASES",
    "GALLERY",
    "OPTIMA",
    "design_for",
    "percent_above_optimum",
    "percents_above_optimum",
    "simulated_cost",
]

CASES, GALLERY = standard.CASES | further.CASES, gallery.CASES
OPTIMA = {
    name: entry
    for store in ("standard.json", "further.json", "gallery.json")
    for name, entry in json.loads(Path(__file__).with_name(store).read_text()).items()
}


def design_for(case, plant=None, **options):
    settings = {"vary": list(case.change), "equilibrium": case.trim, "angles": case.angles}
    settings |= {
        name: getattr(case, name) for name in ("input_limits", "state_limits", "sample_time")
    }
    if case.starts:
        settings["initial_states"] = case.starts(np.random.default_rng(0), 300)
    else:
        settings["domain"] = case.domain()
    return NonlinearNEOC(
        plant or case.plant(), np.diag(case.Q), np.diag(case.R), **settings | options
    )
