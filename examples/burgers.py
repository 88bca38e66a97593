"""Calm an unstable flow of 64 states with two jets, from typical smooth starts."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC, lqr_sensitivity

n = 64
place = np.linspace(-1, 1, n + 2)[1:-1]
up, h = np.eye(n, k=1), place[1] - place[0]
slope, bend = (up - up.T) / (2 * h), (up + up.T - 2 * np.eye(n)) / h**2
growth, *jets = (np.maximum(1 - 25 * (place - middle) ** 2, 0) for middle in (0, -0.6, 0.6))


def update(t, x, u, p):
    return (
        p["nu"] * (bend @ x)
        - slope @ x**2 / 2
        + growth * x * np.exp(-0.1 * x)
        + np.transpose(jets) @ u
    )


plant = ct.nlsys(update, None, states=n, inputs=2, params={"nu": 0.02})
waves = np.arange(1, 11)
shapes = np.sin(np.outer(place + 1, waves) * np.pi / 2) / waves
starts = shapes @ np.random.default_rng(0).uniform(-1, 1, (10, 300))
design = NonlinearNEOC(plant, h, 0.5, initial_states=starts, vary=[], tol=0.02)
print(design)

laws = {"LQR": lqr_sensitivity(plant, h, 0.5).nominal, "extremals": design.nominal}
figure, axes = plt.subplots(1, 2, sharey=True, layout="constrained", figsize=(9, 3.8))
times, start = np.linspace(0, 10, 400), shapes[:, 0] + shapes[:, 1] / 2
for ax, (name, law) in zip(axes, laws.items(), strict=True):
    run = ct.input_output_response(law.closed_loop(), times, 0, start, solve_ivp_method="LSODA")
    cost = np.trapezoid(
        h * (run.states**2).sum(axis=0) + 0.5 * (run.outputs[n:] ** 2).sum(axis=0), times
    )
    field = ax.pcolormesh(times, place, run.states, cmap="RdBu_r", vmin=-1.5, vmax=1.5)
    ax.set(title=f"{name}: cost {cost:.2f}", xlabel="time")
    print(ax.get_title())
axes[0].set(ylabel="position")
figure.colorbar(field, label="velocity")
figure.savefig("burgers.png")
