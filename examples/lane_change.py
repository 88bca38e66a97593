"""Change lane within limits on the heading, and on steering that enters through a tangent."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC, lqr_sensitivity


def update(t, x, u, p):
    slip = np.arctan(0.5 * np.tan(np.clip(u[0], -0.5, 0.5)))
    return [x[2] * np.sin(x[1] + slip), x[2] * np.sin(slip) / 0.3, u[1]]


def cruise(p):
    return [0, 0, p["speed"]], [0, 0]


states, inputs = ["offset", "heading", "speed"], ["steering", "throttle"]
plant = ct.nlsys(update, None, states=states, inputs=inputs, params={"speed": 3.0})
R = np.diag([4, 0.5])
design = NonlinearNEOC(
    plant,
    1,
    R,
    domain=[(-3, 3), (-0.5, 0.5), (2, 4)],
    equilibrium=cruise,
    input_limits=[(-0.5, 0.5), (-2, 2)],
    state_limits={"heading": (-0.55, 0.55)},
)
print(design.nominal.optimality_gap())

laws = {
    "LQR": lqr_sensitivity(plant, 1, R, equilibrium=cruise).nominal,
    "extremals": design.nominal,
    "NEOC, at 3.6 m/s": design.neoc({"speed": 3.6}),
}
figure, axes = plt.subplots(3, sharex=True, layout="constrained", figsize=(6.4, 6))
for name, law in laws.items():
    start, fine = [3, 0, law.params["speed"]], {"rtol": 1e-6}
    run = ct.input_output_response(
        law.closed_loop(), np.linspace(0, 4, 300), 0, start, solve_ivp_kwargs=fine
    )
    for ax, signal in zip(axes, ["offset", "heading", "steering"], strict=True):
        ax.plot(run.time, run.outputs[signal], label=name)
        ax.set(ylabel=signal)
    print(f"{name}: largest heading {np.abs(run.outputs['heading']).max():.2f}")
axes[1].axhline(-0.55, color="k", linestyle=":")
axes[2].hlines([-0.5, 0.5], 0, 4, "k", ":")
axes[2].set(xlabel="time (s)")
axes[0].legend()
figure.savefig("lane_change.png")
