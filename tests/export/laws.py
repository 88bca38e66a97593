"""One source of each kind of portable law."""

from functools import cache

import control as ct
import numpy as np

from control_neoc import NonlinearNEOC, lqr_sensitivity

from ..cases import CASES, design_for
from ..helpers import case_design, pendulum, system, trolley_design

AWKWARD = ["a */ b", "new\nline \\ é??/"]


def awkward_lqr():
    plant = ct.nlsys(
        lambda t, x, u, p: pendulum(t, x, u[1:], p),
        None,
        states=AWKWARD,
        inputs=["idle", "/* u"],
        params={"m": 1.0},
    )
    options = {
        "control_indices": [1],
        "equilibrium": (0, [7, 0]),
        "angles": [0],
        "sample_time": 0.1,
    }
    return lqr_sensitivity(plant, np.eye(3), 1, integral_action=[[1, 0]], **options).nominal


def limited_schedule():
    plant = system(lambda t, x, u, p: [x[1], np.sin(x[0]) - x[1] + u[0] / p["m"]], m=1.0, goal=0.0)
    options = {
        "equilibrium": lambda p: ([p["goal"], 0], [-p["m"] * np.sin(p["goal"])]),
        "input_limits": lambda p: (-4 * p["m"], 5.1),
    }
    return NonlinearNEOC(plant, np.eye(2), 1, domain=(-1, 1), degree=4, **options).schedule(
        {"m": (0.8, 1.6), "goal": (-0.4, 0.4)}
    )


MAKERS = {
    "lqr": awkward_lqr,
    "polynomial": lambda: case_design("reactor").neoc(CASES["reactor"].change),
    "fitted": lambda: design_for(CASES["f8"], degree=6).neoc({"effectiveness": 0.9}, order=2),
    "network": lambda: trolley_design().nominal,
    "schedule": limited_schedule,
    "blend": lambda: source("schedule").law({"m": 1.1, "goal": 0.1}),
}


@cache
def source(kind):
    return MAKERS[kind]()


@cache
def portable(kind):
    return source(kind).export()


def law_and_params(kind):
    params = {"m": 1.37, "goal": -0.21} if kind == "schedule" else {}
    return source(kind).law(params) if params else source(kind), params


def states(kind):
    return law_and_params(kind)[0].verify().initial_states
