"""The cost of the states: a matrix, weights by name, or the user's function m(dx, params)."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import control as ct
import numpy as np

from .._model.matrices import MatrixFunction
from .._model.model import Model
from .._model.plant import Plant
from .._model.reading.arguments import nearest, real_array, weight
from .._model.reading.parameters import Parameters, evaluated
from .._model.rewiring import rewired
from .._model.tracing import has_symbols
from .._numerics.differences import beside, quadratic_part
from .._numerics.sampling import quadratic_form
from .._types import Array, Params
from .servo.setpoints import linearised

MOST_COST_STATES = 150  # the quadratic part of a function takes 20 n^2 calls at each parameter


def is_named(Q: Any, params: Params) -> bool:
    return not takes_state(Q) and isinstance(evaluated("Q", Q, params), Mapping)


def with_states(sys: Any, Q: Any) -> Any:
    """A transfer function is a plant if no weight needs to know its states."""
    return ct.ss(sys) if isinstance(sys, ct.TransferFunction) and isinstance(Q, Mapping) else sys


def as_matrix(
    Q: Any, plant: Plant, states: list[str], controlled: Array, params: Params, x: Array, u: Array
) -> Any:
    """Return the matrix over the `states`, or a function of the parameters that gives it.

    An output is weighted through its slopes at the trim `x`, `u`.
    """
    outputs, n, rows = plant.output_names(x, u, params), len(x), {}
    slopes = linearised(plant, params, x, u)[1][n:]
    if not (weights := evaluated("Q", Q, params)):
        raise ValueError("Q is an empty dict; give a weight for at least one output or state")
    for name, given in weights.items():
        if name in outputs:
            row = slopes[outputs.index(name)]
            if row[n + controlled].any():
                raise ValueError(
                    f"Q weights {name}, which depends on a controlled input directly; give the "
                    "plant a lag or a dead time there, or weight its states"
                )
            rows[name] = np.pad(row[:n], (0, len(states) - n))
        elif name in states:
            rows[name] = np.eye(len(states))[states.index(name)]
        else:
            known = dict.fromkeys([*outputs, *states])
            raise ValueError(f"Q names the unknown signal {name!r}{nearest(name, known)}")
        if (value := real_array(given, f"Q[{name!r}]")).ndim or value < 0:
            raise ValueError(f"Q[{name!r}] must be one number, and not negative, not {given!r:.60}")
    return partial(_summed, Q, rows) if callable(Q) else _summed(Q, rows, params)


def _summed(Q: Any, rows: dict[str, Array], params: Params) -> Any:
    weights = rewired(Q)(params) if has_symbols(params) else evaluated("Q", Q, params)
    if weights.keys() != rows.keys():
        raise ValueError("Q must name the same signals at all parameters")
    return sum(np.outer(row, row) * weights[name] for name, row in rows.items())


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
