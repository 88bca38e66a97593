"""Catch a pole on a cart whose rail is 1 m long, with a force of at most 8 N, at 50 Hz."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC, lqr_sensitivity


def update(t, x, u, p):
    ml, total, sin, cos = p["m"] * p["l"], 0.5 + p["m"], np.sin(x[2]), np.cos(x[2])
    inertia = 0.006 + ml * p["l"]
    force = np.clip(u[0], -8, 8) - 0.1 * x[1] - ml * x[3] ** 2 * sin
    det = inertia * total - (ml * cos) ** 2
    return [
        x[1],
        (inertia * force + 9.8 * ml**2 * sin * cos) / det,
        x[3],
        ml * (cos * force + 9.8 * total * sin) / det,
    ]


states = ["position", "speed", "angle", "rate"]
plant = ct.nlsys(update, None, states=states, inputs="force", params={"m": 0.2, "l": 0.3})
Q, box = np.diag([1, 0, 1, 0]), [(-0.2, 0.2), (-0.2, 0.2), (-0.2, 0.2), (-0.3, 0.3)]
design = NonlinearNEOC(
    plant,
    Q,
    1,
    domain=box,
    vary="l",
    sample_time=0.02,
    input_limits=(-8, 8),
    state_limits={"position": (-0.5, 0.5)},
)
print(design.nominal.verify())

laws = {
    "LQR": lqr_sensitivity(plant, Q, 1, sample_time=0.02).nominal,
    "online": design.nominal,
    "NEOC, longer pole": design.neoc({"l": 0.36}),
}
figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
for name, law in laws.items():
    run = ct.input_output_response(
        law.closed_loop(), np.arange(200) * 0.02, 0, [0.2, 0.15, -0.2, 0]
    )
    top.plot(run.time, run.outputs["position"], label=name)
    bottom.step(run.time, run.outputs["force"], where="post")
    print(f"{name}: reaches {run.outputs['position'].max():.2f} m")
top.axhline(0.5, color="k", linestyle=":", label="end of the rail")
bottom.hlines([-8, 8], 0, 4, "k", ":")
top.set(ylabel="position (m)")
bottom.set(xlabel="time (s)", ylabel="force (N)")
top.legend()
figure.savefig("short_rail.png")
