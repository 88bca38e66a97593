"""More regulators of the same kinds as the standard ones, to keep the defaults general."""

import numpy as np

from .standard import Case, allen_cahn, cart_pole, f8, pendulum, satellite


def double_well(t, x, u, p):
    return [x[1], p["a"] * x[0] - x[0] ** 3 - 0.2 * x[1] + u[0]]


def double_integrator(t, x, u, p):
    return [x[1], u[0] / p["m"]]


def compressor(t, x, u, p):
    """Moore-Greitzer surge, about the peak of the characteristic."""
    return [-x[1] - p["c"] * x[0] ** 2 - 0.5 * x[0] ** 3, x[0] - u[0]]


def harvest(t, x, u, p):
    """Predator and prey; the input is the effort spent on catching predators."""
    return [x[0] * (p["growth"] - x[1]), x[1] * (x[0] - 1 - u[0])]


def tanks(t, x, u, p):
    upper, lower = p["valve"] * np.sqrt(x[0]), 0.4 * np.sqrt(x[1])
    return [u[0] - upper, upper - lower]


def tanks_trim(p):
    return [(0.4 / p["valve"]) ** 2, 1], [0.4]


def lorenz(t, x, u, p):
    return [10 * (x[1] - x[0]), x[0] * (p["rho"] - x[2]) - x[1] + u[0], x[0] * x[1] - 8 / 3 * x[2]]


def generator(t, x, u, p):
    """A synchronous machine on an infinite bus; the input is the field voltage."""
    swing = 8 * (p["power"] - 1.6 * x[2] * np.sin(x[0])) - 0.6 * x[1]
    return [x[1], swing, (u[0] - 1.8 * x[2] + 0.8 * np.cos(x[0])) / 2]


def generator_trim(p):
    voltage = p["power"] / (1.6 * np.sin(0.6))
    return [0.6, 0, voltage], [1.8 * voltage - 0.8 * np.cos(0.6)]


def ball_and_beam(t, x, u, p):
    moment = u[0] - 0.1 * (2 * x[0] * x[1] * x[3] + 9.8 * x[0] * np.cos(x[2]))
    roll = (x[0] * x[3] ** 2 - 9.8 * np.sin(x[2])) / 1.4
    return [x[1], roll, x[3], moment / (p["J"] + 0.1 * x[0] ** 2)]


def arm(t, x, u, p):
    """Two links, held upright; the angles are those of the joints."""
    m, c, s = p["m"], np.cos(x[1]), np.sin(x[1])
    a, b, d = 1 + m * (2 + 2 * c), m * (1 + c), m
    tip = m * np.sin(x[0] + x[1])
    first = u[0] + m * s * x[3] * (2 * x[2] + x[3]) + (1 + m) * np.sin(x[0]) + tip
    second = u[1] - m * s * x[2] ** 2 + tip
    det = a * d - b**2
    return [x[2], x[3], (d * first - b * second) / det, (a * second - b * first) / det]


def quadrotor(t, x, u, p):
    lift = (u[0] + u[1]) / p["m"]
    turn = 0.25 * (u[0] - u[1]) / 0.04
    return [x[3], x[4], x[5], -lift * np.sin(x[2]), lift * np.cos(x[2]) - 9.8, turn]


def burgers(t, x, u, p):
    n = len(x)
    h, z = 1 / (n + 1), [0, *x, 0]
    return [
        p["nu"] * (z[i] - 2 * x[i] + z[i + 2]) / h**2
        - (z[i] + x[i] + z[i + 2]) * (z[i + 2] - z[i]) / (6 * h)
        + 0.3 * x[i]
        + u[2 * i // n]
        for i in range(n)
    ]


CASES = {
    "double_well": Case(double_well, {"a": 2.0}, {"a": 2.5}, [2.5, 3], [1, 0.5], [0.5]),
    "compressor": Case(compressor, {"c": 1.5}, {"c": 1.8}, [1.5, 1.5], [1, 1], [1]),
    "harvest": Case(
        harvest, {"growth": 1.0}, {"growth": 1.2}, [0.7, 0.7], [1, 1], [1],
        lambda p: ([1, p["growth"]], [0]),
    ),
    "tanks": Case(tanks, {"valve": 0.4}, {"valve": 0.34}, [0.8, 0.8], [1, 4], [4], tanks_trim),
    "integrator_limited": Case(
        double_integrator, {"m": 1.0}, {"m": 1.2}, [3, 2], [1, 0.1], [0.2], input_limits=[(-1, 1)]
    ),
    "pendulum_limited": Case(
        pendulum, {"m": 1.0, "l": 2.0}, {"m": 0.85}, [2, 2], [2, 1], [1], input_limits=[(-2, 1.5)]
    ),
    "lorenz": Case(lorenz, {"rho": 28.0}, {"rho": 23.0}, [8, 8, 8], [1, 1, 1], [1]),
    "generator": Case(
        generator, {"power": 0.9}, {"power": 1.05}, [0.4, 1.5, 0.2], [4, 1, 1], [0.5],
        generator_trim,
    ),
    "f8_stall": Case(
        f8, {"effectiveness": 1.0}, {"effectiveness": 0.85}, [0.55, 0.2, 0.3], [0.25] * 3, [1]
    ),
    "ball_and_beam": Case(
        ball_and_beam, {"J": 0.1}, {"J": 0.125}, [0.8, 0.8, 0.3, 0.8], [4, 1, 1, 0.1], [1]
    ),
    "arm": Case(arm, {"m": 0.5}, {"m": 0.62}, [1, 1, 1, 1], [4, 4, 1, 1], [1, 1]),
    "long_pole": Case(
        cart_pole, {"m": 0.3, "l": 0.6}, {"m": 0.24, "l": 0.5}, [1, 1.5, 0.7, 1.5],
        [4, 0.2, 4, 0.2], [0.3],
    ),
    "planar_quadrotor": Case(
        quadrotor, {"m": 1.0}, {"m": 1.2}, [1.5, 1.5, 0.5, 1, 1, 1], [1] * 6, [1, 1],
        lambda p: ([0] * 6, [4.9 * p["m"]] * 2),
    ),
    "flat_satellite": Case(
        satellite, {"J1": 1.0, "J2": 3.5, "J3": 3.0}, {"J1": 1.25, "J2": 3.0},
        [0.8] * 3 + [1] * 3, [2] * 3 + [1] * 3, [1] * 3,
    ),
    "allen_cahn_8": Case(allen_cahn, {"nu": 0.15}, {"nu": 0.19}, [1.8] * 8, [0.25] * 8, [0.2]),
    "burgers": Case(burgers, {"nu": 0.05}, {"nu": 0.04}, [1] * 8, [0.125] * 8, [0.1] * 2),
}  # fmt: skip
