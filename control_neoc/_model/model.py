"""A function at many points, with its derivatives, however it is written."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import repeat
from typing import Any

import control as ct
import numpy as np

from .._numerics.differences import between_differences, local_hessians, local_jacobians
from .._types import Array, Params
from .kernels import Kernel, differentiated
from .reading.parameters import is_real_scalar, same
from .symbols import Symbol, adopt, apply
from .table import OPERATIONS, Table
from .tape import Untraceable
from .tracing import Trace, explained, is_symbolic, trace

_FEW = 2  # points that are quicker by the function itself, and need no comparison with it
_AGREEMENT = 1e-9  # relative; a table differs from its function only in the rounding of each step
_MOST_TRACES = 12  # that are kept, where a parameter cannot be a symbol
MOST_WORK = 60_000  # operations of a table for CasADi; beyond, NumPy's products are quicker
_SLOPE_POINTS = 12  # at which slopes are compared; each takes two calls for every variable
_MOST_SLOPES = 1_000_000  # numbers in one such comparison, so a large plant has fewer points
_ON_SYMBOLS = {name: partial(apply, name) for name in OPERATIONS}


def flat(result: Any) -> Array:
    """Return the result of a single call as a new real vector; complex entries become NaN."""
    try:
        array = np.array(result)
    except ValueError:  # a mix of scalars and one-element arrays
        array = np.concatenate([np.ravel(item) for item in result])
    if array.dtype.kind == "c":
        array = np.where(array.imag, np.nan, array.real)
    return array.astype(float, copy=False).ravel()


class Model:
    """A function of some vectors and `params`, with `size` results. It only ever sees copies.

    Many points are served by its trace, in which the parameters `names` are symbols too, until
    `confirm` finds the two at odds. If it `batches`, it is the package's own, and takes arrays with
    a column per point; it may call other models, its `parts`, whose traces then join its own.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        size: int,
        name: str,
        names: Sequence[str] = (),
        batches: bool = False,
        parts: Sequence["Model"] = (),
    ) -> None:
        self.function, self.size, self.name, self.names = function, size, name, tuple(names)
        self.batches, self._parts = batches, parts
        self.obstacle = ""  # why it has no trace, if it has none
        self.differenced = False  # whether the trace's slopes were found to be wrong
        self._traces: list[Trace] = []
        self._latest: tuple[Params, Trace] | None = None
        self._kernels: dict[tuple[Any, int, int], Kernel] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None, "_kernels": {}}

    @property
    def pointwise(self) -> str:
        """Why it, or a part of it, needs a call for every point; empty if not."""
        own = f"in {self.name}, {self.obstacle}" if self.obstacle and not self.batches else ""
        return next(filter(None, (part.pointwise for part in self._parts)), own)

    @property
    def _slopes_differ(self) -> bool:
        return self.differenced or any(part._slopes_differ for part in self._parts)

    def single(self, params: Params, *vectors: Array) -> Array:
        """Evaluate at one point, letting the function's own exceptions through."""
        return flat(self.function(*[v.copy() for v in vectors], params.copy()))

    def each(self, calls: Iterable[tuple[Any, ...]]) -> Array:
        """Return a row for each tuple of arguments, which must be the function's to overwrite."""
        function, values = self.function, []
        for arguments in calls:
            try:
                value = function(*arguments)
                values.append(value[:] if type(value) is list else flat(value))
            except Exception:
                values.append([np.nan] * self.size)
        try:
            result = np.array(values)
        except ValueError:
            result = np.array([flat(value) for value in values])
        return (result if result.dtype == float else flat(result)).reshape(len(values), self.size)

    def require(self, params: Params, *vectors: Array, where: Callable[[], str]) -> Array:
        """Evaluate at a point at which the function has to work."""
        try:
            with np.errstate(all="ignore"):
                result = self.single(params, *vectors)
        except Exception as error:
            missing = isinstance(error, KeyError)
            remedy = "give that parameter through params=" if missing else "it must work there"
            raise ValueError(f"{self.name} raised {error!r} at {where()}; {remedy}") from error
        if result.size != self.size:
            raise ct.ControlDimension(
                f"{self.name} returned {result.size} values, but must return {self.size}"
            )
        if not np.isfinite(result).all():
            raise ValueError(
                f"{self.name} gave NaN or infinity at {where()}; it must be finite at the trim "
                "and over the domain, so check the parameters or shrink the domain"
            )
        return result

    def __call__(self, params: Params, *arrays: Array) -> Array:
        """Evaluate at the columns of `arrays`; NaN marks points where the function fails."""
        if is_symbolic(arrays[0]):
            return self._inlined(params, arrays)
        if not self.batches and arrays[0].shape[1] > _FEW and (found := self.trace(params, arrays)):
            result = found.table(*arrays, found.column(params))
            if np.isfinite(result.sum()) or self.defined_alike(result, params, *arrays):
                return result
        return self.plain(params, arrays)

    def defined_alike(self, values: Array, params: Params, *arrays: Array) -> bool:
        """As `confirm`, where the trace has no values: the function may catch what made a NaN."""
        arrays = tuple(np.broadcast_to(a, (len(a), values.shape[1])) for a in arrays)
        lost = ~np.isfinite(values).all(axis=0) & (np.abs(np.vstack(arrays)) < 1e9).all(axis=0)
        return self.confirm(params, *(array[:, np.flatnonzero(lost)[:2]] for array in arrays))

    def plain(self, params: Params, arrays: Sequence[Array]) -> Array:
        """Evaluate by the function itself."""
        count = max(array.shape[1] for array in arrays) if arrays[0].size else 0
        arrays = [a if a.shape[1] == count else np.repeat(a, count, axis=1) for a in arrays]
        with np.errstate(all="ignore"):
            if not self.batches:
                rows = [array.T.copy() for array in arrays]
                return self.each(zip(*rows, map(dict.copy, repeat(params)), strict=False)).T
            try:
                return self.function(*arrays, params)
            except Exception:  # as for a single point
                return np.full((self.size, count), np.nan)

    def confirm(self, params: Params, *arrays: Array) -> bool:
        """Compare the trace with the function at these points, and give it up if they differ."""
        if self.batches or not arrays[0].size or not (found := self.trace(params, arrays)):
            return True
        if self.matches(found.table(*arrays, found.column(params)), params, *arrays):
            return True
        self.obstacle = "its trace differs from what it returns for plain numbers"
        return False

    def matches(self, values: Array, params: Params, *arrays: Array) -> bool:
        """Return whether these are the function's own values, to rounding."""
        truth = self.plain(params, arrays)
        defined = np.isfinite(truth).all(axis=0)
        sizes = np.abs(truth[:, defined]).max(axis=1, initial=0)[:, None]
        allowed = _AGREEMENT * sizes + 1e-12 * np.abs(np.vstack(arrays)).max(axis=0)
        with np.errstate(all="ignore"):
            close = (np.abs(values - truth) <= allowed).all(axis=0)
        return bool(np.where(defined, close, ~np.isfinite(values).all(axis=0)).all())

    def as_table(self, names: Sequence[str], params: Params, widths: list[int]) -> Table | None:
        """Return the function of its vectors and then `names`, ignoring any that are no symbols."""
        if self.pointwise or not (found := self.traced_in(names, params, widths)):
            return None
        kept = [*range(sum(widths)), *(sum(widths) + names.index(name) for name in found.names)]
        width = sum(widths) + len(names)
        return trace(
            lambda both, _: inlined(found.table, [both[kept, None]]), [width], {}, ()
        ).table

    def trace(self, params: Params, arrays: Sequence[Any]) -> Trace | None:
        """Return the trace for arguments like these, if there is one."""
        if self.obstacle or (self._parts and self.pointwise):
            return None
        if (latest := self._latest) and latest[0] is params:
            return latest[1]
        found = next((known for known in self._traces if _serves(known, params)), None)
        if not found:
            names = self._traces[0].names if self._traces else self.names
            names = tuple(name for name in names if is_real_scalar(params.get(name)))
            if not (found := self.traced_in(names, params, list(map(len, arrays)))):
                return None
            self._traces = [*self._traces[:1], found, *self._traces[1:_MOST_TRACES]]
            self._kernels = {k: v for k, v in self._kernels.items() if self._holds(k[0])}
        self._latest = params, found
        return found

    def _holds(self, table: Any) -> bool:
        return any(known.table is table for known in self._traces)

    def traced_in(self, names: Sequence[str], params: Params, widths: list[int]) -> Trace | None:
        """Return a new trace, in which only these parameters, at most, are symbols."""
        function = partial(_on_columns, self.function) if self.batches else self.function
        try:
            found = trace(function, widths, params, names)
            if len(found.table.results) == self.size:
                return found
            self.obstacle = f"its trace has {len(found.table.results)} results"
        except Untraceable as error:
            self.obstacle = explained(error)
        return None

    def _inlined(self, params: Params, arrays: Sequence[Array], count: int = 0) -> Array:
        """Evaluate within the trace of another model, whose fixed parameters these also are.

        With a `count`, each result follows its gradient by so many arguments.
        """
        if self.batches and not count:
            return self.function(*arrays, params)
        symbols = {name: value for name, value in params.items() if type(value) is Symbol}
        outer = next(iter(symbols.values())).tape.params if symbols else params
        if not (found := self.trace(outer, arrays)):
            raise Untraceable(self.obstacle)
        for name in symbols.keys() - set(found.names):
            float(symbols[name])  # the outer trace must fix it too
        given = np.array([params[name] for name in found.names], object)[:, None]
        return inlined(
            differentiated(found.table, count) if count else found.table, [*arrays, given]
        )

    def _kernel(self, params: Params, arrays: Sequence[Array], order: int, count: int) -> Any:
        """Return CasADi's rows for the columns of `arrays`, or None if it has no part here."""
        given = arrays[:-1] if order == 2 else arrays
        if not (found := self.trace(params, given)) or found.table.work > MOST_WORK:
            return None
        if (key := (found.table, order, count)) not in self._kernels:
            self._kernels[key] = Kernel(*key)
        return self._kernels[key]([*given, found.column(params), *arrays[len(given) :]])

    def quickly(self, params: Params, *arrays: Array) -> Array:
        """As a call, for long work, which repays CasADi. Later arrays may have one column."""
        if is_symbolic(arrays[0]):
            return self._inlined(params, arrays)
        rows = self._kernel(params, arrays, 0, 0)
        return self.plain(params, arrays) if rows is None else rows.T

    def tabled(self, params: Params, *arrays: Array) -> Array:
        """As `quickly`, without CasADi."""
        if is_symbolic(arrays[0]):
            return self._inlined(params, arrays)
        found = self.trace(params, arrays)
        return found.table(*arrays, found.column(params)) if found else self.plain(params, arrays)

    def jacobian(self, params: Params, steps: Array, *arrays: Array) -> tuple[Array, Array]:
        """Return the results, (size, k), and their slopes, (k, size, len(steps)).

        The slopes are by the leading rows of `arrays`, stacked. Without a trace they are
        differences over `steps`.
        """
        if is_symbolic(arrays[0]):
            rows = self._inlined(params, arrays, len(steps)).T.reshape(1, self.size, -1)
            return rows[:, :, -1].T, rows[:, :, :-1]
        found = None if self._slopes_differ else self._kernel(params, arrays, 1, len(steps))
        if found is None:
            return local_jacobians(*self._stacked(params, arrays), steps)
        rows = found.reshape(len(found), self.size, len(steps) + 1)
        if not np.isfinite(rows.sum()):
            if not self.defined_alike(rows[:, :, -1].T, params, *arrays):
                return self.jacobian(params, steps, *arrays)
            lost = np.isfinite(rows[:, :, -1]).all(axis=1) & ~np.isfinite(rows).all(axis=(1, 2))
            if lost.any():
                function, points = self._stacked(params, arrays)
                rows[lost, :, :-1] = local_jacobians(function, points[:, lost], steps)[1]
        return rows[:, :, -1].T, rows[:, :, :-1]

    def hessian(self, params: Params, steps: Array, weights: Array, *arrays: Array) -> Array:
        """Return that of a weighted sum of the results, (k, len(steps), len(steps))."""
        count, size = arrays[0].shape[1], len(steps)
        rows = None if self._slopes_differ else self._kernel(params, [*arrays, weights], 2, size)
        shape = count, size, size
        result = np.full(shape, np.nan) if rows is None else rows.reshape(shape)
        if (lost := ~np.isfinite(result).all(axis=(1, 2))).any():
            function, points = self._stacked(params, arrays)
            weights = np.broadcast_to(weights, (self.size, count))
            directions = np.eye(len(points), size)
            result[lost] = local_hessians(
                function, points[:, lost], weights[:, lost], directions, steps
            )
        return result

    def confirm_slopes(self, params: Params, steps: Array, *arrays: Array) -> bool:
        """As `confirm`, and compare CasADi's values and slopes with the function's too.

        If only the slopes differ, they are differences from then on.
        """
        if not self.confirm(params, *arrays):
            return False
        if self.batches or self.differenced or not (arrays[0].size and self.size):
            return True
        affordable = max(_MOST_SLOPES // (self.size * len(steps) + 1), 2)
        arrays = tuple(_thinned(array, affordable) for array in arrays)
        few = [_thinned(array, _SLOPE_POINTS) for array in arrays]
        if (rows := self._kernel(params, arrays, 1, len(steps))) is None:
            return True
        if not self.matches(rows.reshape(len(rows), self.size, -1)[:, :, -1].T, params, *arrays):
            self.obstacle = "its compiled trace differs from what it returns for plain numbers"
            return False
        slopes = self.jacobian(params, steps, *few)[1]
        self.differenced = not self.has_slopes(slopes, params, steps, *few)
        return not self.differenced

    def has_slopes(self, slopes: Array, params: Params, steps: Array, *arrays: Array) -> bool:
        """Return whether these lie between the function's own slopes on the two sides."""
        cuts = np.cumsum([len(array) for array in arrays])[:-1]
        points = self._stacked(params, arrays)[1]
        return between_differences(
            lambda moved: self.plain(params, np.split(moved, cuts)), points, steps, slopes
        )

    def _stacked(self, params: Params, arrays: Sequence[Array]) -> tuple[Any, Array]:
        cuts, count = np.cumsum([len(array) for array in arrays])[:-1], arrays[0].shape[1]
        points = np.vstack([np.broadcast_to(array, (len(array), count)) for array in arrays])
        return lambda moved: self(params, *np.split(moved, cuts)), points


def inlined(table: Table, arrays: Sequence[Array]) -> Array:
    """Evaluate a table at columns of symbols."""
    program, count = table.program(_ON_SYMBOLS), max(array.shape[1] for array in arrays)
    points = np.vstack([np.broadcast_to(array, (len(array), count)) for array in arrays]).T
    results = [table.run(point, program) for point in points]
    return adopt(np.array(results, object).reshape(count, -1).T)


def part_of(table: Table, rows: Any) -> Table:
    """Return a table of some of the results, without the work that only the others need."""
    return trace(lambda w, _: inlined(table, [w[:, None]])[rows], [table.width], {}, ()).table


def _thinned(array: Array, count: int) -> Array:
    """Return about `count` of the columns, or all if there are fewer."""
    return array[:, :: max(array.shape[1] // count, 1)]


def _serves(found: Trace, params: Params) -> bool:
    return found.params.keys() == params.keys() and all(
        is_real_scalar(value) if name in found.names else same(value, found.params[name])
        for name, value in params.items()
    )


def _on_columns(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*(vector[:, None] for vector in arguments[:-1]), arguments[-1])
