"""Problems that played no part in choosing the defaults. Keep it so: measure them, never tune."""

import numpy as np

from .standard import Case


def levitation(t, x, u, p):
    """A ball under a magnet, whose pull goes with the square of the current."""
    return [x[1], 9.81 - 9.81e-4 / p["m"] * (u[0] / x[0]) ** 2]


def fishery(t, x, u, p):
    """Ricker's stock and its prey, by seasons; the input is the effort of fishing."""
    return [
        x[0] * np.exp(0.8 * x[1] - 0.3 - u[0]),
        x[1] * np.exp(p["growth"] * (1.5 - x[1] - x[0] / 2)),
    ]


def slew(t, x, u, p):
    """A spacecraft's attitude and its rate, then the bending of a panel and its rate."""
    spring = 4 * x[2] + 2 * x[2] ** 3 + 0.1 * x[3]
    turn = (u[0] + 0.3 * spring) / p["inertia"]
    return [x[1], turn, x[3], -spring - turn]


def furnace(t, x, u, p):
    """The temperatures of a load and of the element that heats it, in 1000 K."""
    radiation = 0.5 * (x[1] ** 4 - x[0] ** 4)
    return [(radiation - 0.5 * (x[0] - 0.3)) / p["load"], 2 * (u[0] - radiation)]


CASES = {
    "levitation": Case(
        levitation, {"m": 1.0}, {"m": 1.2}, [0.003, 0.08], [1e5, 10], [1],
        lambda p: ([0.01, 0], [p["m"] ** 0.5]), input_limits=[(0, 2)], sample_time=0.002,
    ),
    "fishery": Case(
        fishery, {"growth": 1.2}, {"growth": 1.45}, [0.7, 0.6], [1, 1], [0.5],
        lambda p: ([1, 1], [0.5]), input_limits=[(0, 1)], dt=1,
    ),
    "slew": Case(
        slew, {"inertia": 1.0}, {"inertia": 1.2}, [1.5, 0.3, 0.1, 0.2], [2, 0.5, 1, 0.1], [0.5],
        input_limits=[(-1, 1)], state_limits={1: (-0.4, 0.4)}, sample_time=0.1,
    ),
    "furnace": Case(
        furnace, {"load": 3.0}, {"load": 3.6}, [0.3, 0.08], [10, 0.1], [0.1],
        lambda p: ([1, 1.7**0.25], [0.35]), input_limits=[(0, 2)], state_limits={1: (0.5, 1.25)},
        sample_time=0.05,
    ),
}  # fmt: skip
