"""Evaluation of the user's functions at many points, however they are written."""

import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import repeat
from typing import Any

import control as ct
import numpy as np

from .._types import Array, Params
from .branching import Run, Unbatchable, Undefined
from .lanes import Lane, Packed
from .rewiring import Rewiring

_FEW = 4  # points that are quicker one at a time than as lanes
_AGREEMENT = 1e-9  # relative; lanes differ from a single call only in the rounding of each step


def flat(result: Any) -> Array:
    """Return the result of a single call as a new real vector; complex entries become NaN."""
    try:
        array = np.array(result)
    except ValueError:  # a mix of scalars and one-element arrays
        array = np.concatenate([np.ravel(item) for item in result])
    if array.dtype.kind == "c":
        array = np.where(array.imag, np.nan, array.real)
    return array.astype(float, copy=False).ravel()


def _stacked(result: Any, size: int, count: int) -> Array:
    """Return the result of a call on lanes as (size, count)."""
    if type(result) is Packed:
        return result.values.reshape(size, count).astype(float, casting="safe")
    if type(result) is list and len(result) == size and all(type(item) is Lane for item in result):
        return np.array([item.values for item in result]).astype(float, casting="safe", copy=False)
    items = list(_items(result))
    array = np.empty((size, count))
    for row, item in zip(array, items, strict=True):
        np.copyto(row, item.values if type(item) is Lane else item)
    return array


def _items(result: Any) -> Iterator[Any]:
    if isinstance(result, np.ndarray):
        result = np.asarray(result).ravel().tolist()
    for item in result if isinstance(result, (list, tuple, Packed)) else [result]:
        if isinstance(item, (list, tuple, Packed, np.ndarray)):
            yield from _items(item)
        else:
            yield item


class UserFunction:
    """A function of some vectors and `params`, with `size` results. It only ever sees copies.

    Many points are served by runs on lanes, which cannot mix them. The function could still
    notice what it is given, so each way through it is compared once with a single call.
    If it `batches`, it is the package's own, and takes arrays with a column per point.
    """

    def __init__(
        self, function: Callable[..., Any], size: int, name: str, batches: bool = False
    ) -> None:
        self.function, self.size, self.name, self._batches = function, size, name, batches
        self.obstacle = ""  # why it has to be called point by point, if it has
        self._compared: tuple[Params | None, set[Any]] = None, set()

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.function, self.size, self.name, self._batches
        return UserFunction, arguments, {"obstacle": self.obstacle}

    @cached_property
    def _forms(self) -> list[Callable[..., Any]]:
        """What may yet work on lanes, in the order to try."""
        return [Rewiring()(self.function), self.function]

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
        return (result if result.dtype == float else flat(result)).reshape(-1, self.size)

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
        with np.errstate(all="ignore"):
            if self._batches:
                try:
                    return self.function(*arrays, params)
                except Exception:  # as for a single point
                    return np.full((self.size, arrays[0].shape[1]), np.nan)
            result, served = self._together(params, arrays)
            if served is None:
                return result
            left = np.flatnonzero(~served)
            while left.size:
                part, served = self._together(params, [array[:, left] for array in arrays])
                result[:, left], left = part, left[:0] if served is None else left[~served]
            return result

    def _together(self, params: Params, arrays: Sequence[Array]) -> tuple[Array, Array | None]:
        """Return the results at some of the points, and at which; None stands for all."""
        count = arrays[0].shape[1]
        for form in list(self._forms) if count > _FEW else ():
            try:
                with Run(count) as run:
                    lanes = [Packed(np.array(array, float, order="C")) for array in arrays]
                    result = _stacked(form(*lanes, params.copy()), self.size, count)
                if run.narrowed and not run.live.any():
                    raise Unbatchable("it catches every exception")
                if self._agrees(params, arrays, result, run):
                    return result, run.live if run.narrowed else None
                if self._compared[0] is None:  # later, it may just be rounding
                    self._abandon(form, "it treats many points differently from one")
            except (Exception, Unbatchable) as error:
                # A rare branch, or points where single calls fail too, say nothing of the rest.
                common = not run.branches and not isinstance(error, Undefined)
                if common and np.isfinite(self._looped(params, [a[:, :1] for a in arrays])).all():
                    self._abandon(form, _explained(error))
        return self._looped(params, arrays), None

    def _agrees(self, params: Params, arrays: Sequence[Array], result: Array, run: Run) -> bool:
        way, (known, compared) = tuple(run.branches), self._compared
        compared = compared if known is params else set()
        if way in compared:
            return True
        # Rounding is judged against all of the results, so take a point of ordinary size.
        usable = np.flatnonzero(run.live & np.isfinite(result).all(axis=0))
        point = usable[len(usable) // 3] if len(usable) else run.live.argmax()
        single = self._looped(params, [array[:, [point]] for array in arrays])[:, 0]
        if not np.isfinite(single).all():
            return not len(usable)
        sizes = np.abs(result[:, usable]).max(axis=1, initial=0)
        terms = max(np.abs(array[:, point]).max() for array in arrays)
        if not (np.abs(result[:, point] - single) <= _AGREEMENT * sizes + 1e-12 * terms).all():
            return False
        self._compared = params, compared | {way}
        return True

    def _abandon(self, form: Callable[..., Any], why: str) -> None:
        self._forms = [other for other in self._forms if other is not form]
        self.obstacle = self.obstacle or why

    @property
    def pointwise(self) -> str:
        """Why every point needs a call of its own; empty if not."""
        return "" if self._batches or self._forms else self.obstacle

    def _looped(self, params: Params, arrays: Iterable[Array]) -> Array:
        rows = [array.T.copy() for array in arrays]
        return self.each(zip(*rows, map(dict.copy, repeat(params)), strict=False)).T


def _explained(error: BaseException) -> str:
    libraries = ("control_neoc.", "numpy", "scipy")
    places = [
        f" (line {line}, in {frame.f_code.co_name})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not frame.f_globals.get("__name__", "").startswith(libraries)
    ]
    why = str(error) if isinstance(error, Unbatchable) else f"many points raise {error!r:.80}"
    return why + "".join(places[-1:])
