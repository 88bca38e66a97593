"""A boat follows a circle, with a limit on how fast it turns, and then in a current."""

import control as ct
import control.optimal as obc
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import TrajectoryNEOC


def update(t, x, u, p):
    return [u[0] * np.cos(x[2]) + p["current"], u[0] * np.sin(x[2]), u[1]]


boat = ct.nlsys(update, None, states=["x", "y", "heading"], inputs=2, params={"current": 0.0})
times = np.linspace(0, 10 * np.pi, 200)
circle = [5 * np.sin(times / 5), -5 * np.cos(times / 5), times / 5]
limits = [obc.input_range_constraint(boat, [0, -0.6], [2, 0.6])]
design = TrajectoryNEOC.tracking(boat, times, circle, [1, 0.2], np.diag([1, 1, 0]), 1, limits)

figure, ax = plt.subplots(layout="constrained")
ax.plot(*circle[:2], "k:", label="reference")
for name, loop in {
    "still water": design.nominal.closed_loop(),
    "current, stale law": design.nominal.closed_loop({"current": 0.25}),
    "current, NEOC": design.neoc({"current": 0.25}).closed_loop(),
}.items():
    run = ct.input_output_response(loop, times, 0, [0, -6.5, 0], solve_ivp_kwargs={"rtol": 1e-6})
    errors = np.hypot(*(run.states[:2] - circle[:2]))[50:-20]
    print(f"{name}: up to {errors.max():.2f} m off, once on the circle")
    ax.plot(*run.states[:2], label=name)
ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
ax.legend(loc="center")
figure.savefig("circle.png")
