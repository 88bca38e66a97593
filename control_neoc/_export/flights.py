"""From a law along a trajectory to `Tables`."""

from functools import partial

import numpy as np

from .._problem.timebase import Timebase
from .._runtime.memory import Memory
from .._trajectories.accurate.flight import Pilot
from .._tuning.grid import Grid
from .links import guarding_of, table_of
from .tables import Operating, Tables, closed

_MARGIN = 0.1  # of each state's range, around the trajectory
_UNREAD = "(time)"  # the models have the time among their states, and ignore it as a parameter


def exported_pilot(pilot: Pilot) -> Tables:
    problem, optimum, plant = pilot.problem, pilot.variations.optimum, pilot.problem.plant
    (states, inputs), none = pilot.planned(optimum.nodes.times), np.zeros(0)
    n, m, scale = len(states), len(inputs), optimum.scale[: len(states)]
    low, high = pilot.box
    box = np.array([low, np.maximum(high, np.nextafter(low, np.inf))])  # a file needs room
    operating = Operating._make([0 * scale, np.zeros(m), *closed(box), 0 * scale, *[none] * 4])
    guarding = None
    if foreseer := pilot.foreseer:
        limits, timed = foreseer.limits, np.vstack([states, optimum.nodes.times])
        operating = operating._replace(
            u=limits.trim,
            bounds=closed(limits.quantities).ravel(),
            resting=limits.resting,
            metric=limits.metric.ravel(),
        )
        tabled = partial(
            table_of, names=[_UNREAD], points=[(pilot.params | {_UNREAD: 0.0}, timed, inputs)]
        )
        guarding = guarding_of(
            problem.path_names,
            foreseer.models,
            tabled,
            (n + 1, n + m + 2),
            limits.quantities,
            foreseer.exact,
            foreseer.sight,
        )
    return Tables(
        states=tuple(plant.states),
        inputs=tuple(plant.inputs),
        parameters=("t",),
        timebase=Timebase(plant.dt),
        controlled=np.arange(m),
        limited=np.isfinite(box),
        angles=np.zeros(n, bool),
        integrated=np.zeros((0, n)),
        scale=scale,
        region=np.array([states.min(axis=1), states.max(axis=1)]) / scale + [[-_MARGIN], [_MARGIN]],
        defaults=problem.times[:1],
        grid=Grid((problem.times[[0, -1]],), (False,)),
        trim=np.concatenate(operating)[None],
        pieces=(),
        memory=Memory(m),
        rate_limited=np.zeros((2, m), bool),
        guarding=guarding,
        course=pilot.course,
    )
