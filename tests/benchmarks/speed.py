"""Re-tuning beside its alternatives, as ratios from one run."""

import math
from dataclasses import replace
from functools import partial

import control as ct
import numpy as np

from control_neoc import lqr_sensitivity

from ..cases import CASES, OPTIMA, design_for
from .direct import DirectSolver
from .measure import duration, header, row, side_by_side, timed


def random_lqr(nstates, nparams):
    """Return A, B, Q, R and dA for a plant with ten inputs and a few unstable modes."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(nstates, nstates)) / nstates**0.5 - 0.85 * np.eye(nstates)
    dA = {f"p{i}": rng.normal(size=A.shape) / nstates**0.5 for i in range(nparams)}
    return (A, rng.normal(size=(nstates, 10)), np.eye(nstates), np.eye(10)), dA


def lqr_rows():
    for nstates, target in ((100, 1.8), (400, 2.5)):
        matrices, dA = random_lqr(nstates, 20)

        def ours(matrices=matrices, dA=dA):
            return lqr_sensitivity(*matrices, dA=dA).dK

        times = side_by_side(ours, lambda matrices=matrices: ct.lqr(*matrices))
        yield f"`lqr_sensitivity`, {nstates} states, 20 parameters", "one `ct.lqr`", *times, target
    matrices, dA = random_lqr(100, 20)
    design, params = lqr_sensitivity(*matrices, dA=dA), dict.fromkeys(dA, 0.01)
    times = side_by_side(lambda: design.neoc(params).K, lambda: ct.lqr(*matrices))
    yield "`neoc(params).K`, 100 states", "one `ct.lqr`", *times, 1 / 500


def cart_pole_rows():
    case, optimum = CASES["cart_pole"], OPTIMA["cart_pole"]["changed"]
    design, seconds = timed(lambda: design_for(case))
    law, Q, R = design.neoc(case.change), np.diag(case.Q), np.diag(case.R)
    plant = ct.nlsys(case.update, None, states=4, inputs=1, params=law.params)
    linear = ct.linearize(plant, 0, 0)
    times = side_by_side(lambda: design.neoc(case.change), lambda: ct.lqr(linear, Q, R))
    yield "nonlinear `neoc(params)`, cart-pole", "`ct.lqr` on its linearisation", *times, 1 / 5

    # As in predictive control: the guess is the solution from a state 5% away.
    x0, solver = np.array(optimum["x0"][0]), DirectSolver(case, law.params, optimum["horizon"], 30)
    guess = solver.solve(0.95 * x0, 0)[1]
    assert abs(solver.solve(x0, guess)[0] / optimum["cost"][0] - 1) < 1e-3
    times = side_by_side(lambda: law(x0), lambda: solver.solve(x0, guess))
    yield "one `law(x)` of that law", "one warm IPOPT solve", *times, 1 / 200

    loops = law.closed_loop(), ct.create_statefbk_iosystem(plant, ct.lqr(linear, Q, R)[0])[1]
    timepts = np.linspace(0, 10, 200)
    times = side_by_side(*(lambda s=s: ct.input_output_response(s, timepts, 0, x0) for s in loops))
    yield "simulating its `closed_loop()`", "python-control's LQR loop", *times, 1

    # The step has no public name, so this repeats it, factorisation included.
    origin = design._family.origin

    def sensitivities():
        fresh = origin.trial(origin.point, origin.unknowns)
        return [fresh.slope(direction) for direction in np.eye(len(case.change))]

    step = side_by_side(sensitivities, rounds=3)[0]
    yield "sensitivities, per parameter", "the nominal solve", step / 2, seconds - step, 0.1


def with_math(t, x, u, p):
    sin, cos = math.sin(x[2]), math.cos(x[2])
    sideways, upwards = u[0] * cos - u[1] * sin - 0.05 * x[3], u[0] * sin + u[1] * cos - 0.05 * x[4]
    return np.array([*x[3:], sideways / p["m"], upwards / p["m"] - 9.8, 0.25 * u[0] / p["J"]])


def spelling_rows():
    for limits in (None, [(-5, 5), (0, 60)]):
        cases = (
            replace(CASES["pvtol"], update=f, input_limits=limits)
            for f in (with_math, CASES["pvtol"].update)
        )
        times = [timed(partial(design_for, case))[1] for case in cases]
        yield (
            "designing the PVTOL with `math.sin`" + ", limited" * bool(limits),
            "with `np.sin`",
            *times,
            2,
        )


def phrase(ratio):
    return f"{ratio:.2g}x" if ratio > 0.25 else f"1/{1 / ratio:.0f}"


def run():
    header("work", "time", "against", "time", "ratio", "target")
    missed = []
    for rows in (lqr_rows(), cart_pole_rows(), spelling_rows()):
        for work, rival, ours, theirs, target in rows:
            row(
                work, duration(ours), rival, duration(theirs), phrase(ours / theirs), phrase(target)
            )
            missed += [work] if ours / theirs > target else []
    return missed
