"""The trim point at any parameters."""

import copy
from typing import Any

import control as ct
import numpy as np

from .._errors import TrimError, assignments
from .._model.model import Model
from .._model.plant import Plant
from .._model.reading.arguments import vector
from .._model.reading.parameters import Parameters, copied
from .._numerics.arrays import increment
from .._types import Array, Params

TOLERANCE = 1e-5  # on a state's rate, relative to the size of the terms in it
# Moves of a state, in its own size, that test whether the plant ignores it.
_SHIFTS = np.geomspace(1e-2, 1e5, 500) * np.resize([1, -1, 1], 500)
# Multiples of an input that are tried if it has no effect where it is.
_RESTARTS = (0.5, 0.2, 0.05, 0, 2, 5, 20, -1)


class Trim:
    """Gives (x_eq, u_eq): from the user's function, or by holding a fixed x_eq.

    In steady motion, the states that are `moving` advance at a constant rate.
    """

    def __init__(
        self,
        equilibrium: Any,
        plant: Plant,
        rates: Model,
        parameters: Parameters,
        controlled: Array,
    ) -> None:
        self.plant, self.rates, self.parameters = plant, rates, parameters
        self.controlled, self._measured = controlled, dict[int, str]()
        self.function = equilibrium if callable(equilibrium) else None
        self._given, self.moving = equilibrium is not None, np.zeros(len(plant.states), bool)
        given = self._call(parameters.nominal) if self.function else equilibrium
        self.x, self.u = self._read((0, 0) if equilibrium is None else given)

    def confirm(self, jacobian: Array, state_scale: Array, input_scale: Array) -> None:
        """Check the nominal point, given the plant's Jacobian and the size of deviations."""
        params, self.input_scale, n = self.parameters.nominal, input_scale, len(self.x)
        jacobian = increment(jacobian, np.eye(*jacobian.shape), self.plant.discrete)
        terms = np.abs(jacobian) @ np.concatenate([state_scale, input_scale])
        speed = (terms / state_scale).max() or 1
        self.row_scale, self._scale = np.maximum(terms, 1e-6 * speed * state_scale), state_scale
        residual = self.residual(params, self.x, self.u)
        if self._given:
            felt = np.abs(jacobian[:, :n]) * state_scale / self.row_scale[:, None]
            free = felt.max(axis=0) < 1e-9
            advancing = free & (np.abs(residual) > TOLERANCE * self.row_scale)
            # A function may set in motion what is at rest at the nominal parameters.
            may_start = bool(self.function) & (advancing.any() | ~jacobian[:, n:].any(axis=1))
            for i in np.flatnonzero(advancing | (free & may_start)):
                self.moving[i] = self._ignores(np.arange(n) == i, params, self.x, self.u, _SHIFTS)
        if fault := self._fault(residual):
            raise ValueError(
                f"the trim point ({self.where(self.x, self.u)}) is not an equilibrium: {fault}. "
                "Pass equilibrium=(x_eq, u_eq), for instance from ct.find_operating_point; "
                "there, only states on which the plant does not depend may keep moving"
            )
        if not self.function:
            self.u = self._hold(params, self.u, residual)[0]
        self._nominal_rates = self.rates.single(params, self.x, self.u).tobytes()

    def _ignores(self, states: Array, params: Params, x: Array, u: Array, shifts: Array) -> bool:
        """Return whether the update is the same wherever these states are, on and off the trim."""
        phases = np.outer(np.arange(1, len(x) + 1), np.arange(len(shifts)))
        points = x[:, None] + 0.01 * self._scale[:, None] * np.sin(phases)
        both = np.hstack([points, points + np.outer(states * self._scale, shifts)])
        rates = self.rates(params, both, np.tile(u[:, None], both.shape[1]))
        here, there = np.split(increment(rates, both, self.plant.discrete), 2, axis=1)
        allowed = 1e-9 * self.row_scale[:, None]
        if self.plant.discrete:  # a next state carries the rounding of the present one
            allowed = allowed + 1e-12 * np.abs(both[:, len(shifts) :])
        return bool((np.abs(there - here) <= allowed).all())

    def drift(self, params: Params, x: Array, u: Array) -> Array:
        """Return how a trim advances: per unit of time or, for a discrete plant, per step."""
        return self.moving * self.residual(params, x, u) if self.moving.any() else 0 * x

    def about(self, parameters: Parameters) -> "Trim":
        """Return this trim for other nominal parameters."""
        other = copy.copy(self)
        other.parameters, (other.x, other.u) = parameters, self(parameters.nominal)
        other._nominal_rates = self.rates.single(parameters.nominal, other.x, other.u).tobytes()
        return other

    def measuring(self, parameters: Parameters, inputs: dict[int, str]) -> "Trim":
        """Return this trim, with these inputs at the values of their parameters."""
        other = copy.copy(self)
        other.parameters, other._measured = parameters, inputs
        return other

    def __call__(self, params: Params, strict: bool = True) -> tuple[Array, Array]:
        """Return the trim; unless `strict`, the closest thing to one."""
        if self._measured:  # the controlled inputs make up for them
            other = self.measuring(self.parameters, {})
            other.x, u = other(params, strict)
            other.u, other.function, other._nominal_rates = u.copy(), None, b""
            other.u[list(self._measured)] = [params[name] for name in self._measured.values()]
            return other(params, strict)
        if self.function:
            x, u = self._read(self._call(params))
            residual = self.residual(params, x, u) if strict else 0 * x
            if fault := self._fault(residual):
                raise TrimError(
                    f"the equilibrium function's point at {self.parameters.describe(params)} is "
                    f"not an equilibrium: {fault}. It must follow every parameter that moves it"
                )
        elif self._still_holds(params) and not self.moving.any():
            return self.x, self.u
        else:
            x, (u, residual) = self.x, self._search(params)
            if strict and (fault := self._fault(residual)):
                raise TrimError(
                    f"no input holds the trim state at {self.parameters.describe(params)}: "
                    f"{fault}. Give equilibrium as a function, params -> (x_eq, u_eq), so that "
                    "it can move"
                )
        if strict and self.moving.any():
            advancing = np.abs(residual) > TOLERANCE * self.row_scale
            if advancing.any() and not self._ignores(advancing, params, x, u, _SHIFTS[::50]):
                raise TrimError(
                    f"at {self.parameters.describe(params)} the plant depends on a state that "
                    "keeps moving, so the trim is not an equilibrium or a steady motion"
                )
        return x, u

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

    def imbalance(self, residual: Array) -> Array:
        """Return the relative residual of each state that should be at rest."""
        return np.abs(residual) / self.row_scale * ~self.moving

    def _fault(self, residual: Array) -> str | None:
        relative = self.imbalance(residual)
        worst = int(relative.argmax())
        if relative[worst] <= TOLERANCE:
            return None
        return f"the residual in the update of {self.plant.states[worst]} is {residual[worst]:.6g}"

    def _search(self, params: Params) -> tuple[Array, Array]:
        """Hold the fixed state from the nominal input or, if the plant clips that, from others."""
        u, residual, stuck = self._hold(params, self.u, self.residual(params, self.x, self.u))
        if not stuck.any() or not self._fault(residual):
            return u, residual
        inputs = np.eye(len(u))[self.controlled]
        moves = [stuck @ inputs * self.u * (factor - 1) for factor in _RESTARTS]
        moves += [stuck * self.input_scale @ inputs * size for size in (0.1, -0.1, 1, -1, 10, -10)]
        for start in self.u + np.array(moves):
            found = self._hold(params, start, self._residuals(params, start[:, None])[:, 0])
            if np.isfinite(found[1]).all() and not self._fault(found[1]):
                return found[:2]
        return u, residual

    def _residuals(self, params: Params, inputs: Array) -> Array:
        held = np.tile(self.x[:, None], inputs.shape[1])
        return increment(self.rates(params, held, inputs), held, self.plant.discrete)

    def _hold(self, params: Params, u: Array, residual: Array) -> tuple[Array, Array, Array]:
        """Minimise the residual by Gauss-Newton. Also return which inputs have no effect there."""
        picks = np.eye(len(u))[:, self.controlled] * self.input_scale
        weights, stuck = ~self.moving / self.row_scale, np.zeros(len(self.controlled), bool)
        for _ in range(30):
            size = np.linalg.norm(residual * weights)
            if not size >= 1e-15:
                break
            nudge = 1e-6 * max(1, np.abs(u[self.controlled] / self.input_scale).max())
            # One call for all, so that rounding cannot give a clipped input a slope.
            nudged = self._residuals(params, np.c_[u, u[:, None] + nudge * picks]).T
            slopes = ((nudged[1:] - nudged[0]) * weights / nudge).T
            slopes[:, ~np.isfinite(slopes).all(axis=0)] = 0  # it counts as stuck, and is restarted
            stuck = np.abs(slopes).max(axis=0) < 1e-9
            step = picks @ np.linalg.lstsq(slopes, -residual * weights, rcond=1e-7)[0]
            for share in (1, 0.5, 0.1, 0.01):
                trial = self._residuals(params, (u + share * step)[:, None])[:, 0]
                if np.linalg.norm(trial * weights) < size:
                    u, residual = u + share * step, trial
                    break
            else:
                break
        return u, residual, stuck
