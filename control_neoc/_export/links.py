"""The models of a guard and of a filter, as tables."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._errors import warn
from .._model.kernels import differentiated
from .._model.model import Model
from .._model.table import Table
from .._model.tape import Tape
from .._problem.sensors import Sensors
from .._runtime.filter import Filter
from .._runtime.foresight import Foresight
from .._types import Array, Params
from .tables import Guarding, Sensing, Tables

Points = Sequence[tuple[Params, Array, Array]]
"""Parameters, with states and inputs by columns, at which a table is to be right."""


def table_of(model: Model, names: Sequence[str], points: Points) -> Table | None:
    """Return a model as a function of its two vectors and `names`, if it is that at the points."""
    params, *arrays = points[0]
    if not (found := model.as_table(names, params, list(map(len, arrays)))):
        return None
    for params, *arrays in points:
        column = np.array([params[name] for name in names], float)[:, None]
        if not model.matches(found(*arrays, column), params, *arrays):
            return None
    return found


def guarding_of(
    labels: Sequence[str],
    models: tuple[Model, Model],
    tabled: Callable[[Model], Table | None],
    widths: tuple[int, int],
    bounds: Array,
    exact: Array,
    sight: Foresight,
) -> Guarding:
    """Return a guard on the `models` of the update and the quantities, or as much as can be had.

    `widths` are the numbers of the models' states and of all their arguments.
    """
    update, quantities = map(tabled, models)
    lost = (sight.last >= 0) & (not (update and quantities)) | exact & (not quantities)
    if lost.any():
        why = next(m for m, table in zip(models, (update, quantities), strict=True) if not table)
        cause = why.pointwise or f"{why.name} needs a parameter as a plain number"
        warn(
            f"the guard is left out of the portable law, which may pass its limits on "
            f"{np.array(labels)[lost].tolist()}: {cause}"
        )
    sight = sight._replace(last=np.where(lost, -1, sight.last)).shortened()
    blank = partial(_blank, widths[1])
    update = update if update and len(sight.lengths) else blank(widths[0])
    return Guarding(
        tuple(labels),
        update,
        quantities or blank(len(labels)),
        np.isfinite(bounds),
        exact & ~lost,
        sight,
    )


def _blank(width: int, size: int) -> Table:
    return Tape(width, {}).table([0] * size)


def sensing_of(
    sensors: Sensors, kalman: Filter, tables: Tables, probes: tuple[Array, Array]
) -> Sensing:
    """Return a filter whose model takes the parameters of `tables` that it does not estimate."""
    signals = [name for name in tables.parameters if name not in sensors.estimated]
    nominal, found = sensors.problem.nominal.params, []
    corners = (
        dict(zip(tables.parameters, point, strict=True)) for point in tables.grid.checkpoints
    )
    points = [(nominal | {name: corner[name] for name in signals}, *probes) for corner in corners]
    for model in sensors.models:
        if not (table := table_of(model, signals, points)):
            raise ValueError(
                "a filter is exported with its model, and this one cannot be traced: "
                + (model.pointwise or f"{model.name} needs one of {signals} as a plain number")
            )
        found.append(differentiated(table, len(kalman.start)))
        for params, *arrays in points:
            rows = found[-1](*arrays, np.array([params[name] for name in signals], float)[:, None])
            slopes = rows.T.reshape(len(rows.T), model.size, -1)[:, :, :-1]
            if not model.has_slopes(slopes, params, sensors.steps, *arrays):
                raise ValueError(
                    f"a filter is exported with the slopes of its model, and those of the trace of "
                    f"{model.name} differ from the function's own; smooth it at its breakpoints"
                )
    return Sensing(tuple(sensors.outputs), tuple(sensors.estimated), kalman, *found)
