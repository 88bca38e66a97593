"""A stirred tank at an unstable set point, after its feed cools and its jacket fouls."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC


def update(t, x, u, p):
    concentration, temperature = x
    rate = 7.2e10 * np.exp(-8750 / temperature) * concentration
    heating = p["feed"] - temperature + 209.2 * rate + p["cooling"] * (u[0] - temperature)
    return [1 - concentration - rate, heating]


params = {"feed": 350.0, "cooling": 2.092}
plant = ct.nlsys(update, None, states=["mol/L", "tank (K)"], inputs="jacket (K)", params=params)
trim = ct.find_operating_point(plant, [0.5, 350], [300], [0.5, 350], output_indices=[1])
design = NonlinearNEOC(
    plant, np.diag([100, 0.04]), 0.01, domain=[(0.35, 0.65), (340, 360)], equilibrium=trim
)

# The set point stays; each law solves for the jacket temperature that holds it.
comparison = design.compare({"feed": 345, "cooling": 1.8})
print(comparison)
comparison.response(np.linspace(0, 4, 200), [0.55, 355]).plot()
plt.savefig("reactor_feed.png")
