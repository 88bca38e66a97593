"""The problem behind `NonlinearNEOC`: any plant, with the running cost m(dx) + du'R du."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import control as ct
import numpy as np
import scipy.linalg

from .._errors import Infeasible, assignments, warn
from .._model.input_shapes import Response
from .._model.matrices import MatrixFunction
from .._model.model import Model
from .._model.plant import read_system
from .._model.reading.arguments import row_count, state_columns, weight
from .._model.reading.parameters import Parameters, evaluated, mapping
from .._numerics.arrays import unbounded
from .._numerics.differences import jacobian
from .._numerics.linear_quadratic import LinearQuadratic
from .._numerics.riccati import solve_riccati
from .._numerics.sampling import cube_points, quadratic_form
from .._runtime.links.guard import GuardLimits
from .._types import Array, Params
from .domain import Domain, require_size
from .motion import traced_flow
from .named_weights import with_states
from .operating_point import OperatingPoint
from .regulator import RegulatorProblem, SharedArguments
from .servo.setpoints import nominal_values
from .state_cost import StateCost

_FAR_INPUT = 20  # times its typical size: the reach of an input without limits
_STEPS = 40  # between set points, that stand for a domain
_TRANSIENT = 0.7  # the share of its limits that the motion of such a step uses
_BEYOND = 1.5  # runs leave the box, so some probes lie this far out


class NonlinearProblem(RegulatorProblem):
    """A problem on a domain of initial states."""

    nominal: "NonlinearPoint"
    is_node = False  # whether its law is one of those that a schedule blends

    def __init__(
        self,
        sys: Any,
        Q: Any,
        R: Any,
        *,
        domain: Any,
        initial_states: Any,
        params: Any,
        vary: Any,
        setting: SharedArguments,
    ) -> None:
        sys = with_states(sys, Q)
        own = read_system(sys, 1, 1).params
        parameters = Parameters(
            own | nominal_values(setting.setpoints) | dict(mapping(params, "params")), vary
        )
        nominal = parameters.nominal
        sized = (domain, "domain") if initial_states is None else (initial_states, "initial_states")
        sized = sized if callable(Q) or np.isscalar(Q) or isinstance(Q, Mapping) else (Q, "Q")
        nstates = sys.nstates or (1 if sized[0] is None else row_count(*sized))
        steps = setting.setpoints is not None and domain is None and initial_states is None
        require_size(nstates, domain, () if steps else initial_states)
        plant = read_system(sys, nstates, row_count(evaluated("R", R, nominal), "R"))
        super().__init__(plant, parameters, setting, Q, R)
        Q, R = self.weights(plant.states)
        self.covers_steps = steps  # whether the domain is that of steps between set points
        self.linear = isinstance(sys, ct.StateSpace)
        self.cost = StateCost(Q, nstates, parameters)
        self.quadratic_cost = self.cost.function is None
        self.R = MatrixFunction("R", R, partial(weight, size=len(self.controls)), nominal, {})
        self._effort = self.effort(self.R.value, nominal)
        given = OperatingPoint(self, nominal, self.trim.x, self.trim.u)
        self._require_room(given)
        self.input_scale = np.ones(len(self.controls))  # until the domain shows a typical cost
        if steps:
            initial_states = self._other_trims()
        self._adopt(self._read_domain(domain, initial_states).within(given.room.states))
        self._examine()
        self._adopt(self.domain)
        if steps:
            self._adopt(self._with_transients().within(given.room.states))
            self._examine()
            self._adopt(self.domain)
        self._retrace()
        self.nominal = self.at(nominal)

    def _retrace(self) -> None:
        n, q = len(self.states), len(self.constraints.names)
        options = "a step", self.rates.names, True, self.models
        self.step = Model(partial(traced_flow, self, True), 2 * n + 1 + 3 * q, *options)
        self.stage = Model(partial(traced_flow, self, False), n + 1 + q, *options)

    def _other_trims(self) -> Array:
        """Return the trims of set points from across their ranges."""
        assert self.targets
        ranges, nominal = self.targets.setpoints.ranges, self.parameters.nominal
        low, high = np.transpose(list(ranges.values()))
        values = low + (high - low) * cube_points(len(ranges), _STEPS, 0, _STEPS // 4).T
        found = (
            self.targets.solved(nominal | dict(zip(ranges, row, strict=True)))
            for row in values.tolist()
        )
        return np.transpose([target.x for target in found if target.size[0] < 1e-8])

    def _with_transients(self) -> Domain:
        """Add to the steps the motion that they cause under LQR, slowed to keep the limits."""
        point, samples, n = self.at(self.parameters.nominal), self.domain.samples, len(self.scale)
        assert samples is not None
        steps = self.scale[:, None] * samples
        if not (riccati := solve_riccati(point.local)):
            return self.domain
        loop, poles = point.local.A - point.local.B @ riccati.K, riccati.lyapunov.poles
        if not point.timebase.discrete:
            loop = scipy.linalg.expm(loop / (10 * np.abs(poles.real).min()))
        else:
            loop = np.linalg.matrix_power(loop, max(int(0.1 / (1 - np.abs(poles).max())), 1))
        run = np.array(
            [np.linalg.matrix_power(loop, k) @ self.padded(steps) for k in range(_STEPS // 2)]
        )
        du, room = -riccati.K @ run, point.authority[:, None, :, None]
        usage = (du / room).max(axis=(0, 1, 2))
        if self.constraints.names:
            for dx, move in zip(run[:, :n], du, strict=True):
                x, u = point.x[:, None] + 1e-4 * dx, point.u[:, None] + 1e-4 * self.picks @ move
                slopes = 1e4 * point.usage(self.constraints.quantities(point.params, x, u))
                usage = np.maximum(usage, slopes.max(axis=0))
        order = np.arange(steps.shape[1])
        transients = (
            run[order % (len(run) - 1) + 1, :n, order].T * _TRANSIENT / np.maximum(usage, 1)
        )
        halfway, on_states = 0.5 * steps[:, ::-1], self.constraints.on_states
        for _ in range(_STEPS if on_states.any() else 0):  # a circle has no slope at its centre
            x, u = point.x[:, None] + halfway + transients, point.u[:, None] + 0 * order
            usage = point.usage(self.constraints.quantities(point.params, x, u))[on_states]
            transients *= np.where(usage.max(axis=0) > _TRANSIENT, _TRANSIENT, 1)
        return Domain.from_states(np.hstack([steps, halfway + transients]), self.scale)

    def _adopt(self, domain: Domain) -> None:
        self.domain, self.scale, self.probes = domain, domain.scale, domain.probes
        self.adopt_states(self.plant.states, domain.scale, domain.box)
        outer = np.sign(self.probes[:, :8]) if domain.samples is None else self.probes[:, :8]
        self.wide_probes = np.hstack([self.probes, _BEYOND * outer])

    def about(self, params: Params, sizes: dict[str, float]) -> "NonlinearProblem":
        other = super().about(params, sizes)
        other._adopt(self.domain.within(other.nominal.room.states))
        return other

    def _read_domain(self, domain: Any, initial_states: Any) -> Domain:
        x, limits = self.trim.x, self.constraints.nominal.states
        if initial_states is None:
            return Domain.from_box(domain, self.states, x)
        states = state_columns(initial_states, self.states)
        if limits is not None and (states.T.clip(*limits) != states.T).any(axis=1).all():
            raise Infeasible(
                "every one of initial_states is outside state_limits, so no start is feasible"
            )
        dx = self.wrap(states - x[:, None])
        # As in Bryson's rule, a state is typically as large as costs what the starts do.
        params, typical = self.parameters.nominal, np.maximum(np.abs(x), np.abs(dx).max())
        if self.cost.matrix and (mean := self.cost.at(params)(dx).mean()) > 0:
            weights = np.diag(self.cost.matrix.value)
            typical = np.where(
                weights > 0, np.sqrt(mean / np.where(weights > 0, weights, 1)), typical
            )
        return Domain.from_states(dx, typical)

    @property
    def models(self) -> list[Model]:
        return [*super().models, *filter(None, [self.cost.function])]

    def confirm(self, point: OperatingPoint, states: Array, inputs: Array) -> bool:
        cost, dx = self.cost.function, point.deviation(states)[: len(point.x)]
        return super().confirm(point, states, inputs) & (not cost or cost.confirm(point.params, dx))

    def _where(self, dx: Array) -> str:
        return assignments(self.plant.states, self.trim.x + dx)

    def _examine(self) -> None:
        params, x, u = self.parameters.nominal, self.trim.x, self.trim.u
        dx = self.scale[:, None] * self.probes
        self.typical_cost = self.cost.typical(params, dx, self._where)
        self.input_scale = np.sqrt((self.typical_cost or 1) / np.diag(self._effort))
        self.examine_plant(params, x[:, None] + dx, self.nudged_inputs(u, dx.shape[1], 1 / 64))
        self.require_defined(self.probes)
        wide = np.hstack([dx, 4 * dx])
        self.constraints.classify(params, x[:, None] + wide, self.nudged_inputs(u, len(wide.T), 1))
        self.trim.confirm(self.jacobian(params, x, u).slopes, self.scale, self.input_scale)
        limits = self.constraints.nominal.states
        if limits is not None:
            limited = np.isfinite(limits).any(axis=0)
            moving = self.trim.drift(params, x, u) != 0
            for i in np.flatnonzero(limited & moving):
                raise ValueError(
                    f"the trim keeps moving in {self.states[i]}, so it would pass its state_limits"
                )

    def require_defined(self, z: Array) -> None:
        """Refuse a plant that fails at points of the domain."""
        params, dx = self.parameters.nominal, self.scale[:, None] * z[: len(self.scale)]
        states, u = self.trim.x[:, None] + dx, self.trim.u
        rates = self.rates(params, states, np.tile(u[:, None], z.shape[1]))
        for k in np.flatnonzero(~np.isfinite(rates).all(axis=0))[:1]:
            self.rates.require(params, states[:, k], u, where=partial(self._where, dx[:, k]))

    def _require_room(self, point: OperatingPoint, yielding: bool = False) -> None:
        u = point.u[self.controlled]
        resting = point.resting if self.constraints.names else np.zeros(0)
        limits = self.constraints.fixed(point.limits) if yielding else point.limits
        self.constraints.require_room(limits, u, resting, lambda: point.description)

    def running_cost(self, params: Params) -> Callable[[Array, Array], Array]:
        weights = self.R(params), self.moving_cost(params)
        return partial(_running_cost, self.cost.at(params), *weights, len(self.own))

    def at(self, params: Params, strict: bool = True, yielding: bool = False) -> "NonlinearPoint":
        """If `yielding`, the limits that follow the parameters may exclude the trim."""
        point = NonlinearPoint(self, params, *self.trim(params, strict))
        if strict:
            self._require_room(point, yielding)
            if self.R.function:
                self.effort(point.R, params)
        return point

    def linearise(self, point: OperatingPoint) -> LinearQuadratic:
        params = point.params
        local = LinearQuadratic.zeros(len(self.own), len(self.controls), self.plant.discrete)
        local.Z[:] = self.jacobian(params, point.x, point.u).slopes
        local.Q[:], local.R[:] = self.cost.quadratic_part(params, self.scale), self.R(params)
        return local

    def warn_of_kinks(self, point: OperatingPoint) -> None:
        super().warn_of_kinks(point)
        if self.cost.function:
            cost = partial(self.cost.function, point.params)
            for i in np.flatnonzero(jacobian(cost, 0 * self.scale, self.scale).kinked)[:1]:
                warn(
                    f"the state cost has a kink in {self.states[i]} at the trim, so no smooth law "
                    "is optimal near it; use a cost that is quadratic there"
                )


def _running_cost(
    state_cost: Callable[[Array], Array], R: Array, moving: Array, n: int, dx: Array, du: Array
) -> Array:
    cost = state_cost(dx[:n]) + quadratic_form(R, du)
    return cost + quadratic_form(moving, du - dx[n : n + len(du)]) if moving.any() else cost


class NonlinearPoint(OperatingPoint):
    problem: NonlinearProblem

    @cached_property
    def R(self) -> Array:
        return self.problem.R(self.params)

    @cached_property
    def state_cost(self) -> Callable[[Array], Array]:
        return self.problem.cost.at(self.params)

    def running_cost(self, dx: Array, du: Array) -> Array:
        return _running_cost(
            self.state_cost, self.R, self.problem.moving_cost(self.params), len(self.x), dx, du
        )

    def guarded(self, inputs: Array | None) -> GuardLimits:
        """Return what a guard needs here, for a law with these limits on its inputs."""
        problem, free = self.problem, unbounded(len(self.R))
        inputs, steps = (free if edges is None else edges for edges in (inputs, self.steps))
        reach = np.minimum(_FAR_INPUT * problem.input_scale, (inputs[1] - inputs[0]) / 2)
        R = problem.effort(self.R, self.params)
        metric = np.sqrt((np.diag(R) * reach**2).sum()) * np.linalg.inv(np.linalg.cholesky(R)).T
        trim = self.u[problem.controlled]
        return GuardLimits(inputs, steps, self.limits.quantities, self.resting, trim, metric)

    @cached_property
    def input_reach(self) -> Array:
        """A sizeable move of each player's inputs, which keeps well inside their limits."""
        scale, room = self.problem.input_scale, self.room.inputs
        if room is not None:
            scale = np.minimum(scale, np.abs(room).min(axis=0) / 4)
        return np.append(scale, self.problem.opponent_scale)

    @cached_property
    def probed(self) -> tuple[Response, Array]:
        """How the plant answers its inputs at the probes, and the size of the terms there."""
        problem = self.problem
        response = self.response(problem.scale[:, None] * problem.probes, problem.players)
        trim = np.abs(np.concatenate([self.x, self.u[problem.controlled]]))
        sizes = np.abs(response(0 * self.input_reach))
        sizes[~np.isfinite(sizes)] = 0  # an undefined term adds no rounding
        rows = sizes.mean(axis=1) + problem.trim.row_scale + np.abs(self.plain.Z) @ trim
        return response, sizes + rows[:, None]

    def fingerprint(self, units: Array) -> list[Array]:
        problem = self.problem
        dx = np.tile(problem.scale[:, None] * problem.wide_probes, 2)
        sizes = np.repeat([0, 1], dx.shape[1] // 2)
        inputs = self.u[:, None] + sizes * problem.nudged_inputs(0 * self.u, len(sizes), 1)
        if problem.opponent:
            inputs += np.outer(problem.opponent.picks @ problem.opponent_scale, sizes)
        rates = problem.rates(self.params, self.x[:, None] + dx, inputs) / problem.scale[:, None]
        parts: tuple[Array, ...] = *np.split(rates, 2, axis=1), self.state_cost(dx)
        if len(problem.constraints.names) > len(problem.constraints.limited):
            watched = problem.constraints.quantities(self.params, self.x[:, None] + dx, inputs)
            parts = *parts, watched * np.abs(problem.nominal.nearness).max(axis=0)
        # Wide probes may lie where the plant is undefined. One that becomes so shows as a change.
        return super().fingerprint(units) + [
            np.nan_to_num(part, posinf=0, neginf=0) for part in parts
        ]
