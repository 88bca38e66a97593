"""Which disturbances a filter estimates, and how fast it takes them and its states to drift."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from .._numerics.arrays import increment
from .._problem.regulator import RegulatorProblem
from .._problem.sensors import Sensors
from .._problem.servo.disturbances import Disturbance, equilibrating, independent
from .._runtime.links.filter import Filter, by_run, triangular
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
    columns = np.delete(setpoints.columns, np.flatnonzero(setpoints.travelling), axis=0)
    return [setpoints.disturbances[j] for j in independent(_steady_slopes(sensors), columns)]


def reserve(problem: RegulatorProblem, estimated: Sequence[str]) -> tuple[list[str], Array, Array]:
    """Return the disturbances that the `estimated` parameters replace, with a spill and a recall.

    Beyond its range a parameter explains nothing more, and those disturbances must do it.
    """
    assert problem.targets
    setpoints, chosen = problem.targets.setpoints, chosen_disturbances(problem, estimated)
    others = [each for each in setpoints.disturbances if each not in chosen]
    sensors = Sensors(problem, [*estimated, *(each.name for each in chosen + others)])
    slopes, n, count = _steady_slopes(sensors), len(problem.scale), len(estimated)
    known = np.delete(slopes, np.s_[n : n + count], axis=1)
    rows, columns = equilibrating(known)
    alike = np.linalg.lstsq(rows * known * columns, rows * slopes[:, n : n + count], 1e-9)[0]
    sizes = np.linalg.norm(alike[n + len(chosen) :], axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    recall = np.linalg.pinv(alike[n + len(chosen) :] / sizes, 1e-7) / sizes[:, None]
    recall = np.pad(recall, ((0, 0), (len(chosen), 0))) / columns[n:]
    return [each.name for each in others], columns[n:, None] * alike[n:], recall


def _steady_slopes(sensors: Sensors) -> Array:
    """Return those of the states that must rest, and of the outputs, by the estimate."""
    problem = sensors.problem
    assert problem.targets
    n, at_trim = len(problem.scale), (sensors.start[:, None], problem.nominal.u[:, None])
    slopes = np.vstack([part(*at_trim)[1][..., 0] for part in sensors.model()])
    slopes[:n, :n] = increment(slopes[:n, :n], np.eye(n), problem.plant.discrete)
    return np.delete(slopes, np.flatnonzero(problem.targets.setpoints.travelling), axis=0)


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
    seen = np.zeros(size, int)  # for so many samples; the window opens after any dead time
    for _ in range(_WINDOW + (n if timebase.stepping_plant else 0)):
        H = H @ A
        shown = np.where(seen < _WINDOW, np.maximum(shown, np.abs(H).max(axis=0)), shown)
        seen += shown > 0
    units = 1 / np.maximum(shown, 1 / (_MOST * sensors.scale))
    if size > n:
        units[:n] *= _STATES
    root = np.diag(units)
    if size > n and sensors.problem.targets:
        moves = _at_rest(sensors, noise_root)
        _, efforts, directions = np.linalg.svd(moves[n:] / units[n:, None], full_matrices=False)
        # An ill-conditioned plant has weak directions, in which a wrong gain would long go unseen.
        weak = 1 - efforts[-1] / efforts if efforts[-1] > 1e-6 * efforts[0] else 0  # or integrators
        root = triangular(by_run(np.hstack([root, moves @ directions.T * weak])))[..., 0]
    return root if timebase.discrete else root / np.sqrt(pace)


def _at_rest(sensors: Sensors, changes: Array) -> Array:
    """Return moves of the estimate that leave it at rest, with these changes of the outputs."""
    slopes = _steady_slopes(sensors)
    rows, columns = equilibrating(slopes)
    wanted = np.pad(changes, ((len(slopes) - len(changes), 0), (0, 0)))
    return columns[:, None] * np.linalg.lstsq(rows * slopes * columns, rows * wanted, 1e-7)[0]
