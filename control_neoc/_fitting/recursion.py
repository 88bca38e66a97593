"""A model that is applied again and again, each time to part of its own results."""

import numpy as np

from .._model.kernels import LOCK, as_function
from .._model.model import MOST_WORK, Model
from .._model.slopes import casadi
from .._types import Array, Params

_BLOCK = 256  # steps in one call of CasADi


class Recursion:
    """The model takes a state of this `size` and a row of data. It gives the next state first."""

    def __init__(self, model: Model, params: Params, size: int, width: int) -> None:
        self._model, self._params, self._size, self._loop = model, params, size, None
        found = model.trace(params, [np.zeros(size), np.zeros(width)])
        if found and found.table.work <= MOST_WORK:
            with LOCK:
                ca = casadi()
                state, row = ca.SX.sym("state", size), ca.SX.sym("row", width)
                results = as_function(found.table)(ca.vertcat(state, row))
                step = ca.Function("step", [state, row], [results[:size], results])
                self._loop = step.mapaccum(_BLOCK).buffer()

    def __call__(self, state: Array, rows: Array) -> Array:
        """Return the results of every step, by rows."""
        if not self._loop or self._model.pointwise:
            results = np.full((len(rows), self._model.size), np.nan)
            for k, row in enumerate(rows):
                results[k] = self._model.plain(self._params, [state[:, None], row[:, None]])[:, 0]
                if not np.isfinite(state := results[k, : self._size]).all():
                    break
            return results
        padded = np.ascontiguousarray(np.pad(rows, ((0, -len(rows) % _BLOCK), (0, 0)), "edge"))
        results, states = np.empty((len(padded), self._model.size)), np.empty((_BLOCK, self._size))
        (buffer, evaluate), state = self._loop, state.copy()
        with LOCK:
            for first in range(0, len(padded), _BLOCK):
                buffer.set_arg(0, state.data)
                buffer.set_arg(1, padded[first : first + _BLOCK].data)
                buffer.set_res(0, states.data)
                buffer.set_res(1, results[first : first + _BLOCK].data)
                evaluate()
                state[:] = states[-1]
        return results[: len(rows)]
