"""Benchmark regulators, their stored optimal costs, and an independent way to score a law.

standard.json holds, for 12 states a case, the optimal cost by 4-stage Radau collocation on 300
intervals (CasADi and IPOPT, from an LQR guess), and the targets in percent above it.
further.json is made in the same way by tests.benchmarks.reference_costs. All are local optima.
"""

import json
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

from control_neoc import NonlinearNEOC

from . import further, standard

CASES = standard.CASES | further.CASES
OPTIMA = {
    name: entry
    for store in ("standard.json", "further.json")
    for name, entry in json.loads(Path(__file__).with_name(store).read_text()).items()
}


def design_for(case, plant=None, **options):
    settings = {"domain": case.domain(), "vary": list(case.change)}
    settings |= {"equilibrium": case.trim, "input_limits": case.input_limits}
    return NonlinearNEOC(
        plant or case.plant(), np.diag(case.Q), np.diag(case.R), **settings | options
    )


def simulated_cost(case, params, law, x0, horizon):
    """Integrate with SciPy alone; infinite if the run does not end at the trim."""
    x_eq, u_eq = case.equilibrium(params)
    weights = np.concatenate([case.Q, case.R])

    def rate(t, y):
        u = law(y[:-1])
        deviations = np.concatenate([y[:-1] - x_eq, u - u_eq])
        return [*case.update(t, y[:-1], u, params), weights @ deviations**2]

    def room(t, y):
        return 50 - np.abs((y[:-1] - x_eq) / case.half_widths).max()

    room.terminal = True
    accuracy = {"rtol": 1e-9, "atol": 1e-10 * np.append(case.half_widths, 1)}
    end = solve_ivp(rate, (0, horizon), [*x0, 0], "LSODA", events=room, **accuracy).y[:, -1]
    return end[-1] if room(0, end) > 50 - 1e-3 else np.inf


def percent_above_optimum(case, params, law, optimum):
    costs = [simulated_cost(case, params, law, x0, optimum["horizon"]) for x0 in optimum["x0"]]
    return 100 * float(np.mean(np.array(costs) / optimum["cost"]) - 1)
