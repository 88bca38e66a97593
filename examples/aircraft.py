"""python-control's aircraft under MPC: the same script with one word changed."""

import time

import control as ct
import control.optimal as obc
import matplotlib.pyplot as plt
import numpy as np

import control_neoc

A = [
    [0.99, 0.01, 0.18, -0.09, 0],
    [0, 0.94, 0, 0.29, 0],
    [0, 0.14, 0.81, -0.9, 0],
    [0, -0.2, 0, 0.95, 0],
    [0, 0.09, 0, 0, 0.9],
]
B = [[0.01, -0.02], [-0.14, 0], [0.05, -0.2], [0.02, 0], [-0.01, 0]]
C = np.array([[0, 1, 0, 0, -1], [0, 0, 1, 0, 0], [0, 0, 0, 1, 0], [1, 0, 0, 0, 0]])
aircraft = ct.ss(A, B, np.eye(5), 0, dt=0.2)
ud = np.array([0.8, -0.3])
xd = np.linalg.solve(np.eye(5) - A, B @ ud)
cost = obc.quadratic_cost(aircraft, 10 * C.T @ C, np.diag([3, 2]), x0=xd, u0=ud)
constraints = [obc.input_range_constraint(aircraft, [-5, -6], [5, 6])]

figure, axes = plt.subplots(2, sharex=True, layout="constrained")
for library, style in (obc, "C1-"), (control_neoc, "C0--"):
    controller = library.create_mpc_iosystem(aircraft, 0.2 * np.arange(6), cost, constraints)
    began = time.perf_counter()
    run = ct.input_output_response(ct.feedback(aircraft, controller, 1), 0.2 * np.arange(12), 0, 0)
    seconds, errors = time.perf_counter() - began, C @ (run.outputs.T - xd).T
    print(f"{library.__name__}: squared error {(errors**2).sum():.1f}, in {seconds:.2f} s")
    for ax, error, label in zip(axes, errors[[0, 3]], ["x[1] - x[4]", "x[0]"], strict=True):
        ax.plot(run.time, error, style, label=library.__name__)
        ax.set(ylabel=f"error of {label}")
axes[1].set(xlabel="time (s)")
axes[0].legend()
figure.savefig("aircraft.png")
controller.export().write_c("firmware", name="aircraft", dtype="float32")
