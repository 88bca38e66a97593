"""Set points on outputs, where the true plant is not the model.

Where a source is named, the model and its constants are that source's. Weights, noise, the order
of set points and the true plants' faults are ours. `servos.json` has the figures of offset-free MPC
over 30 samples (80 for the drive), with the best of a few filters, under the same noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import control as ct
import numpy as np


@dataclass(frozen=True)
class Servo:
    update: Callable  # the model, which reads no parameters
    truth: Callable  # any states that the model lacks come last
    ranges: dict  # of the truth's parameters
    trim: tuple  # (x, u) near an equilibrium of the model, where every run starts
    sensors: dict  # {measured state: standard deviation of its noise}; output k is named yk
    setpoints: dict  # {output: (low, high)}
    script: list  # (samples, set points, the truth's parameters that change there)
    Q: list  # diagonal
    R: list  # diagonal
    sample_time: float
    input_limits: list
    path: tuple | None = None  # (function of x and u, lows, highs)
    lagged: bool = False  # the truth has one more state for each input

    def _system(self, update, states, params):
        return ct.nlsys(
            update,
            lambda t, x, u, p: x[list(self.sensors)],
            states=states,
            inputs=len(self.R),
            outputs=[f"y{k}" for k in range(len(self.sensors))],
            params=params,
        )

    def plant(self):
        return self._system(self.update, len(self.Q), {})

    def true_plant(self):
        middle = {name: np.mean(ends) for name, ends in self.ranges.items()}
        return self._system(self.truth, len(self.Q) + self.lagged * len(self.R), middle)

    @property
    def followed(self):
        """The states that have a set point."""
        return [list(self.sensors)[int(name[1:])] for name in self.setpoints]


def four_tanks(t, x, u, p, pumps=(3.14, 3.29), valve=0.43, leak=0.0):
    """Johansson's quadruple tank, set to have a zero in the right half-plane; cm, V and s."""
    q = [
        a * np.sqrt(2 * 981 * np.fmax(x[i], 1e-3))
        for i, a in enumerate((0.071, 0.057, 0.071, 0.057))
    ]
    f = [pumps[0] * u[0], pumps[1] * u[1]]
    return [
        (q[2] - (1 + leak) * q[0] + valve * f[0]) / 28,
        (q[3] - q[1] + 0.34 * f[1]) / 32,
        (0.66 * f[1] - q[2]) / 28,
        ((1 - valve) * f[0] - q[3]) / 32,
    ]


def worn_tanks(t, x, u, p):
    return four_tanks(t, x, u, {}, (p["pump"], 3.45), p["valve"], p["leak"])


def stirred_tank(t, x, u, p, feed=0.1, transfer=54.94):
    """Pannocchia and Rawlings's reactor: concentration, temperature, level; coolant, outflow."""
    c, T, h = x[0], x[1], x[2]
    area, rate = np.pi * 0.219**2, 7.2e10 * np.exp(-8750 / T) * c
    return [
        feed * (1 - c) / (area * h) - rate,
        feed * (350 - T) / (area * h)
        + 5e4 / 239 * rate
        + 2 * transfer / (0.219 * 239) * (u[0] - T),
        (feed - u[1]) / area,
    ]


def fouled_tank(t, x, u, p):
    return stirred_tank(t, x, u, {}, p["feed"], p["transfer"])


def shaft(x):
    return 1280.2 * (x[0] - x[2] / 20)


def flexible_servo(t, x, u, p, inertia=25.0, torque=0.0):
    """Bemporad and Mosca's position servo: load angle and rate, motor angle and rate; volts."""
    return [
        x[1],
        (torque - shaft(x) - 25 * x[1]) / inertia,
        x[3],
        (10 * (u[0] - 10 * x[3]) / 20 + shaft(x) / 20 - 0.1 * x[3]) / 0.5,
    ]


def loaded_servo(t, x, u, p):
    return [*flexible_servo(t, x, x[4:], {}, p["inertia"], p["torque"]), (u[0] - x[4]) / p["lag"]]


def car(t, x, u, p, mass=1600.0, slope=0.0):
    """Astrom and Murray's cruise control in fourth gear: speed; throttle."""
    force = 12 * 190 * (1 - 0.4 * (12 * x[0] / 420 - 1) ** 2) * u[0]
    return [(force - 0.5 * 1.3 * 0.32 * 2.4 * x[0] ** 2) / mass - 9.8 * (0.01 + np.sin(slope))]


def laden_car(t, x, u, p):
    return [*car(t, x, x[1:], {}, p["mass"], p["slope"]), (u[0] - x[1]) / p["lag"]]


def hoist(t, x, u, p, mass=10.0, friction=0.0):
    """Height and speed; force."""
    return [x[1], (u[0] - 5 * x[1] - friction * np.tanh(x[1] / 0.3)) / mass - 9.81]


