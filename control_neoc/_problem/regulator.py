"""What linear and nonlinear problems share: a plant, its parameters and its trim."""

import copy
import math
from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._errors import warn
from .._numerics.differences import Jacobian, jacobian
from .._numerics.linear_quadratic import LinearQuadratic
from .._reading.arguments import control_selection, selection
from .._reading.batching import UserFunction
from .._reading.clock import require_time_invariant
from .._reading.parameters import Parameters
from .._reading.plant import Plant, require_double_precision
from .._types import Array, Params
from .inputs import Response, clip_levels, dead_bands
from .limits import Bounds, Limits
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

    nominal: "Condition"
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
        self.rates = UserFunction(update, n, "the plant's update", plant.batches)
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
    def at(self, params: Params, strict: bool = True) -> "Condition":
        """Return the problem at `params`; if `strict`, refuse values that make no sense."""

    @abstractmethod
    def linearise(self, condition: "Condition") -> LinearQuadratic:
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
            self.rates(params, states, inputs)
            require_time_invariant(self.plant, params, states, inputs)

    def nudged_inputs(self, u: Array, count: int, size: float) -> Array:
        """Return `count` inputs scattered about `u`."""
        nudges = np.random.default_rng(1).uniform(-size, size, (len(self.controls), count))
        return u[:, None] + (self.picks * self.input_scale) @ nudges

    def jacobian(self, params: Params, x: Array, u: Array) -> Jacobian:
        """Return [A B] of the plant, for the controlled inputs."""
        n, held = len(x), (u - self.picks @ u[self.controlled])[:, None]
        point = np.concatenate([x, u[self.controlled]])
        result = jacobian(
            lambda v: self.rates(params, v[:n], held + self.picks @ v[n:]),
            point,
            np.maximum(np.concatenate([self.scale, self.input_scale]), 1e-3 * np.abs(point)),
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

    def warn_of_kinks(self, condition: "Condition") -> None:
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


class Condition:
    """A problem at one set of parameters, with its trim `x`, `u`."""

    def __init__(self, problem: Regulator, params: Params, x: Array, u: Array) -> None:
        self.problem, self.params, self.x, self.u = problem, params, x, u

    @cached_property
    def timebase(self) -> Timebase:
        return self.problem.timebase(self.params)

    @cached_property
    def limits(self) -> Bounds:
        return self.problem.limits(self.params)

    @cached_property
    def room(self) -> Bounds:
        """The limits, as deviations from the trim."""
        trims = self.u[self.problem.controlled], self.x
        pairs = zip(self.limits, trims, strict=True)
        return Bounds(*(None if edges is None else edges - trim for edges, trim in pairs))

    @cached_property
    def authority(self) -> Array:
        """How far each controlled input can usefully move: to its limit, or to a clip."""
        problem, room = self.problem, self.room.inputs
        levels = np.outer([-np.inf, np.inf], np.ones(len(problem.controls)))
        if not problem.linear:
            dx = problem.scale[:, None] * problem.probes
            levels = clip_levels(
                self.response(dx), problem.input_scale, problem.trim.row_scale[:, None]
            )
        return (
            levels
            if room is None
            else np.array([np.maximum(levels[0], room[0]), np.minimum(levels[1], room[1])])
        )

    @cached_property
    def linearisation(self) -> LinearQuadratic:
        return self.problem.linearise(self)

    @cached_property
    def local(self) -> LinearQuadratic:
        """The linear-quadratic problem that the law solves near the trim."""
        return self.timebase.discretise(self.linearisation, len(self.x))

    @cached_property
    def centre(self) -> Array:
        """The trim, with zeros for any integrators."""
        return np.concatenate([self.x, np.zeros(len(self.problem.integrated))])

    @cached_property
    def drift(self) -> Array:
        """The update of the trim itself, which is zero except in steady motion."""
        return self.problem.trim.drift(self.params, self.x, self.u)

    @property
    def velocity(self) -> Array:
        """How far the trim advances in a unit of time."""
        return self.drift / (self.timebase.period if self.timebase.stepping_plant else 1)

    @property
    def description(self) -> str:
        return self.problem.parameters.describe(self.params)

    def deviation(self, states: Array) -> Array:
        """Return dx at one state of the problem or at many."""
        return self.problem.wrap((states.T - self.centre).T)

    def integrator_update(self, states: Array) -> Array:
        """Return the update of the integrators, at one state of the problem or at many."""
        n = len(self.x)
        errors = self.problem.integrated @ self.deviation(states)[:n]
        return self.timebase.accumulate(states[n:], errors)

    def response(self, dx: Array) -> Response:
        """Return how the plant answers its inputs at these deviations from the trim."""
        return partial(self._rates_under, self.x[:, None] + dx)

    def _rates_under(self, states: Array, du: Array) -> Array:
        inputs = (self.u + self.problem.picks @ du)[:, None].repeat(states.shape[1], axis=1)
        return self.problem.rates(self.params, states, inputs)

    @cached_property
    def dead_bands(self) -> Array:
        """How far each input must move before the plant, at its trim, answers."""
        problem, B = self.problem, self.linearisation.B[: len(self.x)]
        rows = problem.trim.row_scale[:, None]
        if problem.linear or (np.abs(B * problem.input_scale) > 1e-9 * rows).any(axis=0).all():
            return np.zeros(B.shape[1])
        return dead_bands(self.response(0 * rows), problem.input_scale, rows)

    def running_cost(self, dx: Array, du: Array) -> Array:
        both = np.vstack([dx, du])
        return np.einsum("ik,ik->k", both, self.linearisation.W @ both)

    def fingerprint(self, units: Array) -> list[Array]:
        """Return groups of comparable numbers that show any change in the problem."""
        scaled, problem = self.local.scaled(units, self.local.input_units()), self.problem
        held = np.abs(problem.trim.u)
        held[problem.controlled] = problem.input_scale
        trim = [self.x / problem.scale, self.u / np.where(held > 0, held, 1), np.ones(1)]
        if not problem.linear or self.x.any() or self.u.any():
            trim.append(problem.trim.residual(self.params, self.x, self.u) / problem.trim.row_scale)
        for edges, scale in zip(self.limits, (problem.input_scale, problem.scale), strict=True):
            if edges is not None:
                trim.append(np.nan_to_num(edges / scale, posinf=0, neginf=0).ravel())
        return [scaled.Z, scaled.W, np.concatenate(trim)]

    @property
    def imbalance(self) -> float:
        """How far the trim is from being one, relative to the terms in the update."""
        trim = self.problem.trim
        if self.problem.linear and not (self.x.any() or self.u.any()):
            return 0.0
        return float(trim.imbalance(trim.residual(self.params, self.x, self.u)).max())
