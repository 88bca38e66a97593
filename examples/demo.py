"""Fly a drone to its mark under a speed limit, then lower the limit."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC, lqr_sensitivity


def drone(t, x, u, p):  # it tilts to accelerate
    return [x[1], 9.81 * np.tan(u[0]) - p["drag"] * x[1]]


plant = ct.nlsys(drone, None, states=["x", "speed"], inputs=1, params={"drag": 0.3, "top": 2.0})
design = NonlinearNEOC(
    plant, 1, 50, domain=[(-8, 8), (-1.5, 1.5)], sample_time=0.1,
    input_limits=(-0.6, 0.6), state_limits=lambda p: {"speed": (-p["top"], p["top"])},
)  # fmt: skip
laws = {"LQR": lqr_sensitivity(plant, 1, 50, sample_time=0.1).nominal, "our law": design.nominal}
laws["NEOC, limit 1.7"] = design.neoc({"top": 1.7})  # microseconds: no new solve

for name, law in laws.items():
    run = ct.input_output_response(law.closed_loop(), np.arange(90) * 0.1, 0, [-8, 0])
    plt.plot(run.time, run.states["speed"], label=name)
    print(f"{name}: top speed {run.states['speed'].max():.2f}")
plt.hlines([2.0, 1.7], 0, 9, "k", ":", label="limits")
plt.gca().set(xlabel="time (s)", ylabel="speed (m/s)")
plt.legend()
plt.savefig("demo.png")
