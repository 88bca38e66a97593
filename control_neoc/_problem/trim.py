"""The trim point at any parameters."""

from typing import Any

import control as ct
import numpy as np

from .._errors import TrimError, assignments
from .._reading.arguments import vector
from .._reading.batching import UserFunction
from .._reading.parameters import Parameters, copied
from .._reading.plant import Plant
from .._types import Array, Params

_TOLERANCE = 1e-5  # on a state's rate, relative to the size of the terms in it


class Trim:
    """Gives (x_eq, u_eq): from the user's function, or by holding a fixed x_eq."""

    def __init__(
        self,
        equilibrium: Any,
        plant: Plant,
        rates: UserFunction,
        parameters: Parameters,
        controlled: Array,
    ) -> None:
        self.plant, self.rates, self.parameters = plant, rates, parameters
        self.controlled = controlled
        self.function = equilibrium if callable(equilibrium) else None
        given = self._call(parameters.nominal) if self.function else equilibrium
        self.x, self.u = self._read((0, 0) if equilibrium is None else given)

    def confirm(self, jacobian: Array, state_scale: Array, input_scale: Array) -> None:
        """Check the nominal point, given the plant's Jacobian and the size of deviations."""
        params, self.input_scale = self.parameters.nominal, input_scale
        terms = np.abs(jacobian) @ np.concatenate([state_scale, input_scale])
        speed = (terms / state_scale).max() or 1
        self.row_scale = np.maximum(terms, 1e-6 * speed * state_scale)
        residual = self.residual(params, self.x, self.u)
        if fault := self._fault(residual):
            raise ValueError(
                f"the trim point ({self.where(self.x, self.u)}) is not an equilibrium: {fault}. "
                "Pass equilibrium=(x_eq, u_eq), for instance from ct.find_operating_point"
            )
        if not self.function:
            self.u = self._hold(params, residual)[0]
        self._nominal_rates = self.rates.single(params, self.x, self.u).tobytes()

    def __call__(self, params: Params, strict: bool = True) -> tuple[Array, Array]:
        """Return the trim; unless `strict`, the closest thing to one."""
        if self.function:
            x, u = self._read(self._call(params))
            if strict and (fault := self._fault(self.residual(params, x, u))):
                raise TrimError(
                    f"the equilibrium function's point at {self.parameters.describe(params)} is "
                    f"not an equilibrium: {fault}. It must follow every parameter that moves it"
                )
            return x, u
        if self._still_holds(params):
            return self.x, self.u
        u, residual = self._hold(params, self.residual(params, self.x, self.u))
        if strict and (fault := self._fault(residual)):
            raise TrimError(
                f"no input holds the trim state at {self.parameters.describe(params)}: {fault}. "
                "Give equilibrium as a function, params -> (x_eq, u_eq), so that it can move"
            )
        return self.x, u

    def where(self, x: Array, u: Array) -> str:
        return assignments([*self.plant.states, *self.plant.inputs], [*x, *u])

    def residual(self, params: Params, x: Array, u: Array) -> Array:
        def where() -> str:
            return f"the trim ({self.where(x, u)}) with {self.parameters.describe(params)}"

        rates = self.rates.require(params, x, u, where=where)
        return rates - x if self.plant.discrete else rates

    def _still_holds(self, params: Params) -> bool:
        try:
            with np.errstate(all="ignore"):
                return self.rates.single(params, self.x, self.u).tobytes() == self._nominal_rates
        except Exception:  # the slower route reports it
            return False

    def _call(self, params: Params) -> Any:
        assert self.function
        return self.function(copied(params))

    def _read(self, point: Any) -> tuple[Array, Array]:
        if isinstance(point, ct.OperatingPoint):
            point = point.states, point.inputs
        try:
            x, u = point
        except (TypeError, ValueError):
            raise TypeError(
                "equilibrium must be (x_eq, u_eq), a ct.OperatingPoint, or a function of params "
                f"that returns either, not {point!r:.60}"
            ) from None
        if x is None or u is None:
            raise ValueError("equilibrium holds None: ct.find_operating_point found no solution")
        return (
            vector(x, "x_eq in equilibrium", self.plant.states),
            vector(u, "u_eq in equilibrium", self.plant.inputs),
        )

    def _fault(self, residual: Array) -> str | None:
        relative = np.abs(residual) / self.row_scale
        worst = int(relative.argmax())
        if relative[worst] <= _TOLERANCE:
            return None
        return f"the residual in the update of {self.plant.states[worst]} is {residual[worst]:.6g}"

    def _hold(self, params: Params, residual: Array) -> tuple[Array, Array]:
        """Minimise the residual at the fixed state over the controlled inputs, by Gauss-Newton."""
        u, picks = self.u, np.eye(len(self.u))[:, self.controlled] * self.input_scale
        held = np.repeat(self.x[:, None], picks.shape[1], axis=1)
        offset = self.x if self.plant.discrete else 0
        for _ in range(30):
            size = np.linalg.norm(residual / self.row_scale)
            if size < 1e-15:
                break
            nudge = 1e-6 * max(1, np.abs(u[self.controlled] / self.input_scale).max())
            nudged = self.rates(params, held, u[:, None] + nudge * picks).T - offset
            slopes = np.nan_to_num((nudged - residual) / (nudge * self.row_scale)).T
            step = picks @ np.linalg.lstsq(slopes, -residual / self.row_scale, rcond=1e-7)[0]
            for share in (1, 0.5, 0.1, 0.01):
                trial = self.rates(params, held[:, :1], (u + share * step)[:, None])[:, 0] - offset
                if np.linalg.norm(trial / self.row_scale) < size:
                    u, residual = u + share * step, trial
                    break
            else:
                break
        return u, residual
