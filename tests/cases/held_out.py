"""Problems that played no part in choosing the defaults. Keep it so: measure them, never tune."""

import numpy as np

from .standard import Case


def crane(t, x, u, p):
    """A gantry: trolley position and speed, then the load's swing and its rate."""
    return [x[1], u[0], x[3], -(9.81 * np.sin(x[2]) + u[0] * np.cos(x[2])) / p["rope"]]


def levitation(t, x, u, p):
    """A ball under a magnet, whose pull goes with the square of the current."""
    return [x[1], 9.81 - 9.81e-4 / p["m"] * (u[0] / x[0]) ** 2]


def trailer(t, x, u, p):
    """Reversing with a trailer: its offset and heading, and the angle of the hitch."""
    fold = np.sin(x[2]) / p["bar"]
    return [-np.cos(x[2]) * np.sin(x[1]), -fold, fold - np.tan(u[0]) / 2]


def fishery(t, x, u, p):
    """Ricker's stock and its prey, by seasons; the input is the effort of fishing."""
    return [
        x[0] * np.exp(0.8 * x[1] - 0.3 - u[0]),
        x[1] * np.exp(p["growth"] * (1.5 - x[1] - x[0] / 2)),
    ]


CASES = {
    "crane": Case(
        crane, {"rope": 1.0}, {"rope": 1.2}, [3, 0.6, 0.1, 0.2], [1, 0.1, 1, 0.1], [0.1],
        input_limits=[(-2, 2)], state_limits={1: (-1, 1), 2: (-0.25, 0.25)}, sample_time=0.05,
    ),
    "levitation": Case(
        levitation, {"m": 1.0}, {"m": 1.2}, [0.003, 0.08], [1e5, 10], [1],
        lambda p: ([0.01, 0], [p["m"] ** 0.5]), input_limits=[(0, 2)], sample_time=0.002,
    ),
    "trailer": Case(
        trailer, {"bar": 3.0}, {"bar": 3.6}, [3, 0.5, 0.3], [1, 1, 1], [1],
        input_limits=[(-0.6, 0.6)], state_limits={2: (-0.6, 0.6)}, sample_time=0.1,
    ),
    "fishery": Case(
        fishery, {"growth": 1.2}, {"growth": 1.45}, [0.7, 0.6], [1, 1], [0.5],
        lambda p: ([1, 1], [0.5]), input_limits=[(0, 1)], dt=1,
    ),
}  # fmt: skip
