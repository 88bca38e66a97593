"""Swing up a pendulum whose motor is too weak to lift it, and draw the law as a map."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC


def update(t, x, u, p):
    rate = x[1] + 0.05 * (15 * np.sin(x[0]) + 3 * u[0])
    return [x[0] + 0.05 * rate, rate]


plant = ct.nlsys(update, None, states=["angle", "rate"], inputs="torque", dt=0.05)
design = NonlinearNEOC(
    plant,
    np.diag([1, 0.1]),
    0.001,
    domain=[(-np.pi, np.pi), (-2, 2)],
    input_limits=(-2, 2),
    angles=["angle"],
    tol=0.02,
)

angles, rates = np.meshgrid(np.linspace(-np.pi, np.pi, 300), np.linspace(-8.8, 8.8, 300))
torque = design.nominal([angles.ravel(), rates.ravel()]).reshape(angles.shape)
figure, ax = plt.subplots(layout="constrained")
figure.colorbar(ax.pcolormesh(angles, rates, torque, cmap="coolwarm"), label="torque")
for start in ([2.8, 0], [-1.5, 0], [0.6, 1]):
    run = ct.input_output_response(design.nominal.closed_loop(), np.arange(200) * 0.05, 0, start)
    angle = (run.states[0] + np.pi) % (2 * np.pi) - np.pi
    angle[1:][np.abs(np.diff(angle)) > np.pi] = np.nan  # no line across the seam
    ax.plot(angle, run.states[1], "k", *start, "ko")
    print(f"from {start}: ends {abs(angle[-1]):.4f} rad from upright")
ax.set(xlabel="angle from upright (rad)", ylabel="rate (rad/s)")
figure.savefig("swing_up.png")
