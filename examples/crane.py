"""Move a crane's load 10 m in the least time, and leave it hanging still."""

import control as ct
import control.optimal as obc
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import TrajectoryNEOC


def update(t, x, u, p):
    _, speed, angle, rate = x
    return [speed, u[0], rate, -(9.81 * np.sin(angle) + u[0] * np.cos(angle)) / p["rope"]]


states, goal = ["position", "speed", "angle", "rate"], [10, 0, 0, 0]
plant = ct.nlsys(update, None, states=states, inputs="acceleration", params={"rope": 5.0})
top = np.array([np.inf, 2, np.inf, np.inf])
design = TrajectoryNEOC(
    plant,
    np.linspace(0, 9, 31),
    [0, 0, 0, 0],
    lambda x, u: 1,
    [obc.input_range_constraint(plant, [-1], [1]), obc.state_range_constraint(plant, -top, top)],
    terminal_constraints=[obc.state_range_constraint(plant, goal, goal)],
    final_time=(3, 20),
)
print(f"least time: {design.nominal.time[-1]:.3f} s")

run = ct.input_output_response(plant, *design.nominal.open_loop(), solve_ivp_kwargs={"rtol": 1e-8})
print(f"replayed: ends {np.abs(run.states[:, -1] - goal).max():.3f} from the goal")
figure, axes = plt.subplots(3, sharex=True, layout="constrained")
signals = {"acceleration (m/s$^2$)": run.u[0], "speed (m/s)": run.x[1], "swing (rad)": run.x[2]}
for ax, (label, signal) in zip(axes, signals.items(), strict=True):
    ax.plot(run.time, signal)
    ax.set(ylabel=label)
axes[1].axhline(2, color="k", linestyle=":")
axes[2].set(xlabel="time (s)")
figure.savefig("crane.png")
