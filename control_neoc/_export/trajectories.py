"""From a law along a trajectory to `Tables`."""

from functools import partial

import numpy as np

from .._numerics.approximation.grid import Grid
from .._numerics.approximation.series import Series
from .._runtime.links.memory import Memory
from .._runtime.portable.tables import Tables, TrimEntries, closed
from .._trajectories.accurate.feedback import TrajectoryFeedback
from .._trajectories.accurate.task import Nodes
from .links import guarding_of, table_of

_MARGIN = 0.1  # of each state's range, around the trajectory
_UNREAD = "(time)"  # the models have the time among their states, and ignore it as a parameter


def exported_feedback(feedback: TrajectoryFeedback) -> Tables:
    if feedback.regulator:
        raise ValueError(
            "a law that hands over is exported in two parts: export the trajectory's law and the "
            "regulator, and call the one before the final time and the other from then on"
        )
    problem, optimum, plant = feedback.problem, feedback.optimum, feedback.problem.plant
    times = Nodes(feedback.breaks, optimum.nodes.discrete).times
    (states, inputs), none = feedback.planned(times), np.zeros(0)
    n, m, scale = len(states), len(inputs), optimum.scale[: len(states)]
    low, high = feedback.box
    box = np.array([low, np.maximum(high, np.nextafter(low, np.inf))])  # a file needs room
    operating = TrimEntries._make([0 * scale, np.zeros(m), *closed(box), 0 * scale, *[none] * 4])
    guarding = None
    if path_guard := feedback.path_guard:
        limits, timed = path_guard.limits, np.vstack([states, times])
        operating = operating._replace(
            u=limits.trim,
            bounds=closed(limits.quantities).ravel(),
            resting=limits.resting,
            metric=limits.metric.ravel(),
        )
        tabled = partial(
            table_of, names=[_UNREAD], points=[(feedback.params | {_UNREAD: 0.0}, timed, inputs)]
        )
        guarding = guarding_of(
            problem.path_names,
            path_guard.models,
            tabled,
            (n + 1, n + m + 2),
            limits.quantities,
            path_guard.exact,
            path_guard.horizon,
        )
    return Tables(
        states=tuple(plant.states),
        inputs=tuple(plant.inputs),
        parameters=("t",),
        timebase=problem.timebase,
        controlled=np.arange(m),
        limited=np.isfinite(box),
        angles=np.isin(np.arange(n), problem.angles),
        integrated=np.zeros((0, n)),
        scale=scale,
        region=np.array([states.min(axis=1), states.max(axis=1)]) / scale + [[-_MARGIN], [_MARGIN]],
        defaults=problem.times[:1],
        grid=Grid((feedback.times[[0, -1]],), (False,)),
        trim=Series.constant(np.concatenate(operating), 1),
        pieces=(),
        memory=Memory(m),
        rate_limited=np.zeros((2, m), bool),
        guarding=guarding,
        time_varying=feedback.time_varying,
    )
