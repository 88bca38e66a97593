"""A hovering aircraft gains 20% in mass. The scheduled controller holds its position."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC


def update(t, x, u, p):
    sin, cos = np.sin(x[2]), np.cos(x[2])
    sideways = (u[0] * cos - u[1] * sin - 0.05 * x[3]) / p["m"]
    upwards = (u[0] * sin + u[1] * cos - 0.05 * x[4]) / p["m"] - 9.8
    return [x[3], x[4], x[5], sideways, upwards, 0.25 * u[0] / 0.0475]


states, inputs = ["x", "y", "roll", "vx", "vy", "roll_rate"], ["side", "main"]
plant = ct.nlsys(update, None, states=states, inputs=inputs, params={"m": 4.0})
domain = [(-1, 1), (-1, 1), (-0.5, 0.5), (-1, 1), (-1, 1), (-1, 1)]
design = NonlinearNEOC(
    plant, np.eye(6), np.eye(2), domain=domain, equilibrium=(0, [0, 39.2]), method="hjb"
)

times, start = np.linspace(0, 40, 400), [0.8, 0.8, 0, 0, 0, 0]
mass = np.interp(times, [10, 30], [4, 4.8])
scheduled = ct.input_output_response(
    design.closed_loop(scheduled=["m"]), times, [0, 0, mass], start
)

# For the frozen law, only the plant is told the mass.
drifting = ct.nlsys(
    lambda t, x, u, p: update(t, x, u, {"m": u[2]}), None, states=states, inputs=[*inputs, "m"]
)
loop = ct.interconnect([drifting, design.nominal.controller()], inputs="m", outputs=states)
frozen = ct.input_output_response(loop, times, mass, start)

figure, (top, bottom) = plt.subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")
for name, run, style in (("scheduled", scheduled, "C0-"), ("frozen", frozen, "C3--")):
    top.plot(times, run.states[1], style, label=name)
    print(f"{name}: ends {np.hypot(*run.states[:2, -1]):.3f} m from the hover point")
top.set(ylabel="height (m)")
top.legend()
bottom.plot(times, mass, "k")
bottom.set(xlabel="time (s)", ylabel="mass (kg)")
figure.savefig("pvtol_drift.png")
