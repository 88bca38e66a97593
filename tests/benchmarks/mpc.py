"""The law beside do-mpc, on the same runs."""

import inspect
import time
import warnings
from dataclasses import replace
from functools import partial

import casadi
import control as ct
import numpy as np

from control_neoc import NonlinearNEOC

from ..cases import GALLERY, OPTIMA
from ..cases.scoring import Failed, Loop
from .direct import Shooting
from .measure import duration, header, row, timed

CASES = {
    "masses": (GALLERY["masses"], 30),
    "short_rail": (GALLERY["short_rail"], 60),
    "lane_change": (replace(GALLERY["lane_change"], sample_time=0.05), 30),
}
SAMPLES = 150  # of a run
WARM = {"warm_start_init_point": "yes", "mu_init": 1e-4, "tol": 1e-6}


def ours(case):
    return NonlinearNEOC(
        case.plant(),
        np.diag(case.Q),
        np.diag(case.R),
        domain=case.domain(),
        equilibrium=case.trim,
        input_limits=case.input_limits,
        state_limits=case.state_limits,
        sample_time=case.sample_time,
    ).nominal


def theirs(do_mpc, case, steps):
    (x_eq, u_eq), period = case.equilibrium(case.params), case.dt or case.sample_time
    model = do_mpc.model.Model("discrete" if case.dt else "continuous")
    x, u = model.set_variable("_x", "x", len(x_eq)), model.set_variable("_u", "u", len(u_eq))
    symbols = (np.array(casadi.vertsplit(part), object) for part in (x, u))
    model.set_rhs("x", casadi.vertcat(*case.update(0, *symbols, case.params)))
    model.setup()
    mpc, Q, R = do_mpc.controller.MPC(model), np.diag(case.Q), np.diag(case.R)
    mpc.set_param(n_horizon=steps, t_step=period, store_full_solution=False)
    mpc.settings.nlpsol_opts["ipopt.max_iter"] = 100  # an infeasible step would take a minute
    mpc.settings.supress_ipopt_output()
    linear = ct.linearize(case.plant(), x_eq, u_eq)
    S = ct.dlqr(linear if case.dt else linear.sample(period), Q, R)[1]
    dx, du = model.x["x"] - x_eq, model.u["u"] - u_eq
    mpc.set_objective(lterm=dx.T @ Q @ dx + du.T @ R @ du, mterm=dx.T @ S @ dx)
    mpc.set_rterm(u=0)
    states = [case.state_limits.get(i, (-np.inf, np.inf)) for i in range(len(x_eq))]
    for name, limits in ("x", states), ("u", case.input_limits):
        for side, values in zip(("lower", "upper"), np.transpose(limits), strict=True):
            mpc.bounds[side, f"_{name}", name] = values
    mpc.setup()
    mpc.x0, mpc.u0 = x_eq, u_eq
    mpc.set_initial_guess()
    return lambda x: mpc.make_step(np.array(x)).ravel().clip(*np.transpose(case.input_limits))


def runs(case, law, optimum, reset):
    """Return the costs, the worst share by which a limit is passed, and the time per step."""
    seconds, costs, worst = [], [], 0.0

    def clocked(x):
        start = time.perf_counter()
        u = law(x)
        seconds.append(time.perf_counter() - start)
        return u

    loop = Loop(case, case.params, clocked)
    for x0 in optimum["x0"][:4]:
        reset()
        try:
            path = loop.path(x0, SAMPLES * (case.dt or case.sample_time))
        except Failed:
            costs.append(np.nan)
            continue
        costs.append(path[-1, -1])
        for i, limits in case.state_limits.items():
            shares = np.outer(path[:, i] * loop.widths[i], 1 / np.subtract(limits, loop.x_eq[i]))
            worst = max(worst, shares.max() - 1)
    return np.array(costs), worst, np.median(seconds)


def lines(function):
    return len(inspect.getsourcelines(function)[0]) - 1


def run():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of its optional features
        import do_mpc
    header("case", "controller", "cost", "limit passed", "first input", "step", "step over ours")
    missed = []
    for name, (case, steps) in CASES.items():
        optimum, own = OPTIMA[name]["nominal"], None
        makers = {
            "ours": partial(ours, case),
            f"do-mpc, {steps} steps": partial(theirs, do_mpc, case, steps),
            "IPOPT by hand": partial(Shooting, case, case.params, steps, **WARM),
        }
        for kind, make in makers.items():
            made, setup = timed(make)
            law, reset = made, list
            if isinstance(made, Shooting):
                law, reset = (
                    (lambda x, made=made: made.solve(x)[1]),
                    lambda made=made: made.warm.clear(),
                )
            setup += timed(partial(law, optimum["x0"][0]))[1]
            cost, passed, step = found = runs(case, law, optimum, reset)
            own = own or found
            lost = np.count_nonzero(~(cost < 2 * own[0]))
            excess = f"{lost} of {len(cost)} fail" if lost else f"{np.mean(cost / own[0]) - 1:+.3%}"
            cells = excess, f"{passed:.2%}", duration(setup), duration(step)
            row(name * (kind == "ours"), kind, *cells, f"{step / own[2]:.0f}")
        missed += [f"{name} speed"] * bool(name == "short_rail" and step < 100 * own[2])
    print(f"\nBeyond the plant, ours takes {lines(ours)} lines, and do-mpc {lines(theirs)}.")
    return missed
