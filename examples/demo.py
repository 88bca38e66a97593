"""Lift a load under a speed limit, from one noisy sensor. Then the load changes, unannounced."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC, lqr_sensitivity


def hoist(t, x, u, p):
    return [x[1], (u[0] - 5 * x[1]) / p["mass"] - 9.81]


plant = ct.nlsys(hoist, lambda t, x, u, p: x[:1], states=["height", "speed"], inputs=1, outputs=1)
common = {"params": {"mass": 10.0}, "equilibrium": (0, 98.1), "sample_time": 0.05}
limits = {"state_limits": {"speed": (-0.95, 0.95)}, "input_limits": (0, 200)}  # 5% for the noise
design = NonlinearNEOC(plant, 1, 1e-3, domain=[(-4, 4), (-0.5, 0.5)], **limits, **common)
ours = design.output_feedback(np.diag([0, 1e-6, 1e-4]), 1e-5, estimate="mass")
lqg = lqr_sensitivity(plant, 1, 1e-3, **common).output_feedback(np.diag([0, 1e-4]), 1e-5)

t, noise = np.arange(201) * 0.05, np.random.default_rng(0).normal(0, 1e-5**0.5, 201)
figure, axes = plt.subplots(3, sharex=True, layout="constrained")
for name, loop in ("LQG", lqg.closed_loop()), ("control-neoc", ours.closed_loop()):
    lift = ct.input_output_response(loop, t, [0, noise], [-4, 0])
    hold = ct.input_output_response(loop, t + 10, [0, noise], lift.x[:, -1], params={"mass": 12})
    for ax, signal in zip(axes, np.hstack([lift.x[:2], hold.x[:2]]), strict=False):
        ax.plot(np.r_[t, t + 10], signal, label=name)
    print(f"{name}: top speed {lift.x[1].max():.2f} m/s, ends {abs(hold.x[0, -1]):.2f} m off")
axes[2].plot(np.r_[t, t + 10], np.r_[lift.y[-1], hold.y[-1]], "C1")
axes[1].axhline(1, color="k", linestyle=":")
axes[2].step([0, 10, 20], [10, 10, 12], "k:")
for ax, label in zip(axes, ["height (m)", "speed (m/s)", "estimated mass (kg)"], strict=True):
    ax.set(ylabel=label, xlabel="time (s)" * (ax is axes[2]))
axes[0].legend()
figure.savefig("demo.png")
