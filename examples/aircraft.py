"""python-control's aircraft: one list of constraints, given to its MPC and to an explicit law."""

import time

import control as ct
import control.optimal as obc
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC

A = [
    [0.99, 0.01, 0.18, -0.09, 0],
    [0, 0.94, 0, 0.29, 0],
    [0, 0.14, 0.81, -0.9, 0],
    [0, -0.2, 0, 0.95, 0],
    [0, 0.09, 0, 0, 0.9],
]
B = [[0.01, -0.02], [-0.14, 0], [0.05, -0.2], [0.02, 0], [-0.01, 0]]
aircraft = ct.ss(A, B, np.eye(5), 0, dt=0.2)
Q, R = np.diag([10, 1, 1, 1, 1]), np.diag([0.3, 0.2])
constraints = [
    obc.input_range_constraint(aircraft, [-5, -6], [5, 6]),
    obc.state_poly_constraint(aircraft, [[0, 1, 0, 0, -1], [0, -1, 0, 0, 1]], [1.6, 1.6]),
]

widths = np.array([1.5, 1, 1, 0.5, 0.5])
law = NonlinearNEOC(aircraft, Q, R, domain=np.c_[-widths, widths], constraints=constraints).nominal
mpc = ct.optimal.create_mpc_iosystem(
    aircraft,
    0.2 * np.arange(8),
    obc.quadratic_cost(aircraft, Q, R),
    constraints,
    terminal_cost=obc.quadratic_cost(aircraft, ct.dlqr(aircraft, Q, R)[1], None),
)

figure, axes = plt.subplots(3, sharex=True, layout="constrained", figsize=(6.4, 6))
for name, controller, style in (("MPC", mpc, "C1-"), ("explicit law", law.controller(), "C0--")):
    x, memory, rows = np.array([-1.5, 0.9, -1, 0.5, -0.4]), np.zeros(controller.nstates), []
    began = time.perf_counter()
    for _ in range(25):
        memory = controller.dynamics(0, memory, x) if controller.nstates else memory
        u = controller.output(0, memory, x)
        rows.append([x[0], x[1] - x[4], u[1], x @ Q @ x + u @ R @ u])
        x = aircraft.A @ x + aircraft.B @ u
    seconds, (*signals, costs) = (time.perf_counter() - began) / 25, np.transpose(rows)
    print(f"{name}: cost {costs.sum():.2f}, {1e3 * seconds:.2f} ms a step")
    for ax, signal, label in zip(axes, signals, ["x[0]", "x[1] - x[4]", "u[1]"], strict=True):
        ax.step(0.2 * np.arange(25), signal, style, where="post", label=name)
        ax.set(ylabel=label)
axes[1].axhline(1.6, color="k", linestyle=":")
axes[2].axhline(-6, color="k", linestyle=":")
axes[2].set(xlabel="time (s)")
axes[0].legend()
figure.savefig("aircraft.png")
