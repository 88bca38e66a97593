"""A quadrotor and a motor, and designs for them."""

import control as ct
import numpy as np
from scipy.optimize import NonlinearConstraint

from control_neoc import NonlinearNEOC

SENSED = [0, 1, 2, 6, 7, 8, 9, 10, 11]


def quadrotor(t, x, u, p):
    """Position, velocity, roll, pitch and yaw, and body rates; four thrusts."""
    (sr, sp, sy), (cr, cp, cy) = np.sin(x[6:9]), np.cos(x[6:9])
    up = np.array([cy * sp * cr + sy * sr, sy * sp * cr - cy * sr, cp * cr])
    force = sum(u) * up - 0.25 * (x[3:6] - np.array([p["wind"], 0, 0]))
    turn = x[10] * sr + x[11] * cr
    return [
        *x[3:6],
        *(force / p["mass"] - [0, 0, 9.81]),
        *(x[9] + turn * sp / cp, x[10] * cr - x[11] * sr, turn / cp),
        21 * (u[1] - u[3]) - 0.75 * x[10] * x[11],
        21 * (u[2] - u[0]) + 0.75 * x[9] * x[11],
        1.1 * (u[0] - u[1] + u[2] - u[3]),
    ]


def motor(t, x, u, p):
    """Interior magnets: two currents and the speed; two voltages."""
    return [
        (u[0] - 0.15 * x[0] + 4 * x[2] * 6e-4 * x[1]) / 4e-4,
        (u[1] - 0.15 * x[1] - 4 * x[2] * (4e-4 * x[0] + 0.015)) / 6e-4,
        (6 * (0.015 - 2e-4 * x[0]) * x[1] - 1e-4 * x[2] - p["load"]) / 2e-4,
    ]


def quadrotor_servo():
    params = {"mass": 1.0, "wind": 0.0}
    plant = ct.nlsys(quadrotor, lambda t, x, u, p: x[SENSED], states=12, inputs=4, params=params)
    design = NonlinearNEOC(
        plant,
        np.diag([10] * 3 + [1] * 6 + [0.1] * 3),
        0.1,
        setpoints=dict.fromkeys(["y[0]", "y[1]", "y[2]"], (-3, 3)) | {"y[5]": (-1, 1)},
        sample_time=0.01,
        input_limits=(0, 5),
        state_limits=dict.fromkeys([6, 7], (-0.5, 0.5)),
    )
    return design.output_feedback(RN=np.diag(np.repeat([0.002, 0.003, 0.01], 3)) ** 2)


def motor_servo():
    plant = ct.nlsys(motor, None, states=["id", "iq", "speed"], inputs=2, params={"load": 0.0})
    design = NonlinearNEOC(
        plant,
        np.diag([0.01, 0.01, 0.1]),
        1e-3,
        setpoints={"id": (-1, 1), "speed": (-600, 600)},
        priority="speed",
        sample_time=1e-4,
        constraints=[
            (NonlinearConstraint, lambda x, u: u @ u, None, 48**2 / 3),
            (NonlinearConstraint, lambda x, u: x[:2] @ x[:2], None, 20**2),
        ],
    )
    return design.output_feedback(RN=np.diag([0.02, 0.02, 0.05]) ** 2)
