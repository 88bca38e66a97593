"""Evaluation of the user's functions at many points, however they are written."""

import warnings
from collections.abc import Callable, Iterable
from itertools import repeat
from typing import Any

import control as ct
import numpy as np

from .._types import Array, Params


def flat(result: Any) -> Array:
    """Return the result of a single call as a new real vector; complex entries become NaN."""
    try:
        array = np.array(result)
    except ValueError:  # a mix of scalars and one-element arrays
        array = np.concatenate([np.ravel(item) for item in result])
    if array.dtype.kind == "c":
        array = np.where(array.imag, np.nan, array.real)
    return array.astype(float, copy=False).ravel()


def stacked(result: Any, size: int, count: int) -> Array:
    """Return the result of a batched call as (size, count); constant rows are repeated."""
    if isinstance(result, np.ndarray) and result.dtype.kind == "f":
        if result.shape not in ((size, count), (size * count,)):
            raise ValueError("not one column per point")
        return np.array(result, float).reshape(size, count)
    array = np.empty((size, count))
    for row, values in zip(array, result, strict=True):
        if isinstance(values, np.ndarray) and values.dtype.kind == "c":
            raise ValueError("complex result")
        row[:] = values
    return array


class UserFunction:
    """A function of some vectors and `params`, with `size` results.

    It only ever sees copies. One call serves a whole batch of points only if that agreed
    with single calls on the probes, and again at some points of the batch itself.
    """

    def __init__(self, function: Callable[..., Any], size: int, name: str) -> None:
        self.function, self.size, self.name = function, size, name
        self.batches = False
        self._noise = np.zeros(size)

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

    def probe(self, params: Params, *arrays: Array) -> Array:
        """Evaluate point by point, and find out whether one call gives the same."""
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            singles = self._looped(params, arrays)
            defined = np.isfinite(singles).all(axis=0)
            if defined.sum() > 1:
                self._noise = 1e-13 * np.median(np.abs(singles[:, defined]), axis=1)
                together = self._together(params, tuple(a[:, defined] for a in arrays))
                self.batches = together is not None and self._agree(together.T, singles.T[defined])
        return singles

    def __call__(self, params: Params, *arrays: Array) -> Array:
        """Evaluate at the columns of `arrays`; NaN marks points where the function fails."""
        count = arrays[0].shape[1]
        with np.errstate(all="ignore"):
            if self.batches and count > 5:
                result = self._together(params, arrays)
                spots = slice(None, None, (count - 1) // min(1 + count // 500, 16))
                if result is not None:
                    singles = self._looped(params, [a[:, spots] for a in arrays])
                    if self._agree(result[:, spots].T, singles.T):
                        return result
            return self._looped(params, arrays)

    def _agree(self, together: Array, singles: Array) -> bool:
        if together.tobytes() == singles.tobytes():
            return True
        close = np.abs(together - singles) <= 1e-12 * np.abs(singles) + self._noise
        return bool((close | ~(np.isfinite(together) | np.isfinite(singles))).all())

    def _together(self, params: Params, arrays: tuple[Array, ...]) -> Array | None:
        try:
            result = self.function(*[a.copy() for a in arrays], params.copy())
            return stacked(result, self.size, arrays[0].shape[1])
        except Exception:
            return None

    def _looped(self, params: Params, arrays: Iterable[Array]) -> Array:
        rows = [array.T.copy() for array in arrays]
        return self.each(zip(*rows, map(dict.copy, repeat(params)), strict=False)).T
