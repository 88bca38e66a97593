"""Plants with set points, their true counterparts, and a loop to close around them."""

from functools import cache

import control as ct
import numpy as np

from control_neoc import NonlinearNEOC, lqr_sensitivity

from .stepping import advanced, first

PERIOD, NOISE = 0.1, 1e-6
RANGES = {"mass": (0.85, 1.2), "load": (-0.3, 0.3)}


def cart(t, x, u, params):
    return [x[1], (u[0] - 0.5 * x[1] + params["load"]) / params["mass"]]


def lagging_cart(t, x, u, params):
    return [*cart(t, x, x[2:], params), (u[0] - x[2]) / 0.05]


def system(update=cart, states=("position", "speed")):
    params = {"mass": 1.0, "load": 0.0}
    return ct.nlsys(update, first, states=list(states), inputs="force", outputs="y", params=params)


def true_plant():
    return system(lagging_cart, ("position", "speed", "push"))


def linear_servo(**options):
    given = {"sample_time": PERIOD, "setpoints": {"y": (-2, 2)}}
    return lqr_sensitivity(system(), np.diag([10, 1]), 0.5, **given | options)


@cache
def limited_servo():
    return NonlinearNEOC(
        system(),
        np.diag([10, 1]),
        0.5,
        vary=[],
        setpoints={"y": (-2, 2)},
        sample_time=PERIOD,
        input_limits=(-3, 3),
        state_limits={"speed": (-1, 1)},
        tol=0.01,
    ).output_feedback(RN=NOISE)


def followed(step, goals, params=None, rate=lagging_cart, x=(0, 0, 0)):
    """Return the states and the inputs, by rows, of a plant whose first state is measured."""
    states, inputs, params = [np.array(x, float)], [], {"mass": 1, "load": 0} | (params or {})
    for goal in goals:
        inputs.append(step(states[-1][:1], np.atleast_1d(goal)))
        states.append(advanced(rate, states[-1], inputs[-1], params, PERIOD))
    return np.array(states), np.array(inputs)
