"""Problems as they are on a rig. Each is a case, and further arguments of its design."""

from dataclasses import replace

import control as ct
import numpy as np
from scipy.optimize import NonlinearConstraint

from . import CASES, GALLERY, design_for
from .standard import Case


def tilting(t, x, u, p):
    return [x[1], 9.81 * np.tan(u[0]) - p["drag"] * (x[1] - p["wind"])]


def motor(t, x, u, p):
    """The d and q currents of a permanent-magnet motor, under the two voltages."""
    flux = 0.0015 * x[0] + 0.03, 0.002 * x[1]
    return [
        (u[0] - 0.4 * x[0] + p["speed"] * flux[1]) / 0.0015,
        (u[1] - 0.4 * x[1] - p["speed"] * flux[0]) / 0.002,
    ]


DRONE = Case(
    tilting,
    params={"drag": 0.3, "wind": 0.0},
    change={"drag": 0.2},
    half_widths=[8, 1.5],
    Q=[1, 1],
    R=[50],
    input_limits=[(-0.6, 0.6)],
    state_limits={1: (-2, 2)},
    sample_time=0.1,
)
MOTOR = Case(
    motor,
    params={"speed": 500.0},
    change={"speed": 580.0},
    half_widths=[6, 6],
    Q=[1, 1],
    R=[0.002, 0.002],
    trim=lambda p: ([0, 5], [-0.01 * p["speed"], 2 + 0.03 * p["speed"]]),
    sample_time=2.5e-4,
)
LIMITED = {
    "short_rail": (GALLERY["short_rail"], {}),
    "drone": (DRONE, {}),
    "drone, three samples late": (DRONE, {"input_delay": 3}),
    "drone, tilting at 1 rad/s": (DRONE, {"input_rate_limits": (-1, 1)}),
    "motor, in a voltage circle": (
        MOTOR,
        {"constraints": [(NonlinearConstraint, lambda x, u: u @ u, None, 27.7**2)]},
    ),
}

# A case, and the standard deviation of the noise on each measured state.
SENSED = {
    "drone in a wind": (replace(DRONE, change={"wind": 2.0}), {0: 0.01}),
    "loaded PVTOL": (
        replace(
            CASES["pvtol"],
            change={"m": 4.8},
            half_widths=[1, 1, 0.5, 1, 1, 1],
            input_limits=[(-3, 3), (0, 60)],
            state_limits={4: (-1.2, 1.2)},
            sample_time=0.05,
        ),
        {0: 0.005, 1: 0.005, 2: 0.002},
    ),
}


def adaptive_for(case, noise, **options):
    """The filter's first doubt is 60% of the box and of the change, and 0.1% is added per step."""
    plant = ct.nlsys(
        case.update,
        lambda t, x, u, p: x[list(noise)],
        states=len(case.Q),
        inputs=len(case.R),
        outputs=len(noise),
        params=case.params,
    )
    changes = [value - case.params[name] for name, value in case.change.items()]
    squares, RN = np.diag([*case.half_widths, *changes]) ** 2, np.diag(list(noise.values())) ** 2
    design = design_for(case, plant, equilibrium=case.equilibrium(case.params), **options)
    return design.output_feedback(1e-6 * squares, RN, P0=0.36 * squares, estimate=list(case.change))
