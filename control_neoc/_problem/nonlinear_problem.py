"""The problem behind `NonlinearNEOC`: any plant, with the running cost m(dx) + du'R du."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import control as ct
import numpy as np

from .._errors import Infeasible, assignments, warn
from .._model.input_shapes import Response
from .._model.matrices import MatrixFunction
from .._model.model import Model
from .._model.plant import read_system
from .._model.reading.arguments import row_count, state_columns, weight
from .._model.reading.parameters import Parameters, evaluated, mapping
from .._numerics.differences import jacobian
from .._numerics.linear_quadratic import LinearQuadratic
from .._numerics.sampling import quadratic_form
from .._types import Array, Params
from .domain import Domain, require_size
from .guard_design import GuardDesign
from .motion import traced_flow
from .regulator import OperatingPoint, RegulatorProblem, SharedArguments
from .servo.setpoints import nominal_values
from .servo.steps import other_trims, with_transients
from .weights import StateCost, with_states

_BEYOND = 1.5  # runs leave the box, so some probes lie this far out


class NonlinearProblem(RegulatorProblem):
    """A problem on a domain of initial states."""

    nominal: "NonlinearPoint"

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
        if steps and self.targets:
            self._take(self._read_domain(None, other_trims(self.targets, nominal)), given)
            self._take(with_transients(self.at(nominal), self.domain), given)
        else:
            self._take(self._read_domain(domain, initial_states), given)
        self._retrace()
        self.nominal = self.at(nominal)

    def _retrace(self) -> None:
        n, q = len(self.states), len(self.constraints.names)
        options = "a step", self.rates.names, True, self.models
        self.step = Model(partial(traced_flow, self, True), 2 * n + 1 + 3 * q, *options)
        self.stage = Model(partial(traced_flow, self, False), n + 1 + q, *options)

    def _take(self, domain: Domain, trim: OperatingPoint) -> None:
        """Size the states and the inputs by a domain, and examine the plant across it."""
        domain = domain.within(trim.room.states)
        dx = domain.scale[:, None] * domain.probes
        self.typical_cost = self.cost.typical(trim.params, dx, self._where)
        self.input_scale = np.sqrt((self.typical_cost or 1) / np.diag(self._effort))
        self._cover(domain)
        self._examine()

    def _cover(self, domain: Domain) -> None:
        self.domain, self.scale, self.probes = domain, domain.scale, domain.probes
        self.adopt_states(self.plant.states, domain.scale, domain.box)
        outer = np.sign(self.probes[:, :8]) if domain.samples is None else self.probes[:, :8]
        self.wide_probes = np.hstack([self.probes, _BEYOND * outer])

    def about(self, params: Params, sizes: dict[str, float]) -> "NonlinearProblem":
        other = super().about(params, sizes)
        other._cover(self.domain.within(other.nominal.room.states))
        return other

    @cached_property
    def guard_design(self) -> GuardDesign | None:
        return GuardDesign(self) if self.constraints.names or self.memory.rated else None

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
