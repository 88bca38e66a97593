"""The online solver as the rest of the package calls it: in C if it can, and else in NumPy."""

import ctypes
import os
from dataclasses import dataclass
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..._model.c_code import compiled
from ..._numerics.threads import allowed_threads, blocks, parallel_map
from ..._types import Array
from . import newton
from .plan import EXACT, NewtonEffort, PlanModel, Plans, Stages
from .source import batch_source

_BLOCK_WORK = 2e7  # products in one sweep of a block of runs; Ctrl-C is seen between blocks
_SHARED = 5e5  # less work than this is not worth a second thread
_LIBRARIES: WeakKeyDictionary[PlanModel, Any] = WeakKeyDictionary()


@lru_cache(maxsize=32)
def _library_of(source: str, compiler: str | None) -> Any:
    if library := compiled(source, "-O2"):
        whole, real, pointer = ctypes.c_int, ctypes.c_double, ctypes.c_void_p
        settings = whole, whole, pointer, whole, whole, real, real, whole
        library.batch.argtypes = [*settings, *[pointer] * 5]
    return library


def library_of(model: PlanModel) -> Any:
    if model not in _LIBRARIES:
        _LIBRARIES[model] = _library_of(batch_source(model), os.environ.get("CC"))
    return _LIBRARIES[model]


def solve_in_c(
    model: PlanModel,
    stages: Stages,
    effort: NewtonEffort,
    x: Array,
    given: Array,
    weights: Array,
    carried: Array,
) -> Plans:
    """As `newton.solve`."""
    count, m, grid = len(stages.lengths), model.m, np.array(stages, np.intc)
    results = np.full((len(x), m + 4 + count), np.nan)
    arrays = [
        *(np.ascontiguousarray(part) for part in (x, given, weights)),
        carried.copy(),
        results,
    ]
    sizes = len(x), count, grid.ctypes.data, given.shape[1], *effort, x.shape[1]
    library_of(model).batch(*sizes, *(array.ctypes.data for array in arrays))
    if np.isnan(results[:, m]).any():
        raise MemoryError(f"there is no room for a plan of {count} stages")
    rows = results.T
    return Plans(rows[:m], arrays[3].T, rows[m + 2 :], rows[m].astype(int), rows[m + 1] > 0)


@dataclass(frozen=True)
class Planner:
    model: PlanModel
    stages: Stages
    effort: NewtonEffort  # of a sample that has the last plan to start from

    @property
    def size(self) -> int:
        """The numbers in a plan, as a controller keeps it."""
        return (len(self.stages.lengths) + 1) * self.model.carried

    def __call__(self, x: Array, given: Array, weights: Array, plan: Array | None = None) -> Plans:
        """Plan from the last `plan` or, without one, from nothing to convergence.

        Each has a column for every run, or one for all. `given` may have an axis between, for the
        samples to come. The `weights` are the root of the terminal cost, then the correction.
        """
        model, count = self.model, x.shape[1]
        effort, solve = EXACT if plan is None else self.effort, newton.solve
        if library_of(model):
            solve = solve_in_c
        plan = np.zeros((self.size, count)) if plan is None else plan
        given = given.reshape(len(given), -1, given.shape[-1])
        rows = [x.T, *(np.broadcast_to(a.T, (count, *a.T.shape[1:])) for a in (given, weights))]
        rows.append(plan.T)
        work = len(self.stages.lengths) * (model.nz + 2) ** 3 * (10 if effort is EXACT else 1)
        size = max(int(_BLOCK_WORK / work), 1)
        if count * work > _SHARED:
            size = min(size, -(-count // allowed_threads()))
        if count <= size:
            return solve(model, self.stages, effort, *rows) if count else self._none()

        def solved(block: slice) -> Plans:
            return solve(model, self.stages, effort, *(part[block] for part in rows))

        parts = zip(*parallel_map(solved, blocks(count, size)), strict=True)
        return Plans(*(np.concatenate(part, axis=-1) for part in parts))

    def _none(self) -> Plans:
        sizes = self.model.m, self.size, len(self.stages.lengths) + 2
        inputs, carried, costs = (np.zeros((size, 0)) for size in sizes)
        return Plans(inputs, carried, costs, np.zeros(0, int), np.zeros(0, bool))

    def points(self, plans: Plans) -> Array:
        """Return the points of some plans, (nodes, rows, k)."""
        nodes = len(self.stages.lengths) + 1
        return plans.carried.reshape(nodes, self.model.carried, -1)[:, : self.model.nz]
