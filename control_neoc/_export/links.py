"""The models of a guard and of a filter, as tables."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._errors import warn
from .._model.kernels import differentiated
from .._model.model import Model
from .._model.table import Table
from .._model.tape import Tape, Untraceable
from .._model.tracing import is_symbolic
from .._numerics.threads import blocks
from .._problem.sensors import Sensors
from .._runtime.links.filter import Filter
from .._runtime.links.horizon import Horizon
from .._runtime.portable.tables import FilterTables, GuardTables, LinkFunction, Tables
from .._types import Array, Params

Probes = Sequence[tuple[Any, ...]]
"""Parameters, with states and inputs by columns, at which a table is to be right."""


def table_of(model: Model, names: Sequence[str], points: Probes) -> Table | None:
    """Return a model as a function of its two vectors and `names`, if it is that at the points."""
    params, *arrays = points[0]
    if not (found := model.as_table(names, params, list(map(len, arrays)))):
        return None
    for params, *arrays in points:
        column = np.array([params[name] for name in names], float)[:, None]
        if not model.matches(found(*arrays, column), params, *arrays):
            return None
    return found


def function_of(model: Model, names: Sequence[str], points: Probes) -> LinkFunction:
    """As `table_of`. Without a trace, return what calls the model with the same arguments."""
    params, *arrays = points[0]
    return table_of(model, names, points) or Untraced(model, names, params, list(map(len, arrays)))


class Untraced:
    """Stands for a table. With `steps`, each result follows its gradient by the first vector."""

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        params: Params,
        widths: list[int],
        steps: Array | None = None,
    ) -> None:
        self._model, self._names, self._params = model, names, params
        self._cuts, self._steps = np.cumsum(widths), steps

    def __call__(self, *arrays: Array) -> Array:
        if is_symbolic(arrays[0]):
            raise Untraceable(self._model.pointwise)
        columns = np.concatenate([array + np.zeros(arrays[0].shape[1]) for array in arrays])
        *vectors, values = np.split(columns, self._cuts)
        runs = [slice(None)] if (values == values[:, :1]).all() else blocks(len(values.T), 1)
        return np.hstack([self._at(values[:, k][:, 0], [v[:, k] for v in vectors]) for k in runs])

    def _at(self, values: Array, vectors: list[Array]) -> Array:
        params = self._params | dict(zip(self._names, values.tolist(), strict=True))
        if self._steps is None:
            return self._model(params, *vectors)
        results, slopes = self._model.jacobian(params, self._steps, *vectors)
        return np.dstack([slopes, results.T]).reshape(len(slopes), -1).T


def guarding_of(
    labels: Sequence[str],
    models: tuple[Model, Model],
    tabled: Callable[[Model], LinkFunction | None],
    widths: tuple[int, int],
    bounds: Array,
    exact: Array,
    horizon: Horizon,
) -> GuardTables:
    """Return a guard on the `models` of the update and the quantities, or as much as can be had.

    `widths` are the numbers of the models' states and of all their arguments.
    """
    update, quantities = map(tabled, models)
    lost = (horizon.last >= 0) & (not (update and quantities)) | exact & (not quantities)
    if lost.any():
        why = next(m for m, table in zip(models, (update, quantities), strict=True) if not table)
        cause = why.pointwise or f"{why.name} needs a parameter as a plain number"
        warn(
            f"the guard is left out of the portable law, which may pass its limits on "
            f"{np.array(labels)[lost].tolist()}: {cause}"
        )
    horizon = horizon._replace(last=np.where(lost, -1, horizon.last)).shortened()
    blank = partial(_blank, widths[1])
    update = update if update and len(horizon.lengths) else blank(widths[0])
    return GuardTables(
        tuple(labels),
        update,
        quantities or blank(len(labels)),
        np.isfinite(bounds),
        exact & ~lost,
        horizon,
        np.zeros(len(labels)),
    )


def _blank(width: int, size: int) -> Table:
    return Tape(width, {}).table([0] * size)


def sensing_of(
    sensors: Sensors,
    kalman: Filter,
    tables: Tables,
    probes: tuple[Array, Array],
    strict: bool = True,
) -> FilterTables:
    """Return a filter whose model takes the parameters of `tables` that it does not estimate.

    Unless `strict`, a model without a sound trace is called point by point.
    """
    signals = [name for name in tables.parameters if name not in sensors.estimated]
    low, high = tables.grid.ranges[:, [tables.parameters.index(name) for name in signals]]
    ends = (
        dict(zip(signals, values.tolist(), strict=True)) for values in (low, (low + high) / 2, high)
    )
    points, found = [(sensors.params | end, *probes) for end in ends], list[LinkFunction]()
    for model in sensors.models:
        try:
            found.append(with_slopes(model, signals, points, sensors.steps))
        except ValueError:
            if strict:
                raise
            found.append(
                Untraced(model, signals, sensors.params, list(map(len, probes)), sensors.steps)
            )
    return FilterTables(tuple(sensors.outputs), tuple(sensors.estimated), kalman, *found)


def with_slopes(model: Model, signals: Sequence[str], points: Probes, steps: Array) -> Table:
    if not (table := table_of(model, signals, points)):
        raise ValueError(
            "a filter is exported with its model, and this one cannot be traced: "
            + (model.pointwise or f"{model.name} needs one of {signals} as a plain number")
        )
    table = differentiated(table, len(steps))
    for params, *arrays in points:
        rows = table(*arrays, np.array([params[name] for name in signals], float)[:, None])
        slopes = rows.T.reshape(len(rows.T), model.size, -1)[:, :, :-1]
        if not model.has_slopes(slopes, params, steps, *arrays):
            raise ValueError(
                "a filter is exported with the slopes of its model, and those of the trace of "
                f"{model.name} differ from the function's own; smooth it at its breakpoints"
            )
    return table
