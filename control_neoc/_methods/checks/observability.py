"""Which states and parameters the outputs reveal: at the trim, only in motion, or never."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ..._errors import Infeasible, listed, warn
from ..._numerics.arrays import increment
from ..._numerics.riccati import growth
from ..._problem.laws.feedback import Feedback
from ..._problem.sensors import Sensors
from ..._runtime.links.filter import Filter, FilterModel
from ..._types import Array

_HIDDEN = 1e-7  # a mode that shows in the outputs by less than this share is unobservable
_STEPS = 30  # of a run that tries what motion reveals
_MOST_TRIED = 60  # states; with more, only the modes that do not decay are examined


def require_observable(sensors: Sensors, kalman: Filter, law: Feedback, starts: Array) -> None:
    """Refuse what no run reveals, unless it dies away; warn of what is hidden at rest."""
    trim, scale, n = law.point, sensors.scale, kalman.nplant
    model, stepping = sensors.model(), trim.timebase.stepping_plant
    at_trim = sensors.start[:, None], trim.u[:, None]
    A = np.zeros((len(scale),) * 2)
    A[:n] = increment(model.update(*at_trim)[1][..., 0], np.eye(n, len(scale)), stepping)
    A, C = A * scale / scale[:, None], _unit_rows(model.outputs(*at_trim)[1][..., 0] * scale)
    size, lasting, fading = np.abs(A).max() or 1, list[Array](), list[Array]()
    for pole in np.unique(np.round(np.linalg.eigvals(A) / size, 9)):
        decays = (
            growth(np.array(1 + pole * size if stepping else pole * size), stepping) < -1e-6 * size
        )
        if pole.imag >= 0 and not (decays and n > _MOST_TRIED):
            pole = pole if abs(pole) > 1e-6 else 0 * pole
            _, values, vectors = np.linalg.svd(np.vstack([A / size - pole * np.eye(len(A)), C]))
            for vector in vectors[values < _HIDDEN]:
                (fading if decays else lasting).extend([vector.real, vector.imag])
    if fading:  # a copy of a mode, as two channels of a process may have, does no harm
        moves = np.hstack([np.array(fading).T[:n], np.eye(n)]) * 1e-6 * scale[:n, None]
        effects = law.deviation(np.pad(moves, ((0, len(trim.centre) - n), (0, 0))))
        felt = np.abs(effects) > 1e-4 * np.abs(effects).max(axis=1, keepdims=True)
        fading = [
            vector for vector, matters in zip(fading, felt.any(axis=0), strict=False) if matters
        ]
    if fading:
        warn(
            f"the outputs cannot reveal {_named(sensors, np.array(fading).T)} near the trim; the "
            "estimate follows the model alone there, and its error dies away by itself"
        )
    if not lasting:
        return
    hidden = scipy.linalg.orth(np.array(lasting).T, 1e-3)
    stepper = kalman if trim.timebase.discrete else replace(kalman, period=0.2 / size)
    shown = np.vstack([_shown(sensors, stepper, model, law, z, hidden) for z in starts.T[:4]])
    shown = shown[np.isfinite(shown).all(axis=1)]  # a run may leave where the model is defined
    _, values, vectors = np.linalg.svd(np.vstack([shown, 0 * hidden]))
    if (never := hidden @ vectors[values < 100 * _HIDDEN].T).size:
        raise Infeasible(
            f"the outputs cannot reveal {_named(sensors, never)}: it is not observable, at the "
            "trim or in motion. Add a sensor, or estimate fewer parameters"
        )
    warn(
        f"the outputs reveal {_named(sensors, hidden)} only in motion, and it is not observable at "
        "the trim; at rest, the estimate stays where the last motion left it"
    )


def _shown(
    sensors: Sensors, kalman: Filter, model: FilterModel, law: Feedback, z: Array, hidden: Array
) -> Array:
    """Return how errors in the `hidden` directions move the outputs along a run."""
    trim, n, scale = law.point, kalman.nplant, sensors.scale
    states, errors, rows = trim.centre + trim.problem.units * z / 2, scale[:, None] * hidden, []
    estimate = sensors.start.copy()
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            estimate[:n], u = states[:n], law(states)
            H = model.outputs(estimate[:, None], u[:, None])[1][..., 0] * scale
            rows.append(
                _unit_rows(H) @ (errors / scale[:, None]) / np.abs(errors / scale[:, None]).max()
            )
            ahead = kalman.advanced(model, estimate[:, None], errors[..., None], u[:, None])
            estimate, errors = (part[..., 0] for part in ahead)
            states[:n] = estimate[:n]
    return np.vstack(rows)


def _unit_rows(matrix: Array) -> Array:
    return matrix / (np.linalg.norm(matrix, axis=1, keepdims=True) + 1e-300)


def _named(sensors: Sensors, directions: Array) -> str:
    sizes, n = np.linalg.norm(directions, axis=1), len(sensors.problem.scale)
    chosen = sizes > np.where(np.arange(len(sizes)) < n, 0.3, 0.01) * sizes.max()
    return listed(np.array(sensors.names)[chosen].tolist())
