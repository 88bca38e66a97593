"""What a model loses in single precision, which the user must be told."""

import numpy as np

from ..._errors import warn
from ..._model.table import Table
from ..._numerics.arrays import scattered
from ..._runtime.portable.evaluator import PortablePolicy
from ..._runtime.portable.tables import Tables
from ..._types import Array

_POINTS = 200
_OFFSET = 2  # times a sensor's noise: what rounding may add to where a loop rests
_NOTICED = 1e-4  # and of the domain


def examine_single(tables: Tables) -> None:
    if tables.time_varying:
        return
    law, n = PortablePolicy.nominal(tables), tables.nplant
    reach = np.abs(tables.region[:, :n]).max(axis=0).clip(0, 3) * tables.scale[:n]
    dx, u = reach[:, None] * scattered(n, _POINTS), law.trim.inputs
    if sensing := tables.sensing:
        signals = law.parameters[[tables.parameters.index(name) for name in tables.signals]]
        at_trim = sensing.filter.start[:, None]
        estimates = at_trim + np.pad(dx, ((0, len(at_trim) - n), (0, 0)))
        for table in (sensing.update, sensing.measure):
            _warn_of_overflow(table, estimates, u, signals)
        if tables.timebase.stepping_plant and tables.targeting:
            _warn_of_stalling(tables, law, at_trim, u, signals)
    if tables.planning:
        model = tables.planning.planner.model
        point = np.pad(dx / model.scale[:n, None], ((0, model.nz - n), (0, 0)))
        for function in (model.motion, model.cost, model.limits):
            rest = np.ones((1, 1)), law.given, np.zeros((model.nweights, 1))
            _warn_of_overflow(function.table, point, *rest)


def _warn_of_overflow(table: object, *arrays: Array) -> None:
    assert isinstance(table, Table)
    arguments = np.vstack([array + np.zeros(_POINTS) for array in arrays])
    program = [lambda values, step=step: np.float32(step(values)) for step in table.program({})]
    with np.errstate(all="ignore"):
        single = table.run(list(arguments.astype(np.float32)), program)
        lost = ~np.isfinite(sum(single, np.zeros(_POINTS))) & np.isfinite(
            table(arguments).sum(axis=0)
        )
    if lost.any():
        warn(
            "in float32 the model or its slopes overflow at states where they do not in float64, "
            "as exp does beyond 44 in a quotient, so the C would lose its estimate or its plan "
            'there; write a logistic function with tanh, or use dtype="float64"'
        )


def _warn_of_stalling(tables: Tables, law: PortablePolicy, *at_trim: Array) -> None:
    """A next state that rounds to the present one hides a slow approach to the set point."""
    sensing, n, x = tables.sensing, tables.nplant, law.trim.states
    assert sensing
    size, steps = len(sensing.filter.start), 1e-5 * tables.scale[:n]
    moves = np.eye(size, n) * steps
    inputs = at_trim[1] + np.eye(len(tables.inputs))[:, tables.controlled] @ law.deviation(
        np.eye(len(x), n) * steps
    )
    ahead, here = (
        sensing.update(*arguments, at_trim[2]).reshape(n, size + 1, -1)[:, -1]
        for arguments in ((at_trim[0] + moves, inputs), at_trim[:2])
    )
    slopes = sensing.measure(*at_trim).reshape(-1, size + 1)[:, :n]
    rounding = np.abs(np.spacing(x[:n, 0].astype(np.float32))) / 2
    offsets = np.abs(slopes @ np.linalg.pinv(np.eye(n) - (ahead - here) / steps)) @ rounding
    noise = _OFFSET * np.linalg.norm(sensing.filter.noise_root, axis=1)
    for k in np.flatnonzero(
        offsets > np.maximum(noise, _NOTICED * np.abs(slopes) @ tables.scale[:n])
    )[:1]:
        warn(
            f"in float32, {sensing.outputs[k]} may rest {offsets[k]:.2g} off its set point, since "
            "a step of the model is lost beside the size of its states; write the model about its "
            'trim, or use dtype="float64"'
        )
