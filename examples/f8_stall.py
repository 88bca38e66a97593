"""Stall recovery of the F-8 (the model of Garrard and Jordan, 1977), against LQR."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC, lqr_sensitivity


def update(t, x, u, params):
    a, pitch, q = x
    lift = -0.877 * a + 0.47 * a**2 + 3.846 * a**3 - 0.019 * pitch**2
    moment = -4.208 * a - 0.47 * a**2 - 3.564 * a**3
    return [
        q * (1 - a**2 - 0.088 * a) + lift + (-0.215 + 0.28 * a**2) * u[0],
        q,
        -0.396 * q + moment + (-20.967 + 6.265 * a**2) * u[0],
    ]


plant = ct.nlsys(update, None, states=["attack", "pitch", "rate"], inputs="tail")
Q, domain = 0.25 * np.eye(3), [(-0.3, 0.55), (-0.3, 0.3), (-0.2, 0.2)]
design = NonlinearNEOC(plant, Q, 1, domain=domain)
print(design)


def lost(t, x):
    return 1 - abs(x[0])


lost.terminal = True
figure, ax = plt.subplots(layout="constrained")
laws = {"nonlinear": (design.nominal, "-"), "LQR": (lqr_sensitivity(plant, Q, 1).nominal, "--")}
for degrees, colour in ((25, "C0"), (28, "C1"), (31, "C3")):
    for name, (law, style) in laws.items():
        run = ct.input_output_response(
            law.closed_loop(),
            np.linspace(0, 12, 1200),
            0,
            [np.radians(degrees), 0, 0],
            solve_ivp_kwargs={"events": lost, "rtol": 1e-6},
        )
        attack = np.degrees(run.states[0])
        ax.plot(run.time, attack, style, color=colour, label=f"{name}, from {degrees} deg")
        print(f"{name} from {degrees} deg:", "recovers" if abs(attack[-1]) < 2 else "departs")
ax.set(xlabel="time (s)", ylabel="angle of attack (deg)", ylim=(-10, 45))
ax.legend()
figure.savefig("f8_stall.png")
