"""What linear and nonlinear problems share: a plant, its parameters and its trim."""

import copy
import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._errors import warn
from .._model.clock import require_time_invariant
from .._model.model import Model
from .._model.plant import Plant, require_double_precision
from .._numerics.differences import Jacobian, beside, jacobian
from .._numerics.linear_quadratic import LinearQuadratic
from .._reading.arguments import control_selection, selection
from .._reading.parameters import Parameters
from .._types import Array, Params
from .condition import Condition
from .limits import Limits
from .timebase import Timebase
from .trim import Trim

ProblemT = TypeVar("ProblemT", bound="Regulator")


def wrapped(angles: Array) -> Array:
    """Return the same angles in [-pi, pi)."""
    return angles - math.tau * np.floor(angles / math.tau + 0.5)


class Setting(NamedTuple):
    """The user's arguments that mean the same for every kind of design."""

    equilibrium: Any = None
    control_indices: Any = None
    sample_time: Any = None
    angles: Any = None
    input_limits: Any = None
    state_limits: Any = None


class Regulator(ABC):
    """A regulator problem, for all values of its parameters.

    With integral action, the states of the problem are the plant's and then the integrators.
    """

    nominal: Condition
    scale: Array  # the size of deviations of the plant's states
    input_scale: Array  # and of the controlled inputs
    units: Array  # what a unit of the domain is, in each state of the problem
    box: Array  # (2, n): the extent of the domain about the trim, in those units
    probes: Array  # (n, k): scaled deviations at which the plant is examined
    linear = False  # whether the plant is known to be x' = A x + B u
    quadratic_cost = True
    typical_cost = 1.0  # the running cost at a typical start

    def __init__(self, plant: Plant, parameters: Parameters, setting: Setting) -> None:
        self.plant, self.parameters, nominal = plant, parameters, parameters.nominal
        n, update = len(plant.states), partial(plant.update, 0.0)
        self.rates = Model(update, n, "the plant's update", parameters.varied, plant.batches)
        self.controlled = control_selection(setting.control_indices, plant.inputs)
        self.controls = [plant.inputs[j] for j in self.controlled]
        self.picks = np.eye(len(plant.inputs))[:, self.controlled]
        self.states, self.integrated = plant.states, np.zeros((0, n))
        self.sample_time = setting.sample_time
        Timebase.read(plant.dt, self.sample_time, nominal)
        none = setting.angles is None or np.size(setting.angles) == 0
        self.angles = (
            np.zeros(0, int) if none else selection(setting.angles, "angles", plant.states)
        )
        self.limits = Limits(
            setting.input_limits, setting.state_limits, self.controls, plant, nominal
        )
        self.trim = Trim(setting.equilibrium, plant, self.rates, parameters, self.controlled)

    @abstractmethod
    def at(self, params: Params, strict: bool = True) -> Condition:
        """Return the problem at `params`; if `strict`, refuse values that make no sense."""

    @abstractmethod
    def linearise(self, condition: Condition) -> LinearQuadratic:
        """Return the linear-quadratic problem at the trim, in the plant's own time."""

    def timebase(self, params: Params) -> Timebase:
        return Timebase.read(self.plant.dt, self.sample_time, params)

    def about(self: ProblemT, params: Params, sizes: dict[str, float]) -> ProblemT:
        """Return the same problem, as if posed at `params` with those in `sizes` to vary."""
        other = copy.copy(self)
        other.parameters = self.parameters.about(params, sizes)
        other.trim = self.trim.about(other.parameters)
        other.nominal = other.at(params)
        return other

    def wrap(self, dx: Array) -> Array:
        """Take whole turns out of the angles among some deviations, (n, ...)."""
        if not len(self.angles):
            return dx
        dx = dx.copy()
        dx[self.angles] = wrapped(dx[self.angles])
        return dx

    def fold(self, z: Array) -> Array:
        """As `wrap`, for scaled deviations."""
        return (self.wrap((z.T * self.units).T).T / self.units).T if len(self.angles) else z

    def examine_plant(self, params: Params, states: Array, inputs: Array) -> None:
        """Refuse a plant that, at these points, is too coarse or depends on time."""
        if not self.linear:
            self.trim.residual(params, self.trim.x, self.trim.u)
            require_double_precision(self.plant, params, self.trim.x, self.trim.u)
            self.rates.confirm(params, states, inputs)
            require_time_invariant(self.plant, params, states, inputs)

    @property
    def models(self) -> list[Model]:
        """The user's functions of the state."""
        return [self.rates]

    @property
    def traced(self) -> list[bool]:
        return [not model.pointwise for model in self.models]

    @property
    def pointwise(self) -> str:
        """Why some function needs a call for every point; empty if none does."""
        return next(filter(None, (model.pointwise for model in self.models)), "")

    def confirm(self, condition: Condition, states: Array, inputs: Array) -> bool:
        """Return whether every trace in use agrees with its function at these points."""
        return self.rates.confirm(condition.params, states[: len(condition.x)], inputs)

    def nudged_inputs(self, u: Array, count: int, size: float) -> Array:
        """Return `count` inputs scattered about `u`."""
        nudges = np.random.default_rng(1).uniform(-size, size, (len(self.controls), count))
        return u[:, None] + (self.picks * self.input_scale) @ nudges

    def jacobian(self, params: Params, x: Array, u: Array) -> Jacobian:
        """Return [A B] of the plant, for the controlled inputs."""
        n, held = len(x), (u - self.picks @ u[self.controlled])[:, None]
        point = np.concatenate([x, u[self.controlled]])
        scale = np.maximum(np.concatenate([self.scale, self.input_scale]), 1e-3 * np.abs(point))
        near = beside(point, scale)
        self.rates.confirm(params, near[:n], held + self.picks @ near[n:])
        result = jacobian(
            lambda v: self.rates(params, v[:n], held + self.picks @ v[n:]), point, scale
        )
        for row, column in np.argwhere(result.missing)[:1]:
            remedy = "Smooth the model there (np.tanh for np.sign, say), or choose another trim"
            if column >= n:
                remedy = (
                    "If it is a switch or a gear, hold it at its trim value by leaving it out of "
                    "control_indices; otherwise choose another trim"
                )
            raise ValueError(
                f"the update of {self.plant.states[row]} has no finite derivative with respect to "
                f"{[*self.plant.states, *self.controls][column]} at the trim "
                f"({self.trim.where(x, u)}): it jumps, or is NaN beside it. {remedy}"
            )
        return result

    def warn_of_kinks(self, condition: Condition) -> None:
        """Say so if the linearisation at this trim is only a mean of two sides."""
        if self.linear:
            return
        kinked = self.jacobian(condition.params, condition.x, condition.u).kinked
        names = [*self.plant.states, *self.controls]
        for row, column in np.argwhere(kinked)[:1]:
            warn(
                f"the update of {names[row]} has a kink in {names[column]} at the trim "
                f"({self.trim.where(condition.x, condition.u)}), so it has no derivative there, "
                "and the design uses the mean slope of the two sides. Move the trim off the "
                "breakpoint, or smooth the model"
            )
