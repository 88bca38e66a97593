"""The law that a value function implies."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._problem.laws.feedback import Feedback, Terms
from ..._problem.nonlinear_problem import NonlinearPoint
from ..._problem.regulator import OperatingPoint
from ..._types import Array, Params
from ..tuning.parameter_steps import ParameterSteps
from .affine import Affine, InputGain
from .equation.basis import Extended, Functions
from .equation.monomials import Monomials


class ValueFeedback(Feedback):
    """The Taylor polynomial in t, at t = 1, of du = H(dx; t) grad V(dx; t), H = -R^-1 g' / 2.

    The path runs from `centre` through `offset`. The derivatives of H along it are central
    differences, so the law is a sum of two or three terms H(dx; t_k) grad V_k(dx).
    """

    def __init__(
        self,
        point: OperatingPoint,
        terms: Terms,
        basis: Functions,
        gain: InputGain,
        centre: NonlinearPoint,
        offset: Array | None,
        differencing: ParameterSteps,
    ) -> None:
        self.point, self._terms, self.basis = point, terms, basis
        self._gain, self._centre = gain, centre
        self._offset, self._differencing, self._scale = offset, differencing, centre.problem.scale

    @property
    def is_linear(self) -> bool:
        return super().is_linear and self._gain.constant and self.basis.degree == 2

    @cached_property
    def _expansion(self) -> tuple[list[Affine], Array]:
        """The plant at each t_k, and the weights of each V_k."""
        terms, centre, offset = self._terms("value"), self._centre, self._offset
        total = sum(terms)
        if offset is None or not offset.any():
            return [Affine(centre, self._gain)], np.array([total])
        t = (0.02 if len(terms) == 2 else 0.3) * self._differencing.step(centre, offset)
        points = [self._differencing.moved(centre, sign * t * offset) for sign in (-1, 1)]
        odd = sum(terms[:-1]) / (2 * t)
        even = total / 2 if len(terms) == 2 else terms[0] / (2 * t**2)
        weights = [even - odd, even + odd]
        if len(terms) == 3:
            points.append(centre)
            weights.append(total - 2 * even)
        models = [Affine(point, self._gain) for point in points]
        return models, np.array(weights)

    @cached_property
    def _parts(self) -> tuple[list[Affine], Callable[[Array], Array]]:
        return self._expansion[0], self.basis.gradient_function(self._expansion[1])

    @cached_property
    def polynomial(self) -> Array | None:
        """The law's weights on the monomials of the gradient, if it is a polynomial."""
        basis = self.basis.inner if isinstance(self.basis, Extended) else self.basis
        if not (self._gain.constant and isinstance(basis, Monomials)):
            return None
        return self._trim_map @ basis.gradient_coefficients(self._expansion[1])

    @cached_property
    def _trim_map(self) -> Array:
        parts = [c.whitening[c.controls] @ c.trim_gain[:, :, 0] for c in self._parts[0]]
        return -0.5 * np.hstack(parts)

    @cached_property
    def _calls(self) -> tuple[list[Params], Array, Array, Array]:
        """The plant's arguments for one state, and the map from rates times gradients to du."""
        models = self._parts[0]
        inputs, mixings = [m.probe_inputs for m in models], [m.mixing[m.controls] for m in models]
        owners = [model.point for model in models for _ in inputs[0]]
        mixing = np.repeat(np.hstack(mixings), len(self._scale), axis=1)
        mixing /= np.tile(self._scale, len(owners))
        trims = np.array([point.x for point in owners])
        return [point.params for point in owners], trims, np.vstack(inputs), mixing

    def deviation(self, dx: Array) -> Array:
        if dx.shape[1:] == (1,):  # one state has a quicker way
            return self.deviation(dx[:, 0])[:, None]
        models, gradient = self._parts
        gradients, n = gradient((dx.T / self._scale).T), len(dx)
        if self._gain.constant:
            return self._trim_map.dot(gradients)
        if dx.ndim == 1 and (quick := self._at_one_state(dx, gradients)) is not None:
            return quick
        columns = dx.reshape(n, -1)
        pairs = zip(models, gradients.reshape(len(models), *columns.shape), strict=True)
        with np.errstate(all="ignore"):
            du = np.sum([m.best_inputs(columns, part)[m.controls] for m, part in pairs], axis=0)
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
        probes = rates.size // gradients.size
        return mixing.dot(rates * gradients.reshape(-1, len(dx)).repeat(probes, 0).ravel())

    def value(self, dx: Array) -> Array:
        weights = sum(self._terms("value"), np.zeros(()))
        return self.basis.value(weights, (dx.T / self._scale).T)

    @cached_property
    def _opponent(self) -> tuple[Affine, Callable[[Array], Array]]:
        weights = np.array([sum(self._terms("value"))])
        return Affine(self.point, self._gain), self.basis.gradient_function(weights)

    def worst_disturbance(self, dx: Array) -> Array:
        """Return the opponent's best answer to this law's value."""
        (model, gradient), columns = self._opponent, dx.reshape(len(dx), -1)
        inputs = model.best_inputs(columns, gradient(columns / self._scale[:, None]))
        return inputs[model.controls.stop :].reshape(-1, *dx.shape[1:])
