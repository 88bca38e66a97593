"""Position a DC motor at 1 kHz within 6 A, beside a PID. The real one is hotter, and has a load."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC

PERIOD = 1e-3


def motor(t, x, u, p):
    current, _, speed = x
    torque = 0.05 * current - 1e-4 * speed - p["load"] * (t > 0.2)
    return [(u[0] - p["ohms"] * current - 0.05 * speed) / 1.5e-3, speed, torque / p["inertia"]]


def model(t, x, u, p):
    return motor(0, x, u, {"ohms": 1.2, "inertia": 1e-4, "load": 0})


def sensors(t, x, u, p):
    return x[:2]


names = {
    "states": ["current", "angle", "speed"],
    "inputs": "volts",
    "outputs": ["current", "angle"],
}
design = NonlinearNEOC(
    ct.nlsys(model, sensors, **names),
    np.diag([1e-2, 1e3, 0.2]),
    0.1,
    setpoints={"angle": (-1, 1)},
    sample_time=PERIOD,
    input_limits=(-24, 24),
    state_limits={"current": (-6, 6)},
)
ours = design.output_feedback(RN=np.diag([0.02, 1e-4]) ** 2, margin={"current": 0.3})


def pid_volts(t, state, given, p):
    """The derivative acts on the measurement, so that a step gives no kick."""
    (integral, last), (_, angle, goal) = state, given
    return np.clip(60 * (goal - angle) + integral - 0.75 * (angle - last) / PERIOD, -24, 24)


def pid_update(t, state, given, p):
    unsaturated = abs(pid_volts(t, state, given, p)) < 24
    return [state[0] + unsaturated * 1000 * PERIOD * (given[2] - given[1]), given[1]]


pid = ct.nlsys(pid_update, pid_volts, states=2, inputs=3, outputs=1, dt=PERIOD)
real = ct.nlsys(motor, sensors, params={"ohms": 1.35, "inertia": 1.1e-4, "load": 0.1}, **names)
times = PERIOD * np.arange(600)
goals = np.where(times < 0.4, 0.8, -0.7)

figure, axes = plt.subplots(3, sharex=True, layout="constrained")
for name, controller in ("PID", pid), ("control-neoc", ours.controller()):
    x, state, rows = np.zeros(3), np.zeros(controller.nstates), []
    for t, goal in zip(times, goals, strict=True):
        given = [*x[:2], goal]
        volts, state = controller.output(t, state, given), controller.dynamics(t, state, given)
        rows.append([x[1], x[0], *volts])
        x = ct.input_output_response(real, [t, t + PERIOD], volts[0], x).states[:, -1]
    for ax, signal in zip(axes, np.transpose(rows), strict=True):
        ax.plot(times, signal, label=name)
    angle, current, _ = np.transpose(rows)
    late = np.flatnonzero(np.abs(angle - goals) > 0.015)[-1] - 399
    print(f"{name}: draws {np.abs(current).max():.1f} A, settles in {late} ms")
axes[0].plot(times, goals, "k--", linewidth=1)
axes[1].hlines([-6, 6], 0, 0.6, "k", ":")
axes[0].set(ylabel="angle (rad)", title="A load comes on at 0.2 s")
axes[1].set(ylabel="current (A)")
axes[2].set(ylabel="volts", xlabel="time (s)")
axes[0].legend()
figure.savefig("drive.png")
