"""LQR, NEOC, recalculation and trajectory optimisation on a changed Van der Pol oscillator."""

import time

import control as ct
import control.optimal as opt
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import simpson

from control_neoc import NonlinearNEOC, lqr_sensitivity


def oscillator(mu):
    def update(t, x, u, p):
        return [x[1], -x[0] + p["mu"] * (1 - x[0] ** 2) * x[1] + u[0]]

    return ct.nlsys(update, None, states=2, inputs=1, params={"mu": mu})


Q, change, changed = np.eye(2), {"mu": 1.3}, oscillator(1.3)
design = NonlinearNEOC(oscillator(1.0), Q, 1, domain=(-2.5, 2.5))
times, start = np.linspace(0, 10, 501), [2, 1]
figure, ax = plt.subplots(layout="constrained")


def report(name, seconds, times, states, inputs, style):
    cost = simpson((states**2).sum(axis=0) + inputs**2, x=times)
    print(f"{name:22} cost {cost:.3f}   made in {1e3 * seconds:8.2f} ms")
    ax.plot(times, inputs, style, label=f"{name}: cost {cost:.2f}")


for name, make, style in (
    ("LQR", lambda: lqr_sensitivity(changed, Q, 1).nominal, "C3:"),
    ("NEOC", lambda: design.neoc(change), "C0-"),
    ("recalculated", lambda: design.recalculate(change), "k--"),
):
    began = time.perf_counter()
    law = make()
    seconds = time.perf_counter() - began
    run = ct.input_output_response(
        law.closed_loop(), times, 0, start, solve_ivp_kwargs={"rtol": 1e-8}
    )
    report(name, seconds, times, run.states, run.outputs[-1], style)

# This one serves a single initial state, and gives no feedback.
nodes = 10 * np.linspace(0, 1, 60) ** 1.5
began = time.perf_counter()
plan = opt.solve_optimal_trajectory(
    changed, nodes, start, opt.quadratic_cost(changed, Q, 1), print_summary=False
)
report(
    "trajectory optimiser", time.perf_counter() - began, nodes, plan.states, plan.inputs[0], "C2."
)

ax.set(xlabel="time", ylabel="input")
ax.legend()
figure.savefig("versus_trajectory.png")
