"""The state cost of a nonlinear problem: a matrix, or the user's function m(dx, params)."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._model.matrices import MatrixFunction
from .._model.model import Model
from .._model.reading.arguments import weight
from .._model.reading.parameters import Parameters
from .._numerics.differences import beside, quadratic_part
from .._numerics.sampling import quadratic_form
from .._types import Array, Params

MOST_COST_STATES = 150  # the quadratic part of a function takes 20 n^2 calls at each parameter


class StateCost:
    def __init__(self, Q: Any, nstates: int, parameters: Parameters) -> None:
        self.function: Model | None = None
        self.matrix: MatrixFunction | None = None
        if not takes_state(Q):
            self.matrix = MatrixFunction(
                "Q", Q, partial(weight, size=nstates), parameters.nominal, {}
            )
            value = self.matrix.value
            self._diagonal = not callable(Q) and np.count_nonzero(value) == np.count_nonzero(
                np.diag(value)
            )
        elif nstates > MOST_COST_STATES:
            raise ValueError(
                f"a function Q(dx, params) of {nstates} states is too large for the size limit of "
                f"{MOST_COST_STATES}; give Q as a matrix"
            )
        else:
            self.function = Model(Q, 1, "the state cost Q(dx, params)", parameters.varied)

    def at(self, params: Params) -> Callable[[Array], Array]:
        """Return dx -> m, for deviations as columns."""
        if self.matrix is None:
            return partial(self._called, params)
        Q = self.matrix(params)
        if self._diagonal:
            return partial(_weighted_squares, np.diag(Q).copy())
        return partial(quadratic_form, Q)

    def _called(self, params: Params, dx: Array) -> Array:
        assert self.function
        return self.function(params, dx)[0]

    def quadratic_part(self, params: Params, scale: Array) -> Array:
        if self.matrix:
            return self.matrix(params)
        assert self.function
        self.function.confirm(params, beside(0 * scale, scale))
        return quadratic_part(self.at(params), scale)

    def typical(self, params: Params, dx: Array, where: Callable[[Array], str]) -> float:
        """Return the mean cost at some deviations, and refuse a cost that makes no sense there."""
        costs = self.at(params)(dx)
        if self.function:
            at_trim = self.function.require(params, 0 * dx[:, 0], where=lambda: "dx=0")[0]
            for k in np.flatnonzero(~np.isfinite(costs))[:1]:
                self.function.require(params, dx[:, k], where=partial(where, dx[:, k]))
            if abs(at_trim) > 1e-9 * np.abs(costs).mean():
                raise ValueError(
                    f"the state cost Q(dx, params) must be 0 at dx=0, but is {at_trim:.6g}; "
                    "dx is the deviation from the trim"
                )
        if costs.min() < -0.05 * np.abs(costs).mean():
            raise ValueError(
                f"the state cost is negative ({costs.min():.4g}) at "
                f"{where(dx[:, costs.argmin()])}; Q must be positive semidefinite"
            )
        return float(np.abs(costs).mean())


def _weighted_squares(weights: Array, dx: Array) -> Array:
    return weights @ (dx * dx)


def takes_state(Q: Any) -> bool:
    """Tell m(dx, params) from Q(params)."""
    if not callable(Q):
        return False
    try:
        inspect.signature(Q).bind(None, None)
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True
