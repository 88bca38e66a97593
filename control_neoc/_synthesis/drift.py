"""Which disturbances a filter estimates, and how fast it takes them and its states to drift."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from .._controller.links.filter import Filter, by_run
from .._numerics.arrays import increment
from .._problem.regulator import RegulatorProblem
from .._problem.sensors import Sensors
from .._problem.servo.disturbances import Disturbance, independent
from .._types import Array

_WINDOW = 10  # samples, within which a unit of drift shows in a sensor as much as its noise
# Where parameters explain the lasting errors, the states drift by this share of a unit.
_STATES = 0.03
_MOST = 0.1  # caps the unit, as a share of its size, of what the sensors hardly see


def chosen_disturbances(problem: RegulatorProblem, estimated: Sequence[str]) -> list[Disturbance]:
    """Return those that, with the `estimated` parameters, give every sensor one of its own."""
    assert problem.targets
    setpoints, sensors = problem.targets.setpoints, Sensors(problem, estimated)
    for name, row in zip(setpoints.names, setpoints.rows, strict=True):
        if row >= len(setpoints.outputs):
            raise ValueError(
                f"the set point of {name} has no sensor, so nothing can remove its offset; add it "
                "to the plant's outputs, or pass offset_free=False"
            )
    if not estimated:
        return setpoints.disturbances
    n, at_trim = len(problem.scale), (sensors.start[:, None], problem.nominal.u[:, None])
    slopes = np.vstack([part(*at_trim)[1][..., 0] for part in sensors.model()])
    slopes[:n, :n] = increment(slopes[:n, :n], np.eye(n), problem.plant.discrete)
    kept = np.append(~setpoints.travelling, np.ones(len(sensors.outputs), bool))
    return [setpoints.disturbances[j] for j in independent(slopes[kept], setpoints.columns[kept])]


def unit_drift(sensors: Sensors, noise_root: Array, pace: float) -> Array:
    """Return a root of QN for a speed of 1. For a continuous filter, `pace` stands for a sample."""
    point, model, size = sensors.problem.nominal, sensors.model(), len(sensors.start)
    at_trim, n, timebase = (sensors.start[:, None], point.u[:, None]), len(point.x), point.timebase
    if timebase.discrete:
        none, period = np.zeros((2, size - n)), timebase.period if timebase.sampled else 0
        stepper = Filter(
            sensors.start, noise_root, noise_root, noise_root, none, period, sensors.substeps()
        )
        A = stepper.advanced(model, at_trim[0], by_run(np.eye(size)), at_trim[1])[1][..., 0]
    else:
        A = scipy.linalg.expm(
            pace * np.pad(model.update(*at_trim)[1][..., 0], ((0, size - n), (0, 0)))
        )
        noise_root = noise_root / np.sqrt(pace)
    shown, H = np.zeros(size), np.linalg.solve(noise_root, model.outputs(*at_trim)[1][..., 0])
    for _ in range(_WINDOW):
        H = H @ A
        shown = np.maximum(shown, np.abs(H).max(axis=0))
    units = 1 / np.maximum(shown, 1 / (_MOST * sensors.scale))
    if size > n:
        units[:n] *= _STATES
    return np.diag(units if timebase.discrete else units / np.sqrt(pace))
