"""The law that a value function implies."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._problem.nonlinear_problem import NonlinearCondition
from .._problem.regulator import Condition
from .._tuning.feedback import Feedback, Terms
from .._tuning.parameter_steps import ParameterSteps
from .._types import Array, Params
from .equation.basis import Functions


class ValueFeedback(Feedback):
    """The Taylor polynomial in t, at t = 1, of du = H(dx; t) grad V(dx; t), H = -R^-1 g' / 2.

    The path runs from `centre` through `offset`. The derivatives of H along it are central
    differences, so the law is a sum of two or three terms H(dx; t_k) grad V_k(dx).
    """

    def __init__(
        self,
        condition: Condition,
        terms: Terms,
        basis: Functions,
        constant_gain: bool,
        centre: NonlinearCondition,
        offset: Array | None,
        differencing: ParameterSteps,
    ) -> None:
        self.condition, self._terms, self._basis = condition, terms, basis
        self._constant_gain, self._centre = constant_gain, centre
        self._offset, self._differencing, self._scale = offset, differencing, centre.problem.scale

    @property
    def is_linear(self) -> bool:
        unlimited = self.condition.problem.limits is None
        return unlimited and self._constant_gain and self._basis.degree == 2

    @cached_property
    def _parts(self) -> tuple[list[Any], Callable[[Array], Array]]:
        terms, centre, offset = self._terms("value"), self._centre, self._offset
        total = sum(terms)
        if offset is None or not offset.any():
            return [centre], self._basis.gradient_function(np.array([total]))
        t = (0.02 if len(terms) == 2 else 0.3) * self._differencing.step(centre, offset)
        conditions = [self._differencing.moved(centre, sign * t * offset) for sign in (-1, 1)]
        odd = sum(terms[:-1]) / (2 * t)
        even = total / 2 if len(terms) == 2 else terms[0] / (2 * t**2)
        weights = [even - odd, even + odd]
        if len(terms) == 3:
            conditions.append(centre)
            weights.append(total - 2 * even)
        return conditions, self._basis.gradient_function(np.array(weights))

    @cached_property
    def _trim_map(self) -> Array:
        return -0.5 * np.hstack([c.whitening @ c.trim_gain[:, :, 0] for c in self._parts[0]])

    @cached_property
    def _calls(self) -> tuple[list[Params], Array, Array, Array]:
        """The plant's arguments for one state, and the map from rates times gradients to du."""
        conditions = self._parts[0]
        inputs, mixings = zip(*(condition.gain_probes for condition in conditions), strict=True)
        owners = [condition for condition in conditions for _ in inputs[0]]
        mixing = np.repeat(np.hstack(mixings), len(self._scale), axis=1)
        mixing /= np.tile(self._scale, len(owners))
        return (
            [c.params for c in owners],
            np.array([c.x for c in owners]),
            np.vstack(inputs),
            mixing,
        )

    def deviation(self, dx: Array) -> Array:
        conditions, gradient = self._parts
        gradients, n = gradient((dx.T / self._scale).T), len(dx)
        if self._constant_gain:
            return self._trim_map.dot(gradients)
        if dx.ndim == 1 and (quick := self._at_one_state(dx, gradients)) is not None:
            return quick
        columns = dx.reshape(n, -1)
        pairs = zip(conditions, gradients.reshape(len(conditions), *columns.shape), strict=True)
        with np.errstate(all="ignore"):
            du = np.sum([condition.minimiser(columns, part) for condition, part in pairs], axis=0)
        # Solvers and interconnections try states at which the plant, and so g, is undefined.
        fallback = self._trim_map.dot(gradients)
        return np.where(np.isfinite(du), du, fallback.reshape(du.shape)).reshape(fallback.shape)

    def _at_one_state(self, dx: Array, gradients: Array) -> Array | None:
        """Return what `deviation` would, in as few array operations as a simulation can have."""
        params, trims, inputs, mixing = self._calls
        calls = zip(trims + dx, inputs.copy(), map(dict.copy, params), strict=False)
        with np.errstate(all="ignore"):
            rates = self._centre.problem.rates.each(calls).ravel()
        if not math.isfinite(sum(rates.tolist())):
            return None
        if rates.size > gradients.size:
            probes = rates.size // gradients.size
            gradients = gradients.reshape(-1, len(dx)).repeat(probes, 0).ravel()
        return mixing.dot(rates * gradients)

    def value(self, dx: Array) -> Array:
        weights = sum(self._terms("value"), np.zeros(()))
        return self._basis.value(weights, (dx.T / self._scale).T)