def real_hoist(t, x, u, p):
    return [*hoist(t, x, x[2:], {}, p["mass"], p["friction"]), (u[0] - x[2]) / p["lag"]]


def drive(t, x, u, p, ohms=1.2, inertia=1e-4, load=0.0):
    """A DC motor at 1 kHz, with two sensors: current, angle and speed; volts."""
    return [
        (u[0] - ohms * x[0] - 0.05 * x[2]) / 1.5e-3,
        x[2],
        (0.05 * x[0] - 1e-4 * x[2] - load) / inertia,
    ]


def real_drive(t, x, u, p):
    load = p["load"] + 0.01 * np.tanh(x[2] / 2)
    return [*drive(t, x, x[3:], {}, p["ohms"], p["inertia"], load), (u[0] - x[3]) / 2e-4]


SERVOS = {
    "drive": Servo(
        drive,
        real_drive,
        {"ohms": (1.1, 1.4), "inertia": (0.9e-4, 1.15e-4), "load": (-0.1, 0.1)},
        ([0, 0, 0], [0]),
        {0: 0.02, 1: 1.1e-4},
        {"y1": (-1, 1)},
        [
            (200, [0.8], {"ohms": 1.3, "inertia": 1.1e-4, "load": 0}),
            (200, [0.8], {"load": 0.1}),
            (250, [-0.7], {}),
        ],
        [1e-2, 1e3, 3e-2],
        [0.1],
        1e-3,
        [(-24, 24)],
        path=(lambda x, u: [x[0]], [-6], [6]),
        lagged=True,
    ),
    "four_tanks": Servo(
        four_tanks,
        worn_tanks,
        {"pump": (2.85, 3.3), "valve": (0.4, 0.45), "leak": (0, 0.07)},
        ([12.44, 13.17, 4.73, 4.99], [3.15, 3.15]),
        {0: 0.02, 1: 0.02},
        {"y0": (11, 14), "y1": (11.5, 14.5)},
        [
            (300, [13.5, 13.5], {"pump": 2.9, "valve": 0.41, "leak": 0}),
            (300, [11.5, 12.5], {}),
            (300, [11.5, 12.5], {"leak": 0.06}),
        ],
        [1, 1, 0, 0],
        [1, 1],
        10.0,
        [(0, 6)] * 2,
    ),
    "stirred_tank": Servo(
        stirred_tank,
        fouled_tank,
        {"feed": (0.095, 0.11), "transfer": (51, 57)},
        ([0.878, 324.5, 0.659], [300, 0.1]),
        {0: 5e-4, 1: 0.05, 2: 1e-3},
        {"y0": (0.85, 0.92), "y2": (0.55, 0.8)},
        [
            (80, [0.91, 0.75], {"feed": 0.1, "transfer": 52}),
            (80, [0.86, 0.6], {}),
            (80, [0.86, 0.6], {"feed": 0.11}),
        ],
        [400, 1e-3, 40],
        [1e-2, 400],
        0.25,
        [(285, 315), (0.05, 0.15)],
    ),
    "flexible_servo": Servo(
        flexible_servo,
        loaded_servo,
        {"inertia": (21, 30), "torque": (-12, 12), "lag": (0.01, 0.04)},
        ([0, 0, 0, 0], [0]),
        {0: 2e-4},
        {"y0": (-1.5, 1.5)},
        [
            (90, [1.4], {"inertia": 29, "torque": 0, "lag": 0.03}),
            (90, [-1.4], {}),
            (90, [-1.4], {"torque": -12}),
        ],
        [100, 1, 0, 0],
        [1e-3],
        0.1,
        [(-220, 220)],
        path=(lambda x, u: [shaft(x)], [-78.5], [78.5]),
        lagged=True,
    ),
    "cruise": Servo(
        car,
        laden_car,
        {"mass": (1200, 2000), "slope": (0, 0.035), "lag": (0.2, 0.6)},
        ([22], [0.185]),
        {0: 0.02},
        {"y0": (15, 30)},
        [
            (200, [28], {"mass": 2000, "slope": 0, "lag": 0.5}),
            (250, [20], {}),
            (200, [20], {"slope": 0.035}),
        ],
        [1],
        [10],
        0.2,
        [(0, 1)],
        lagged=True,
    ),
    "hoist": Servo(
        hoist,
        real_hoist,
        {"mass": (9.5, 11), "friction": (0, 4), "lag": (0.01, 0.05)},
        ([2, 0], [98.1]),
        {0: 2e-3},
        {"y0": (0, 4)},
        [
            (200, [3.9], {"mass": 10.2, "friction": 3, "lag": 0.04}),
            (240, [0.1], {}),
            (240, [3.9], {"mass": 11}),
        ],
        [10, 1],
        [1e-3],
        0.05,
        [(0, 200)],
        path=(lambda x, u: [x[1]], [-1], [1]),
        lagged=True,
    ),
}
