"""Problems whose optimal runs stay on a state limit for a long time."""

import numpy as np

from .standard import Case


def crane(t, x, u, p):
    """A gantry: trolley position and speed, then the load's swing and its rate."""
    return [x[1], u[0], x[3], -(9.81 * np.sin(x[2]) + u[0] * np.cos(x[2])) / p["rope"]]


def trailer(t, x, u, p):
    """Reversing with a trailer: its offset and heading, and the angle of the hitch."""
    fold = np.sin(x[2]) / p["bar"]
    return [-np.cos(x[2]) * np.sin(x[1]), -fold, fold - np.tan(u[0]) / 2]


def motor(t, x, u, p):
    """A geared motor that lifts an arm: angle, speed and current; the input is the voltage."""
    torque = 2 * x[2] - 0.3 * x[1] - np.sin(x[0])
    return [x[1], torque / p["inertia"], 5 * (u[0] - x[2] - 0.3 * x[1])]


def steering(t, x, u, p):
    """A car's offset, heading and steering angle; the input is the rate of steering."""
    return [2 * np.sin(x[1]), 2 * np.tan(x[2]) / p["wheelbase"], u[0]]


CASES = {
    "crane": Case(
        crane, {"rope": 1.0}, {"rope": 1.2}, [3, 0.6, 0.1, 0.2], [1, 0.1, 1, 0.1], [0.1],
        input_limits=[(-2, 2)], state_limits={1: (-1, 1), 2: (-0.25, 0.25)}, sample_time=0.05,
    ),
    "trailer": Case(
        trailer, {"bar": 3.0}, {"bar": 3.6}, [3, 0.5, 0.3], [1, 1, 1], [1],
        input_limits=[(-0.6, 0.6)], state_limits={2: (-0.6, 0.6)}, sample_time=0.1,
    ),
    "motor": Case(
        motor, {"inertia": 1.0}, {"inertia": 1.25}, [1.5, 0.7, 0.5], [5, 0.2, 0.01], [0.05],
        input_limits=[(-3, 3)], state_limits={2: (-0.9, 0.9)}, sample_time=0.05,
    ),
    "steering": Case(
        steering, {"wheelbase": 2.0}, {"wheelbase": 2.5}, [3, 0.4, 0.3], [1, 1, 0.1], [0.2],
        input_limits=[(-1.5, 1.5)], state_limits={2: (-0.4, 0.4)}, sample_time=0.1,
    ),
}  # fmt: skip
