"""What linear and nonlinear problems share, for all parameters and at one set of them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeVar

import control as ct
import numpy as np
import scipy.linalg

from .._errors import warn
from .._model.clock import require_time_invariant
from .._model.input_shapes import Response, clip_levels, dead_bands
from .._model.model import Model
from .._model.plant import Plant, require_double_precision
from .._model.reading.arguments import (
    control_selection,
    matrix,
    require_positive_definite,
    selection,
    weight,
    whole_number,
)
from .._model.reading.parameters import Parameters, evaluated
from .._numerics.arrays import unbounded
from .._numerics.differences import Jacobian, beside, jacobian
from .._numerics.linear_quadratic import LinearQuadratic
from .._runtime.links.filter import wrapped
from .._runtime.links.memory import MOST_REMEMBERED, Memory
from .._runtime.links.timebase import Timebase
from .._types import Array, Params
from .constraints import Bounds, Constraints, GivenLimits
from .opponent import Opponent
from .servo.disturbances import rank
from .servo.setpoints import HOLD, Holding, SetPoints
from .servo.targets import Targets
from .trim import TOLERANCE, Trim
from .weights import as_matrix, is_named, takes_state

_IDLE = 1e-3  # of the weight on its moves: what brings a spare input back, if nothing else does

ProblemT = TypeVar("ProblemT", bound="RegulatorProblem")


class OperatingPoint:
    """A problem at one set of parameters, with its trim `x`, `u`."""

    def __init__(self, problem: "RegulatorProblem", params: Params, x: Array, u: Array) -> None:
        self.problem, self.params, self.x, self.u = problem, params, x, u

    @cached_property
    def timebase(self) -> Timebase:
        return self.problem.timebase(self.params)

    @cached_property
    def limits(self) -> Bounds:
        return self.problem.constraints(self.params)

    @cached_property
    def room(self) -> Bounds:
        """The limits, as deviations from the trim."""
        trims = self.u[self.problem.controlled], self.x, 0, self.resting
        pairs = zip(self.limits, trims, strict=True)
        return Bounds._make(None if edges is None else edges - trim for edges, trim in pairs)

    @cached_property
    def resting(self) -> Array:
        """The limited quantities at the trim."""
        x, u = self.x[:, None], self.u[:, None]
        return self.problem.constraints.quantities(self.params, x, u)[:, 0]

    @property
    def excluded(self) -> bool:
        """Whether the trim is beyond a limit."""
        rooms = (edges for edges in (self.room.inputs, self.room.quantities) if edges is not None)
        return any((low > 0).any() or (high < 0).any() for low, high in rooms)

    @cached_property
    def nearness(self) -> Array:
        """One over the room of each quantity, (2, q, 1)."""
        return 1 / self.room.quantities[:, :, None]

    def usage(self, quantities: Array) -> Array:
        """Return the share of its room that each quantity, (..., q, k), has used."""
        moved = quantities - self.resting[:, None]
        return np.maximum(self.nearness[0] * moved, self.nearness[1] * moved)

    @cached_property
    def plant_poles(self) -> Array:
        return np.linalg.eigvals(self.linearisation.A[: len(self.x), : len(self.x)])

    @cached_property
    def steps(self) -> Array | None:
        """How far each input may move from one sample to the next."""
        return None if self.limits.rates is None else self.limits.rates * self.timebase.period

    @cached_property
    def held(self) -> Array:
        """The plant's inputs at the trim, with zeros for the controlled ones."""
        return self.u - self.problem.picks @ self.u[self.problem.controlled]

    @cached_property
    def authority(self) -> Array:
        """How far each controlled input can usefully move: to its limit, or to a clip."""
        problem, room = self.problem, self.room.inputs
        levels = unbounded(len(problem.controls))
        if not problem.linear:
            dx = problem.scale[:, None] * problem.probes
            levels = clip_levels(
                self.response(dx), problem.input_scale, problem.trim.row_scale[:, None]
            )
        if room is None:
            return levels
        return np.array([np.maximum(levels[0], room[0]), np.minimum(levels[1], room[1])])

    @cached_property
    def plain(self) -> LinearQuadratic:
        """The linearisation in the user's own states."""
        return self.problem.linearise(self)

    @cached_property
    def R(self) -> Array:
        return self.plain.R

    @cached_property
    def linearisation(self) -> LinearQuadratic:
        return self.problem.memory.extended(self.plain, self.problem.moving_cost(self.params))

    @cached_property
    def local(self) -> LinearQuadratic:
        """The linear-quadratic problem that the law solves near the trim."""
        return self.in_steps(self.linearisation)

    @cached_property
    def gamma(self) -> float:
        assert self.problem.opponent
        return self.problem.opponent.gamma(self.params)

    @cached_property
    def saddle(self) -> LinearQuadratic:
        """As `local`. In a game, its inputs end with the opponent's, whose weight is negative."""
        return self.game_at(self.gamma) if self.problem.opponent else self.local

    @cached_property
    def _opponent_slopes(self) -> Array:
        return self.problem.opponent_slopes(self)

    def game_at(self, gamma: float) -> LinearQuadratic:
        own, slopes = self.linearisation, self._opponent_slopes
        Z = np.hstack([own.Z, np.pad(slopes, ((0, len(own.Z) - len(slopes)), (0, 0)))])
        W = scipy.linalg.block_diag(own.W, -(gamma**2) * np.eye(slopes.shape[1]))
        return self.in_steps(LinearQuadratic(Z, W, own.discrete))

    def in_steps(self, linearisation: LinearQuadratic) -> LinearQuadratic:
        return self.problem.memory.shifting(self.timebase.discretise(linearisation, len(self.x)))

    @cached_property
    def centre(self) -> Array:
        """The trim, then zeros for any integrators, and its inputs for any that are remembered."""
        problem = self.problem
        remembered = [self.u[problem.controlled]] * problem.memory.depth
        return np.concatenate([self.x, np.zeros(len(problem.integrated)), *remembered])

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

    def states_at(self, z: Array) -> Array:
        """Return the states at scaled deviations, by columns."""
        return self.centre[:, None] + self.problem.units[:, None] * z

    def inputs_at(self, v: Array) -> Array:
        """Return all of the plant's inputs, at scaled deviations of the controlled ones."""
        return self.u[:, None] + (self.problem.picks * self.problem.input_scale) @ v

    def deviation(self, states: Array) -> Array:
        """Return dx at one state of the problem or at many."""
        return self.problem.wrap((states.T - self.centre).T)

    def integrator_update(self, states: Array) -> Array:
        """Return the update of the integrators, at one state of the problem or at many."""
        n = len(self.x)
        errors = self.problem.integrated @ self.deviation(states)[:n]
        return self.timebase.accumulate(states[n : len(self.problem.own)], errors)

    def response(self, dx: Array, moved: Array | None = None) -> Response:
        """Return how the plant answers the `moved` inputs, or the controlled ones, at these dx."""
        picks = self.problem.picks if moved is None else np.eye(len(self.u))[:, moved]
        return partial(self._rates_under, self.x[:, None] + dx, picks)

    def _rates_under(self, states: Array, picks: Array, du: Array) -> Array:
        inputs = (self.u + picks @ du)[:, None].repeat(states.shape[1], axis=1)
        return self.problem.rates(self.params, states, inputs)

    @cached_property
    def dead_bands(self) -> Array:
        """How far each input must move before the plant, at its trim, answers."""
        problem, B = self.problem, self.plain.B[: len(self.x)]
        rows = problem.trim.row_scale[:, None]
        if problem.linear or (np.abs(B * problem.input_scale) > 1e-9 * rows).any(axis=0).all():
            return np.zeros(B.shape[1])
        return dead_bands(self.response(0 * rows), problem.input_scale, rows)

    def running_cost(self, dx: Array, du: Array) -> Array:
        both = np.vstack([dx, du])
        return np.einsum("ik,ik->k", both, self.linearisation.W @ both)

    def fingerprint(self, units: Array) -> list[Array]:
        """Return groups of comparable numbers that show any change in the problem."""
        scaled, problem = self.saddle.scaled(units, self.saddle.input_units()), self.problem
        held = np.abs(problem.trim.u)
        held[problem.controlled] = problem.input_scale
        trim = [self.x / problem.scale, self.u / np.where(held > 0, held, 1), np.ones(1)]
        if not problem.linear or self.x.any() or self.u.any():
            trim.append(problem.trim.residual(self.params, self.x, self.u) / problem.trim.row_scale)
        else:
            trim.append(np.zeros(len(self.x)))
        rooms = np.abs(problem.nominal.room.quantities).min(axis=0)
        kinds = (self.limits.inputs, problem.input_scale), (self.steps, problem.input_scale)
        for edges, scale in (*kinds, (self.limits.quantities, rooms)):
            if edges is not None:
                trim.append((np.where(np.isfinite(edges), edges, 0) / scale).ravel())
        return [scaled.Z, scaled.W, np.concatenate(trim)]

    @property
    def is_trim(self) -> bool:
        """Whether the plant rests here, be it within the limits or not."""
        return self.imbalance <= TOLERANCE

    @property
    def imbalance(self) -> float:
        """How far the trim is from being one, relative to the terms in the update."""
        trim = self.problem.trim
        if self.problem.linear and not (self.x.any() or self.u.any()):
            return 0.0
        return float(trim.imbalance(trim.residual(self.params, self.x, self.u)).max())


