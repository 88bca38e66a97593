"""What linear and nonlinear problems share: a plant, its parameters and its trim."""

from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._errors import TrimError
from .._numerics.differences import jacobian
from .._numerics.linear_quadratic import LinearQuadratic
from .._reading.arguments import control_selection
from .._reading.batching import UserFunction
from .._reading.parameters import Parameters
from .._reading.plant import Plant
from .._types import Array, Params
from .structure import require_double_precision, require_time_invariant
from .trim import Trim


class Regulator(ABC):
    """A regulator problem, for all values of its parameters.

    With integral action, the states of the problem are the plant's and then the integrators.
    """

    nominal: "Condition"
    scale: Array  # the size of deviations of the plant's states
    input_scale: Array  # and of the controlled inputs
    units: Array  # what a unit of the domain is, in each state of the problem
    box: Array  # (2, n): the extent of the domain about the trim, in those units
    limits: Array | None = None  # (2, m)
    linear = False  # whether the plant is known to be x' = A x + B u

    def __init__(
        self, plant: Plant, parameters: Parameters, equilibrium: Any, control_indices: Any
    ) -> None:
        self.plant, self.parameters = plant, parameters
        nstates = len(plant.states)
        self.rates = UserFunction(partial(plant.update, 0.0), nstates, "the plant's update")
        self.controlled = control_selection(control_indices, plant.inputs)
        self.controls = [plant.inputs[j] for j in self.controlled]
        self.picks = np.eye(len(plant.inputs))[:, self.controlled]
        self.states, self.integrated = plant.states, np.zeros((0, nstates))
        self.trim = Trim(equilibrium, plant, self.rates, parameters, self.controlled)

    @abstractmethod
    def at(self, params: Params, strict: bool = True) -> "Condition":
        """Return the problem at `params`; if `strict`, refuse values that make no sense."""

    @abstractmethod
    def linearise(self, condition: "Condition") -> LinearQuadratic:
        """Return the linear-quadratic problem at the trim."""

    def examine_plant(self, deviations: Array) -> Array:
        """Learn how the update function behaves; return it at some deviations from the trim."""
        params, x, u = self.parameters.nominal, self.trim.x, self.trim.u
        self.trim.residual(params, x, u)
        require_double_precision(self.plant, params, x, u)
        nudges = np.random.default_rng(1).uniform(-1, 1, (len(self.controls), deviations.shape[1]))
        states = x[:, None] + deviations
        inputs = u[:, None] + (self.picks * self.input_scale) @ nudges / 64
        rates = self.rates.probe(params, states, inputs)
        for k in np.flatnonzero(np.isfinite(rates).all(axis=0))[:2]:
            require_time_invariant(self.plant, params, states[:, k], inputs[:, k])
        return rates

    def jacobian(self, params: Params, x: Array, u: Array) -> Array:
        """Return [A B] of the plant, for the controlled inputs."""
        n, held = len(x), (u - self.picks @ u[self.controlled])[:, None]
        point = np.concatenate([x, u[self.controlled]])
        result, unsure = jacobian(
            lambda v: self.rates(params, v[:n], held + self.picks @ v[n:]),
            point,
            np.maximum(np.concatenate([self.scale, self.input_scale]), 1e-3 * np.abs(point)),
        )
        if unsure.any():
            row, column = np.argwhere(unsure)[0]
            raise ValueError(
                f"the update of {self.plant.states[row]} has no finite derivative with respect to "
                f"{[*self.plant.states, *self.controls][column]} at the trim "
                f"({self.trim.where(x, u)}): it jumps, or is NaN beside it. Smooth the model "
                "there (np.tanh for np.sign, say), or choose another trim"
            )
        return result

    def require_room(self, params: Params, u: Array) -> None:
        """Refuse a trim input that is not strictly inside the input limits."""
        if self.limits is None:
            return
        rows = zip(self.controls, u[self.controlled], *self.limits, strict=True)
        for name, value, low, high in rows:
            if not low < value < high:
                raise TrimError(
                    f"the trim needs {name}={value:.6g} at {self.parameters.describe(params)}, "
                    f"which is not strictly inside input_limits ({low:g}, {high:g}); "
                    "widen the limits or choose another trim"
                )


class Condition:
    """A problem at one set of parameters, with its trim `x`, `u`."""

    def __init__(self, problem: Regulator, params: Params, x: Array, u: Array) -> None:
        self.problem, self.params, self.x, self.u = problem, params, x, u

    @cached_property
    def local(self) -> LinearQuadratic:
        return self.problem.linearise(self)

    @cached_property
    def centre(self) -> Array:
        """The trim, with zeros for any integrators."""
        return np.concatenate([self.x, np.zeros(len(self.problem.integrated))])

    @property
    def description(self) -> str:
        return self.problem.parameters.describe(self.params)

    def integrator_update(self, states: Array) -> Array:
        """Return the update of the integrators, at one state of the problem or at many."""
        n = len(self.x)
        errors = self.problem.integrated @ (states[:n].T - self.x).T
        return errors + states[n:] if self.problem.plant.discrete else errors

    def running_cost(self, dx: Array, du: Array) -> Array:
        both = np.vstack([dx, du])
        return np.einsum("ik,ik->k", both, self.local.W @ both)

    def fingerprint(self, units: Array) -> list[Array]:
        """Return groups of comparable numbers that show any change in the problem."""
        scaled, problem = self.local.scaled(units, self.local.input_units()), self.problem
        held = np.abs(problem.trim.u)
        held[problem.controlled] = problem.input_scale
        trim = [self.x / problem.scale, self.u / np.where(held > 0, held, 1), np.ones(1)]
        if not problem.linear or self.x.any() or self.u.any():
            trim.append(problem.trim.residual(self.params, self.x, self.u) / problem.trim.row_scale)
        return [scaled.Z, scaled.W, np.concatenate(trim)]
