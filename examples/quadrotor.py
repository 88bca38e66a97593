"""Fly a quadrotor home past a ball that moves, and whose centre arrives as signals."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import NonlinearConstraint

from control_neoc import NonlinearNEOC

PERIOD, RADIUS = 0.02, 0.6


def quadrotor(t, x, u, p):
    """Position, velocity, roll, pitch and yaw, and body rates; four thrusts on 1 kg."""
    (sr, sp, sy), (cr, cp, cy) = np.sin(x[6:9]), np.cos(x[6:9])
    up, turn = (
        np.array([cy * sp * cr + sy * sr, sy * sp * cr - cy * sr, cp * cr]),
        x[10] * sr + x[11] * cr,
    )
    return [
        *x[3:6],
        *(sum(u) * up - 0.25 * x[3:6] - [0, 0, 9.81]),
        *(x[9] + turn * sp / cp, x[10] * cr - x[11] * sr, turn / cp),
        21 * (u[1] - u[3]) - 0.75 * x[10] * x[11],
        21 * (u[2] - u[0]) + 0.75 * x[9] * x[11],
        1.1 * (u[0] - u[1] + u[2] - u[3]),
    ]


def keep_out(p):
    def distance(x, u):
        return np.sqrt((x[0] - p["east"]) ** 2 + (x[1] - p["north"]) ** 2 + x[2] ** 2)

    return [(NonlinearConstraint, distance, RADIUS, np.inf)]


plant = ct.nlsys(quadrotor, None, states=12, inputs=4)
widths = np.repeat([4, 1, 0.2, 0.5], 3)
design = NonlinearNEOC(
    plant,
    np.diag([10] * 3 + [1] * 6 + [0.1] * 3),
    0.1,
    domain=np.c_[-widths, widths],
    equilibrium=(0, 9.81 / 4),
    params={"east": 9.0, "north": 9.0},
    sample_time=PERIOD,
    input_limits=(0, 5),
    state_limits=dict.fromkeys([6, 7], (-0.5, 0.5)),
    constraints=keep_out,
)
times, ahead = PERIOD * np.arange(150), 5
coming = times + PERIOD * np.arange(ahead + 1)[:, None]
ball = np.array([1.8 + 0 * coming, 0.4 * coming - 0.4])  # it drifts across the way home
loop = design.closed_loop(["east", "north"], preview=ahead)
signals = np.vstack([np.zeros((4, len(times))), *ball])
x = ct.input_output_response(loop, times, signals, np.eye(loop.nstates)[0] * 3.5).states
distances = np.sqrt(((x[:2] - ball[:, 0]) ** 2).sum(axis=0) + x[2] ** 2)
print(f"nearest to the ball: {distances.min():.2f} m; ends {np.linalg.norm(x[:3, -1]):.2f} m away")

figure, (left, right) = plt.subplots(1, 2, layout="constrained", figsize=(9, 3.4))
left.plot(times, np.linalg.norm(x[:3], axis=0), label="from home")
left.plot(times, distances, label="from the ball's centre")
left.hlines(RADIUS, 0, times[-1], "k", ":", label="the ball's radius")
left.set(xlabel="time (s)", ylabel="distance (m)", ylim=0)
left.legend()
right.plot(times, x[6:8].T, label=["roll", "pitch"])
right.hlines([-0.5, 0.5], 0, times[-1], "k", ":")
right.set(xlabel="time (s)", ylabel="angle (rad)")
right.legend()
figure.savefig("quadrotor.png")
