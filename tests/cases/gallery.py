"""The problems that people pose to MPC and learning toolboxes, as python-control plants.

Equations and constants are those of the named sources. Weights, boxes and
limits that a source does not give, or gives in another form, are ours.
"""

import numpy as np
from scipy.optimize import fsolve

from .standard import Case, cart_pole


def f8_cubic(t, x, u, p):
    """Garrard and Jordan's F-8 with its square and cube of the tail angle."""
    a, pitch, q = x
    d = p["effectiveness"] * u[0]
    lift = -0.877 * a + 0.47 * a**2 + 3.846 * a**3 - 0.019 * pitch**2
    moment = -4.208 * a - 0.47 * a**2 - 3.564 * a**3
    return [
        q * (1 - a**2 - 0.088 * a)
        + lift
        + (0.28 * a**2 - 0.215) * d
        + 0.47 * a * d**2
        + 0.63 * d**3,
        q,
        -0.396 * q + moment + (6.265 * a**2 - 20.967) * d + 46 * a * d**2 + 61.4 * d**3,
    ]


def lane_change(t, x, u, p):
    """Kinematic bicycle (do-mpc): offset, heading and speed; steering and acceleration."""
    slip = np.arctan(0.5 * np.tan(u[0]))
    return [x[2] * np.sin(x[1] + slip), x[2] * np.sin(slip) / p["rear"], u[1]]


def van_de_vusse(t, x, u, p):
    """Klatt and Engell's reactor (do-mpc), in mol/L, Celsius, hours and kJ/h."""
    a, b, tank, jacket = x
    k = 1.287e12 * np.exp(-9758.3 / (tank + 273.15))
    r1, r2, r3 = p["activity"] * k * a, k * b, 9.043e9 * np.exp(-8560 / (tank + 273.15)) * a**2
    wall, capacity = 4032 * 0.215 * (jacket - tank), 0.9342 * 3.01
    return [
        u[0] * (p["feed"] - a) - r1 - r3,
        -u[0] * b + r1 - r2,
        u[0] * (130 - tank) + (-4.2 * r1 + 11 * r2 + 41.85 * r3 + wall / 10.01) / capacity,
        (u[1] - wall) / 10,
    ]


def van_de_vusse_trim(p):
    """Hold the dilution at 30 per hour and the tank at 134 Celsius."""

    def split(z):
        return [z[0], z[1], 134.0, z[2]], [30.0, 1000 * z[3]]

    return split(fsolve(lambda z: van_de_vusse(0, *split(z), p), [1.5, 1, 130, -4], xtol=1e-12))


MASSES_A = np.array(
    [
        [0.763, 0.460, 0.115, 0.020],
        [-0.899, 0.763, 0.420, 0.115],
        [0.115, 0.020, 0.763, 0.460],
        [0.420, 0.115, -0.899, 0.763],
    ]
)
MASSES_B = np.array([[0.014], [0.063], [0.221], [0.367]])


def masses(t, x, u, p):
    """Two masses on springs, in steps of 0.5 s (do-mpc)."""
    return MASSES_A @ x + p["gain"] * MASSES_B @ u


def quadrotor(t, x, u, p):
    """Position, roll-pitch-yaw, velocity and body rates; four rotor thrusts in N."""
    (sr, sp, sy), (cr, cp, cy) = np.sin(x[3:6]), np.cos(x[3:6])
    wx, wy, wz = x[9:]
    lift, J, Jz, arm = (u[0] + u[1] + u[2] + u[3]) / p["m"], p["J"], 0.008, 0.17
    turn = wy * sr + wz * cr
    return [
        *x[6:9],
        wx + turn * sp / cp,
        wy * cr - wz * sr,
        turn / cp,
        lift * (cr * sp * cy + sr * sy),
        lift * (cr * sp * sy - sr * cy),
        lift * cr * cp - 9.81,
        (arm * (u[1] - u[3]) + (J - Jz) * wy * wz) / J,
        (arm * (u[2] - u[0]) + (Jz - J) * wx * wz) / J,
        0.016 * (u[0] - u[1] + u[2] - u[3]) / Jz,
    ]


def weak_pendulum(t, x, u, p):
    """Gymnasium's pendulum without its speed clip: upright at 0, too weak to lift itself."""
    rate = x[1] + 0.05 * (15 / p["l"] * np.sin(x[0]) + 3 * u[0] / (p["m"] * p["l"] ** 2))
    return [x[0] + 0.05 * rate, rate]


def hanging_cart_pole(t, x, u, p):
    """The first example of acados: position, angle from upright, and their rates."""
    s, c, m, length = np.sin(x[1]), np.cos(x[1]), 0.1, p["l"]
    push, mass = u[0] - m * length * s * x[3] ** 2, p["cart"] + m * s**2
    return [
        x[2],
        x[3],
        (push + m * 9.81 * s * c) / mass,
        (push * c + (p["cart"] + m) * 9.81 * s) / (length * mass),
    ]


def grid(n):
    return np.linspace(-1, 1, n + 2)[1:-1]


def bump(n, low, high):
    return np.maximum(25 * (grid(n) - low) * (high - grid(n)), 0)


