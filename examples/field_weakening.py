"""A motor beyond its base speed. Its field is weakened because speed has priority."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import NonlinearConstraint

from control_neoc import NonlinearNEOC

PERIOD, VOLTS, AMPS = 2e-4, 27.7, 20


def motor(t, x, u, p):
    """Interior magnets: two currents and the speed; two voltages."""
    return [
        (u[0] - 0.15 * x[0] + 4 * x[2] * 6e-4 * x[1]) / 4e-4,
        (u[1] - 0.15 * x[1] - 4 * x[2] * (4e-4 * x[0] + 0.015)) / 6e-4,
        (6 * (0.015 - 2e-4 * x[0]) * x[1] - 1e-4 * x[2] - p["load"]) / 2e-4,
    ]


names = ["id", "iq", "speed"]
plant = ct.nlsys(
    motor, None, states=names, inputs=["vd", "vq"], outputs=names, params={"load": 0.0}
)
design = NonlinearNEOC(
    plant,
    {"id": 0.01, "iq": 0.01, "speed": 0.1},
    1e-3,
    setpoints={"id": (-1, 1), "speed": (-600, 600)},
    priority="speed",
    sample_time=PERIOD,
    constraints=[
        (NonlinearConstraint, lambda x, u: u @ u, None, VOLTS**2),
        (NonlinearConstraint, lambda x, u: x[:2] @ x[:2], None, AMPS**2),
    ],
)
loop = design.output_feedback(RN=np.diag([0.02, 0.02, 0.05]) ** 2).closed_loop()
times = PERIOD * np.arange(1000)
wanted = np.where(times < 0.07, 300, 600)
run = ct.input_output_response(loop, times, [0] * 6 + [wanted], params={"load": 0.1}).outputs
print(f"ends at {run['speed'][-1]:.0f} rad/s, with id = {run['id'][-1]:.0f} A")

figure, (left, right) = plt.subplots(1, 2, layout="constrained", figsize=(9, 3.6))
left.plot(times, run["speed"], label="speed")
left.plot(times, wanted, "k--", linewidth=1, label="set point")
left.set(xlabel="time (s)", ylabel="rad/s")
left.legend()
right.plot(run["id"], run["iq"])
right.add_patch(plt.Circle((0, 0), AMPS, fill=False, linestyle=":"))
right.set(xlabel="id (A)", ylabel="iq (A)", aspect="equal", xlim=(-22, 5), ylim=(-2, 22))
figure.savefig("field_weakening.png")
