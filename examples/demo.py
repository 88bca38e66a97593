"""Bring a cart to its mark with a pole upright and a speed limit, then make the pole longer."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC, lqr_sensitivity


def cart(t, x, u, p):  # the input is the cart's acceleration
    return [x[1], u[0], x[3], (9.81 * np.sin(x[2]) - u[0] * np.cos(x[2])) / p["pole"]]


plant = ct.nlsys(cart, None, states=["x", "speed", "tilt", "rate"], inputs=1, params={"pole": 1.0})
box = [(-6, 6), (-0.5, 0.5), (-0.05, 0.05), (-0.1, 0.1)]
design = NonlinearNEOC(plant, 1, 0.1, domain=box, state_limits={"speed": (-1.5, 1.5)})
laws = {"LQR": lqr_sensitivity(plant, 1, 0.1).nominal, "our law": design.nominal}
laws["NEOC, pole 10% longer"] = design.neoc({"pole": 1.1})  # microseconds: no new solve

for name, law in laws.items():
    run = ct.input_output_response(law.closed_loop(), np.linspace(0, 8, 400), 0, [-6, 0, 0, 0])
    plt.plot(run.time, run.states["speed"], label=name)
    print(f"{name}: top speed {run.states['speed'].max():.2f}")
plt.axhline(1.5, color="k", linestyle=":", label="limit")
plt.gca().set(xlabel="time (s)", ylabel="speed (m/s)")
plt.legend()
plt.savefig("demo.png")