class SharedArguments(NamedTuple):
    """The user's arguments that mean the same for every kind of design."""

    equilibrium: Any = None
    control_indices: Any = None
    sample_time: Any = None
    angles: Any = None
    input_delay: Any = 0
    limits: GivenLimits = GivenLimits()
    setpoints: Any = None
    input_move_weight: Any = None
    disturbance_indices: Any = None
    gamma: Any = None
    priority: Any = None
    integral_action: Any = None


class RegulatorProblem(ABC):
    """A regulator problem, for all values of its parameters. Once built, it does not change.

    With integral action, the states of the problem are the plant's and then the integrators.
    With a delay or limits on rates, they end with the remembered inputs.
    """

    nominal: OperatingPoint
    scale: Array  # the size of deviations of the plant's states
    input_scale: Array  # and of the controlled inputs
    units: Array  # what a unit of the domain is, in each state of the problem
    box: Array  # (2, n): the extent of the domain about the trim, in those units
    probes: Array  # (n, k): scaled deviations at which the plant is examined
    linear = False  # whether the plant is known to be x' = A x + B u
    quadratic_cost = True
    own: list[str]  # the states that the user knows: the plant's, then any integrators
    step: Model | None = None  # both are `traced_flow`, for work that repays a trace
    stage: Model | None = None
    targets: Targets | None = None  # with set points, what finds the trim
    opponent: Opponent | None = None  # in a game
    typical_cost = 1.0  # the running cost at a typical start

    def __init__(
        self, plant: Plant, parameters: Parameters, setting: SharedArguments, Q: Any, R: Any
    ) -> None:
        self.plant, self.parameters, nominal = plant, parameters, parameters.nominal
        n, update = len(plant.states), partial(plant.update, 0.0)
        self.rates = Model(update, n, "the plant's update", parameters.varied, plant.batches)
        self.controlled = control_selection(setting.control_indices, plant.inputs)
        self.players = self.controlled  # then the opponent's inputs, in a game
        if setting.disturbance_indices is not None or setting.gamma is not None:
            self.opponent = Opponent(setting.disturbance_indices, setting.gamma, plant.inputs)
            self.opponent.gamma(nominal)
            self.controlled = self.opponent.controlled(setting.control_indices, plant.inputs)
            self.players = np.append(self.controlled, self.opponent.indices)
        self.controls = [plant.inputs[j] for j in self.controlled]
        self.picks = np.eye(len(plant.inputs))[:, self.controlled]
        self.states, self.integrated = plant.states, np.zeros((0, n))
        if setting.integral_action is not None:
            self.integrated = matrix(setting.integral_action, "integral_action", None, n)
            self.states = plant.states + [f"integral[{i}]" for i in range(len(self.integrated))]
        self.sample_time = setting.sample_time
        Timebase.read(plant.dt, self.sample_time, nominal)
        none = setting.angles is None or np.size(setting.angles) == 0
        self.angles = (
            np.zeros(0, int) if none else selection(setting.angles, "angles", plant.states)
        )
        self.trim = Trim(setting.equilibrium, plant, self.rates, parameters, self.controlled)
        self.constraints = Constraints(
            setting.limits, plant, self.controlled, parameters, self.trim
        )
        self.memory = self._read_memory(setting)
        if self.memory.size:
            self.refuse_in_game("input_delay, input_rate_limits or input_move_weight")
        self.measured: dict[int, str] = {}  # the inputs that follow a parameter of their own name
        self._asked, self._given_weights = Holding(setting.setpoints, setting.priority), (Q, R)
        self._as_posed = plant, (self.trim.x, self.trim.u), parameters.varied
        if setting.setpoints is not None:
            self._follow()
        elif setting.priority is not None:
            raise ValueError("priority names set points, so it needs setpoints=")

    def weights(self, states: list[str]) -> tuple[Any, Any]:
        """Return Q over these states, and R, each as a matrix or as the user's function."""
        (Q, R), nominal, m = self._given_weights, self.parameters.nominal, len(self.controls)
        if is_named(Q, nominal):
            Q = as_matrix(Q, self.plant, states, self.controlled, nominal, self.trim.x, self.trim.u)
        if self.move_weight.any() and not (callable(R) or takes_state(Q)):
            given = weight(R, "R", m)
            if rank(weight(evaluated("Q", Q, nominal), "Q", len(states))) + rank(given) < m:
                R = given + _IDLE * self.moving_cost(nominal)
        return Q, R

    def effort(self, R: Array, params: Params) -> Array:
        """Return a definite weight on the inputs: R, if need be with that on their moves."""
        given = self._given_weights[1]
        if self.move_weight.any() and rank(
            R if callable(given) else weight(given, "R", len(R))
        ) < len(R):
            require_positive_definite(R, allow_singular=True)
            R = R + self.moving_cost(params)
        require_positive_definite(R)
        return R

    def refuse_in_game(self, what: str) -> None:
        if self.opponent:
            raise ct.ControlArgument(
                f"a game cannot have {what}; leave that out, or disturbance_indices and gamma"
            )

    def _follow(self) -> None:
        """Make the set points and the disturbances parameters, which the trim follows."""
        self.refuse_in_game("setpoints or offset_free")
        (plant, guess, varied), parameters = self._as_posed, self.parameters
        setpoints = SetPoints(self._asked, plant, parameters.nominal, *guess, self.controlled)
        own = [each.name for each in setpoints.disturbances]
        earlier = (
            [each.name for each in self.targets.setpoints.disturbances] if self.targets else []
        )
        for name in set(own) & set(parameters.nominal) - set(earlier):
            raise ValueError(
                f"the parameter {name!r} has the name that the design gives to a disturbance of "
                "its own; rename it"
            )
        for name in earlier:
            del parameters.nominal[name]
        parameters.nominal |= dict.fromkeys(own, 0.0)
        self._measure(self.unmeasured, guess[1])
        added = [*setpoints.ranges, *self.measured.values(), *own]
        parameters.restrict(list(dict.fromkeys([*varied, *added])))
        self.plant = plant = setpoints.plant
        update, name = partial(plant.update, 0.0), self.rates.name
        self.rates = Model(update, len(plant.states), name, parameters.varied, plant.batches)
        self.constraints = self.constraints.following(parameters.varied, plant)
        start = tuple(np.split(setpoints.start, [len(plant.states)]))
        self.trim = Trim(start, plant, self.rates, parameters, self.controlled)
        models = setpoints, self.rates, self.constraints
        self.targets = Targets(*models, parameters.nominal, guess, self._sizing(), self.measured)
        parameters.sizes = {name: float(np.ptp(ends)) for name, ends in self.targets.ranges.items()}
        self.trim = Trim(self.targets.equilibrium, plant, self.rates, parameters, self.controlled)

    def _sizing(self) -> tuple[Array, Array]:
        """Return the weight on each of the plant's states, where there is one, and the inputs'."""
        nominal, n = self.parameters.nominal, len(self.plant.states)
        states = self.states[: n + len(self.integrated)]
        Q, R = self.weights(states)
        R = self.effort(weight(evaluated("R", R, nominal), "R", len(self.controls)), nominal)
        if takes_state(Q):
            return np.zeros(n), R
        return np.diag(weight(evaluated("Q", Q, nominal), "Q", len(states)))[:n].clip(0), R

    @property
    def unmeasured(self) -> list[str]:
        """The inputs that are not controlled, and may yet become signals."""
        idle = (name for j, name in enumerate(self.plant.inputs) if j not in self.players)
        return [name for name in idle if name not in self.parameters.nominal]

    def _measure(self, names: Sequence[str], u: Array) -> None:
        self.measured = self.measured | {self.plant.inputs.index(name): name for name in names}
        self.parameters.nominal |= {name: float(u[j]) for j, name in self.measured.items()}

    def _read_memory(self, setting: SharedArguments) -> Memory:
        delay, m = setting.input_delay, len(self.controls)
        if isinstance(delay, Real) and not isinstance(delay, Integral):
            if not float(delay).is_integer():
                raise ValueError(
                    f"input_delay is a whole number of samples, not {delay}; round it, or choose "
                    "a sample time that divides the delay"
                )
            delay = int(float(delay))
        delay = whole_number(0 if delay is None else delay, "input_delay", 0)
        limited = setting.limits.input_rate_limits is not None
        weighted = setting.input_move_weight is not None
        rated = limited or weighted
        if (delay or rated) and not (self.plant.discrete or self.sample_time):
            cause = "input_rate_limits need" if limited else "input_move_weight needs"
            if delay:
                cause = "input_delay needs"
            raise ValueError(
                f"{cause} a discrete-time plant or a sample_time, and this plant is continuous"
            )
        if delay * m > MOST_REMEMBERED:
            raise ValueError(
                f"input_delay={delay} is past the size limit of {MOST_REMEMBERED // m} samples for "
                f"{m} controlled inputs; sample more slowly"
            )
        self.move_weight = weight(
            setting.input_move_weight if weighted else 0, "input_move_weight", m
        )
        if np.linalg.eigvalsh(self.move_weight)[0] < -1e-12 * np.abs(self.move_weight).max():
            raise ValueError("input_move_weight must be positive semidefinite")
        return Memory(m, delay, rated)

    def moving_cost(self, params: Params) -> Array:
        """Return the weight on an input's move, as a running cost that adds up once a sample."""
        if self.sample_time is None or not self.move_weight.any():
            return self.move_weight
        period = self.sample_time(params) if callable(self.sample_time) else self.sample_time
        return self.move_weight / period

    def adopt_states(self, own: list[str], units: Array, box: Array) -> None:
        """Make the problem's states the user's `own`, and then the remembered inputs."""
        self.own, self.states = own, own + self.memory.names(self.controls)
        self.units = np.append(units, np.tile(self.input_scale, self.memory.depth))
        self.box = self.padded(box.T).T

    def padded(self, z: Array) -> Array:
        """Extend deviations of the user's states, by columns, with a memory at the trim."""
        return np.pad(z, ((0, self.memory.size), (0, 0))) if self.memory.size else z

    def applied(self, states: Array, inputs: Array) -> Array:
        """Return the inputs that reach the plant, when these are given."""
        if not self.memory.delay:
            return inputs
        controls = inputs[self.controlled]
        return inputs + self.picks @ (self.memory.applied(states, controls) - controls)

    def watched(self, params: Params, states: Array, inputs: Array) -> Array:
        """Return the limited quantities. Those of the inputs alone take them as they are given."""
        constraints, x = self.constraints, states[: len(self.plant.states)]
        values = constraints.quantities(params, x, self.applied(states, inputs))
        if self.memory.delay and not (mixed := constraints.on_states).all():
            values[~mixed] = constraints.quantities(params, x, inputs)[~mixed]
        return values

    def running_cost(self, params: Params) -> Callable[[Array, Array], Array]:
        """Return (dx, du) -> the cost, where that can be had without a trim, as a trace needs."""
        raise NotImplementedError

    @abstractmethod
    def at(self, params: Params, strict: bool = True) -> OperatingPoint:
        """Return the problem at `params`; if `strict`, refuse values that make no sense."""

    @abstractmethod
    def linearise(self, point: OperatingPoint) -> LinearQuadratic:
        """Return the linear-quadratic problem at the trim, in the plant's own time."""

    def timebase(self, params: Params) -> Timebase:
        return Timebase.read(self.plant.dt, self.sample_time, params)

    @cached_property
    def guard_design(self) -> Any:
        """The `GuardDesign` of a problem whose laws have a guard; else None."""
        return None

    def _variant(self: ProblemT) -> ProblemT:
        other = copy.copy(self)
        vars(other).pop("guard_design", None)  # that belongs to this problem's own trim
        return other

    def afresh(self: ProblemT) -> ProblemT:
        """Return the same problem, without what has been worked out from its traces."""
        other = self._variant()
        other.nominal = other.at(self.parameters.nominal)
        return other

    def about(self: ProblemT, params: Params, sizes: dict[str, float]) -> ProblemT:
        """Return the same problem, as if posed at `params` with those in `sizes` to vary."""
        other = self._variant()
        if self.targets:
            sizes = {name: self.parameters.sizes[name] for name in self.targets.ranges} | sizes
        other.parameters = self.parameters.about(params, sizes)
        other.trim = self.trim.about(other.parameters)
        other.nominal = other.at(params)
        return other

    def _copy(self: ProblemT) -> ProblemT:
        other = self._variant()
        other.parameters = self.parameters.about(
            dict(self.nominal.params), dict.fromkeys(self.parameters.varied, 0.0)
        )
        other.parameters.explicit = False
        return other

    def measuring(self: ProblemT, names: Sequence[str]) -> ProblemT:
        """Return the same problem, with a parameter for each of these inputs."""
        other = self._copy()
        other._measure(names, self.trim.u)
        other.parameters.restrict([*self.parameters.varied, *names])
        other.trim = self.trim.measuring(other.parameters, other.measured)
        other._retrace()
        other.nominal = other.at(other.parameters.nominal)
        return other

    def holding(self: ProblemT, disturbances: Sequence[str] = ()) -> ProblemT:
        """Return the same problem, whose trim holds the outputs against these disturbances too."""
        other = self._copy()
        if not self.targets:
            other._as_posed = self.plant, (self.trim.x, self.trim.u), self.parameters.varied
        setpoints = self._asked.setpoints or HOLD
        other._asked = self._asked._replace(setpoints=setpoints, disturbances=disturbances)
        other._follow()
        slopes = other.jacobian(other.parameters.nominal, other.trim.x, other.trim.u).slopes
        other.trim.confirm(slopes, self.scale, self.input_scale)
        other._retrace()
        other.nominal = other.at(other.parameters.nominal)
        return other

    @abstractmethod
    def _retrace(self) -> None:
        """Make again whatever is built on the plant and its trim."""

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
        return [self.rates, self.constraints.quantities]

    @property
    def traced(self) -> list[bool]:
        return [not (model.pointwise or model.differenced) for model in self.models]

    @property
    def pointwise(self) -> str:
        """Why some function needs a call for every point; empty if none does."""
        return next(filter(None, (model.pointwise for model in self.models)), "")

    def confirm(self, point: OperatingPoint, states: Array, inputs: Array) -> bool:
        """Return whether every trace in use agrees with its function at these points."""
        arguments = point.params, states[: len(point.x)], self.applied(states, inputs)
        return self.rates.confirm(*arguments) & self.constraints.quantities.confirm(*arguments)

    def confirm_slopes(self, point: OperatingPoint, states: Array, inputs: Array) -> bool:
        """As `confirm`, for the kernels and slopes from which optimal runs are found."""
        x, u = states[: len(point.x)], self.applied(states, inputs)
        steps = 1e-6 * np.append(self.scale, np.maximum(self.picks @ self.input_scale, 1e-3))
        models = self.rates, self.constraints.quantities
        agreed = [model.confirm_slopes(point.params, steps, x, u) for model in models]
        return all(agreed)

    def nudged_inputs(self, u: Array, count: int, size: float) -> Array:
        """Return `count` inputs scattered about `u`."""
        nudges = np.random.default_rng(1).uniform(-size, size, (len(self.controls), count))
        return u[:, None] + (self.picks * self.input_scale) @ nudges

    def jacobian(self, params: Params, x: Array, u: Array) -> Jacobian:
        """Return [A B] of the plant, for the controlled inputs."""
        n, held = len(x), (u - self.picks @ u[self.controlled])[:, None]
        both = np.concatenate([x, u[self.controlled]])
        scale = np.maximum(np.concatenate([self.scale, self.input_scale]), 1e-3 * np.abs(both))
        near = beside(both, scale)
        self.rates.confirm(params, near[:n], held + self.picks @ near[n:])
        result = jacobian(
            lambda v: self.rates(params, v[:n], held + self.picks @ v[n:]), both, scale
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

    @property
    def opponent_scale(self) -> Array:
        """The size of each of the opponent's inputs that costs it a typical running cost."""
        if not self.opponent:
            return np.zeros(0)
        size = np.sqrt(self.typical_cost or 1) / self.opponent.gamma(self.parameters.nominal)
        return np.full(len(self.opponent.indices), size)

    def opponent_slopes(self, point: OperatingPoint) -> Array:
        """Return the plant's B for the opponent's inputs."""
        assert self.opponent
        x, u, picks = point.x[:, None], point.u[:, None], self.opponent.picks
        scale = self.opponent_scale
        found = jacobian(
            lambda w: self.rates(point.params, x + 0 * w[0], u + picks @ w), 0 * scale, scale
        )
        for j in np.flatnonzero(found.missing.any(axis=0)):
            raise ValueError(
                f"the update has no finite derivative with respect to {self.opponent.names[j]} at "
                f"the trim ({self.trim.where(point.x, point.u)}); smooth the model there"
            )
        return found.slopes

    def warn_of_kinks(self, point: OperatingPoint) -> None:
        """Say so if the linearisation at this trim is only a mean of two sides."""
        if self.linear:
            return
        kinked = self.jacobian(point.params, point.x, point.u).kinked
        names = [*self.plant.states, *self.controls]
        for row, column in np.argwhere(kinked)[:1]:
            warn(
                f"the update of {names[row]} has a kink in {names[column]} at the trim "
                f"({self.trim.where(point.x, point.u)}), so it has no derivative there, "
                "and the design uses the mean slope of the two sides. Move the trim off the "
                "breakpoint, or smooth the model"
            )