def profiles(n, size):
    """Random smooth shapes with zero ends, ten sine waves deep."""
    k = np.arange(1, 11)
    waves = size * np.sin(np.outer(grid(n) + 1, k) * np.pi / 2) / k
    return lambda rng, count: waves @ rng.uniform(-1, 1, (10, count))


def differences(n):
    """First and second central differences on (-1, 1), with zero ends."""
    h, up = 2 / (n + 1), np.eye(n, k=1)
    return (up - up.T) / (2 * h), (up + up.T - 2 * np.eye(n)) / h**2


D1, D2 = differences(64)
GROWTH, JETS = np.diag(bump(64, -0.2, 0.2)), np.c_[bump(64, -0.8, -0.4), bump(64, 0.4, 0.8)]


def burgers(t, x, u, p):
    """QRnet's unstable Burgers equation, here on an even grid."""
    return p["nu"] * (D2 @ x) - D1 @ x**2 / 2 + GROWTH @ (x * np.exp(-0.1 * x)) + JETS @ u


FINE_D2, HEATER = differences(128)[1], ((grid(128) > -0.5) & (grid(128) < 0.2))[:, None] * 1.0


def allen_cahn(t, x, u, p):
    """The Allen-Cahn equation with TT-HJB's heater, here with zero ends. It is stiff."""
    return p["nu"] * (FINE_D2 @ x) + x - x**3 + HEATER @ u


LIMITED = {
    "f8_cubic": Case(
        f8_cubic,
        {"effectiveness": 1.0},
        {"effectiveness": 0.8},
        [0.45, 0.3, 0.5],
        [0.25] * 3,
        [1],
        input_limits=[(-0.25, 0.25)],
    ),
    "lane_change": Case(
        lane_change,
        {"rear": 0.3, "speed": 3.0},
        {"rear": 0.36, "speed": 3.6},
        [2, 0.5, 1.5],
        [1, 1, 1],
        [4, 0.5],
        lambda p: ([0, 0, p["speed"]], [0, 0]),
        input_limits=[(-0.5, 0.5), (-2, 2)],
        state_limits={1: (-0.55, 0.55)},
    ),
    "van_de_vusse": Case(
        van_de_vusse,
        {"activity": 1.0, "feed": 5.1},
        {"activity": 0.85, "feed": 4.7},
        [0.8, 0.5, 5, 5],
        [1, 100, 0.01, 0.001],
        [1e-3, 1e-8],
        van_de_vusse_trim,
        input_limits=[(5, 100), (-8500, 0)],
        state_limits={2: (50, 140)},
    ),
    "masses": Case(
        masses,
        {"gain": 1.0},
        {"gain": 0.8},
        [3] * 4,
        [1] * 4,
        [0.01],
        dt=0.5,
        input_limits=[(-0.5, 0.5)],
        state_limits={0: (-4, 4), 2: (-4, 4)},
    ),
    "short_rail": Case(
        cart_pole,
        {"m": 0.2, "l": 0.3},
        {"m": 0.26, "l": 0.36},
        [0.35, 0.6, 0.4, 1],
        [1, 0, 1, 0],
        [1],
        input_limits=[(-8, 8)],
        state_limits={0: (-0.5, 0.5)},
        sample_time=0.02,
    ),
    "quadrotor": Case(
        quadrotor,
        {"m": 0.5, "J": 0.004},
        {"m": 0.6, "J": 0.005},
        [2] * 3 + [0.6] * 3 + [1.5] * 3 + [2] * 3,
        [4] * 3 + [2] * 3 + [1] * 3 + [0.1] * 3,
        [1] * 4,
        lambda p: ([0] * 12, [p["m"] * 9.81 / 4] * 4),
        input_limits=[(0, 2.5)] * 4,
    ),
}

SWING_UP = {
    "weak_pendulum": Case(
        weak_pendulum,
        {"m": 1.0, "l": 1.0},
        {"m": 1.1, "l": 1.05},
        [np.pi, 2],
        [1, 0.1],
        [0.001],
        input_limits=[(-2, 2)],
        angles=(0,),
        dt=0.05,
    ),
    "hanging_cart_pole": Case(
        hanging_cart_pole,
        {"cart": 1.0, "l": 0.8},
        {"cart": 1.2, "l": 0.9},
        [1, np.pi, 1, 1],
        [1e3, 1e3, 1e-2, 1e-2],
        [1e-2],
        input_limits=[(-80, 80)],
        angles=(1,),
        sample_time=0.02,
    ),
}

LARGE = {
    "burgers_64": Case(
        burgers,
        {"nu": 0.02},
        {"nu": 0.025},
        [2] * 64,
        [2 / 65] * 64,
        [0.5] * 2,
        starts=profiles(64, 1.0),
    ),
    "allen_cahn_128": Case(
        allen_cahn,
        {"nu": 0.2},
        {"nu": 0.16},
        [4] * 128,
        [2 / 129] * 128,
        [0.1],
        starts=profiles(128, 3.0),
    ),
}

CASES = LIMITED | SWING_UP | LARGE
