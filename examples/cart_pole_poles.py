"""Where do a cart-pole's LQR poles go when the pole gets longer, or the cart heavier?"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import lqr_sensitivity


def update(t, x, u, p):
    _, speed, angle, rate = x
    sin, cos = np.sin(angle), np.cos(angle)
    push = u[0] + p["m"] * sin * (9.8 * cos - p["length"] * rate**2)
    acceleration = push / (p["M"] + p["m"] * sin**2)
    return [speed, acceleration, rate, (9.8 * sin + acceleration * cos) / p["length"]]


params = {"M": 0.5, "m": 0.2, "length": 0.4}
plant = ct.nlsys(update, None, states=4, inputs=1, params=params)
design = lqr_sensitivity(plant, np.diag([10, 0, 10, 0]), 1, vary=["M", "length"])

figure, ax = plt.subplots(layout="constrained")
ax.plot(design.E.real, design.E.imag, "kx", markersize=9, label="nominal poles")
for name, colour in (("M", "C0"), ("length", "C1")):
    print(f"d poles / d {name}:", design.dE[name].round(2))
    predicted = design.E + 0.3 * params[name] * design.dE[name]
    for start, end in zip(design.E, predicted, strict=True):
        arrow = {"arrowstyle": "->", "color": colour}
        ax.annotate("", (end.real, end.imag), (start.real, start.imag), arrowprops=arrow)
    exact = design.recalculate({name: 1.3 * params[name]}).verify().poles
    ax.plot(exact.real, exact.imag, "o", color=colour, fillstyle="none", label=f"{name} + 30%")
ax.set(xlabel="real part", ylabel="imaginary part", title="Arrows: dE. Circles: solved again")
ax.legend()
ax.margins(0.1)
figure.savefig("cart_pole_poles.png")
