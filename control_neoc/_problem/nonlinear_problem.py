"""The problem behind `NonlinearNEOC`: x' = f(x) + g(x) u, with a cost m(dx) + du'R du."""

from functools import cached_property, partial
from typing import Any

import control as ct
import numpy as np

from .._errors import assignments
from .._numerics.differences import quadratic_part
from .._numerics.linear_quadratic import LinearQuadratic
from .._reading.arguments import intervals, require_positive_definite, row_count, weight
from .._reading.batching import UserFunction
from .._reading.matrices import MatrixFunction
from .._reading.parameters import Parameters, evaluated, mapping
from .._reading.plant import read_system
from .._types import Array, Params
from .regulator import Condition, Regulator
from .structure import affine_steps, stays_affine

_PROBES = 23  # a prime, so that a batch is unlikely to match the size of anything in the plant
_HUGE = 2.0**70
_INSIDE = 1 - 1e-9  # keeps points off edges on which the plant may be singular


class NonlinearProblem(Regulator):
    """A control-affine problem on a box. Scaled deviations z = dx / scale lie in `box`."""

    nominal: "NonlinearCondition"

    def __init__(
        self,
        sys: Any,
        Q: Any,
        R: Any,
        *,
        domain: Any,
        params: Any,
        vary: Any,
        equilibrium: Any,
        control_indices: Any,
        input_limits: Any,
    ) -> None:
        own = read_system(sys, 1, 1).params
        parameters = Parameters(own | dict(mapping(params, "params")), vary)
        nominal = parameters.nominal
        sized = (domain, "domain") if callable(Q) or np.isscalar(Q) else (Q, "Q")
        nstates = row_count(*sized)
        plant = read_system(sys, nstates, row_count(evaluated("R", R, nominal), "R"))
        if plant.discrete:
            raise ct.ControlArgument(
                f"NonlinearNEOC needs a continuous-time plant, and this one is discrete-time "
                f"(dt={plant.dt}); design on the continuous model, or use lqr_sensitivity"
            )
        super().__init__(plant, parameters, equilibrium, control_indices)
        self.linear = isinstance(sys, ct.StateSpace)
        self._read_domain(domain)
        self.R = MatrixFunction("R", R, partial(weight, size=len(self.controls)), nominal, {})
        require_positive_definite(self.R.value)
        if input_limits is not None:
            self.limits = intervals(input_limits, "input_limits", self.controls, True)
        self.require_room(nominal, self.trim.u)
        self._read_state_cost(Q)
        self._examine()
        self.nominal = self.at(nominal)

    def _read_domain(self, domain: Any) -> None:
        edges = intervals(domain, "domain", self.states)
        offsets = edges - self.trim.x
        self.scale = self.units = np.abs(offsets).max(axis=0)
        low, high = offsets / self.scale
        for i in np.flatnonzero((low > 1e-6) | (high < -1e-6)):
            raise ValueError(
                f"domain must contain the trim, but {self.states[i]}={self.trim.x[i]:.6g} is "
                f"outside ({edges[0, i]:g}, {edges[1, i]:g}); give the domain in the plant's own "
                "coordinates, or pass equilibrium="
            )
        self.box = _INSIDE * np.array([np.minimum(low, 0), np.maximum(high, 0)])
        shares = np.random.default_rng(0).uniform(size=(len(low), _PROBES))
        self.probes = self.in_box(shares)

    def in_box(self, shares: Array) -> Array:
        """Map points of the unit cube to the box."""
        low, high = self.box[:, :, None]
        return low + (high - low) * shares

    def _read_state_cost(self, Q: Any) -> None:
        params, dx = self.parameters.nominal, self.scale[:, None] * self.probes
        self.Q = None if callable(Q) else weight(Q, "Q", len(dx))
        if self.Q is None:
            self.cost = UserFunction(Q, 1, "the state cost Q(dx, params)")
            at_trim = self.cost.require(params, 0 * self.scale, where=lambda: "dx=0")[0]
            costs = self.cost.probe(params, dx)[0]
            self._require_finite(self.cost, params, dx, dx + self.trim.x[:, None], costs[None])
            if abs(at_trim) > 1e-9 * np.abs(costs).mean():
                raise ValueError(
                    f"the state cost Q(dx, params) must be 0 at dx=0, but is {at_trim:.6g}; "
                    "dx is the deviation from the trim"
                )
        else:
            costs = np.einsum("ik,ik->k", dx, self.Q @ dx)
        if costs.min() < -0.05 * np.abs(costs).mean():
            where = assignments(self.states, self.trim.x + dx[:, costs.argmin()])
            raise ValueError(
                f"the state cost is negative ({costs.min():.4g}) at {where}; "
                "Q must be positive semidefinite"
            )
        self.typical_cost = float(np.abs(costs).mean())
        self.input_scale = np.sqrt((self.typical_cost or 1) / np.diag(self.R.value))

    def _examine(self) -> None:
        params, x, u = self.parameters.nominal, self.trim.x, self.trim.u
        reach = self.input_scale
        if self.limits is not None:
            reach = np.minimum(reach, np.abs(self.limits - u[self.controlled]).min(axis=0) / 4)
        self.examine_plant(self.scale[:, None] * self.probes)
        self.require_defined(self.probes)
        Z = self.jacobian(params, x, u)
        self.trim.confirm(Z, self.scale, self.input_scale)
        states = x[:, None] + self.scale[:, None] * self.probes

        def response(du: Array) -> Array:
            return self.rates(params, states, np.tile(u + self.picks @ du, (_PROBES, 1)).T)

        offsets = np.abs(Z) @ np.abs(np.concatenate([x, u[self.controlled]]))
        sizes = np.abs(response(0 * reach))
        magnitude = sizes + (sizes.mean(axis=1) + self.trim.row_scale + offsets)[:, None]
        self.input_steps = affine_steps(response, reach, magnitude, self.controls)
        self.affine_throughout = self.limits is None and stays_affine(
            response, self.input_steps, _HUGE * self.input_scale, magnitude
        )

    def require_defined(self, z: Array) -> None:
        """Refuse a plant that fails at points of the box."""
        params, states = self.parameters.nominal, self.trim.x[:, None] + self.scale[:, None] * z
        inputs = np.tile(self.trim.u, (z.shape[1], 1)).T
        rates = self.rates(params, states, inputs)
        self._require_finite(self.rates, params, states, states, rates, self.trim.u)

    def _require_finite(
        self,
        function: UserFunction,
        params: Params,
        points: Array,
        states: Array,
        results: Array,
        *rest: Array,
    ) -> None:
        for k in np.flatnonzero(~np.isfinite(results).all(axis=0))[:1]:
            where = partial(assignments, self.states, states[:, k])
            function.require(params, points[:, k], *rest, where=where)

    def at(self, params: Params, strict: bool = True) -> "NonlinearCondition":
        x, u = self.trim(params, strict)
        if strict:
            self.require_room(params, u)
            if self.R.function:
                require_positive_definite(self.R(params))
        return NonlinearCondition(self, params, x, u)

    def state_cost(self, params: Params, dx: Array) -> Array:
        if self.Q is None:
            return self.cost(params, dx)[0]
        return np.einsum("ik,ik->k", dx, self.Q @ dx)

    def linearise(self, condition: Condition) -> LinearQuadratic:
        params = condition.params
        local = LinearQuadratic.zeros(len(self.states), len(self.controls))
        local.Z[:] = self.jacobian(params, condition.x, condition.u)
        local.R[:] = self.R(params)
        cost = partial(self.state_cost, params)
        local.Q[:] = quadratic_part(cost, self.scale) if self.Q is None else self.Q
        return local


class NonlinearCondition(Condition):
    """Gives f, g and m at scaled deviations z, for inputs v whose cost is v'v."""

    problem: NonlinearProblem

    @cached_property
    def R(self) -> Array:
        return self.problem.R(self.params)

    @cached_property
    def whitening(self) -> Array:
        """The matrix W in du = W v."""
        return np.linalg.inv(np.linalg.cholesky(self.R)).T

    @cached_property
    def room(self) -> Array | None:
        """The input limits, as deviations from the trim."""
        limits = self.problem.limits
        return None if limits is None else limits - self.u[self.problem.controlled]

    @cached_property
    def probe_inputs(self) -> Array:
        """The trim input, then one step in each controlled input, by rows."""
        return np.vstack([self.u, self.u + (self.problem.picks * self.problem.input_steps).T])

    @cached_property
    def _at_trim(self) -> tuple[Array, Array]:
        return self._sample(np.zeros((len(self.x), 1)), len(self.probe_inputs))

    @property
    def trim_gain(self) -> Array:
        """g at the trim, (m, n, 1)."""
        return self._at_trim[1]

    def _scaled_rates(self, dx: Array, inputs: Array) -> Array:
        """Return dz/dt, as (n, inputs, points), under each row of `inputs`."""
        states = np.concatenate([self.x[:, None] + dx] * len(inputs), axis=1)
        rates = self.problem.rates(self.params, states, inputs.T.repeat(dx.shape[1], axis=1))
        return (rates / self.problem.scale[:, None]).reshape(len(dx), len(inputs), -1)

    def _sample(self, z: Array, count: int) -> tuple[Array, Array]:
        problem = self.problem
        rates = self._scaled_rates(problem.scale[:, None] * z, self.probe_inputs[:count])
        if count == 1:
            return rates[:, 0], rates[:0]
        with np.errstate(all="ignore"):
            mixing = self.whitening.T / problem.input_steps
            return rates[:, 0], (mixing @ (rates[:, 1:] - rates[:, :1])).transpose(1, 0, 2)

    def dynamics(self, z: Array, constant_gain: bool = False) -> tuple[Array, Array]:
        """Return f as (n, k), less any residual at the trim, and g as (m, n, k)."""
        drift, gain = self._sample(z, 1 if constant_gain else len(self.probe_inputs))
        if constant_gain:
            gain = np.broadcast_to(self.trim_gain, (len(self.R), *z.shape))
        return drift - self._at_trim[0], gain

    @cached_property
    def gain_probes(self) -> tuple[Array, Array]:
        """Inputs, by rows, and the matrix that turns the rates under them into -R^-1 g' / 2."""
        problem, count = self.problem, len(self.R)
        # f vanishes beside a huge input, which saves a call.
        if problem.affine_throughout and not problem.parameters.fixed_changes(self.params):
            steps = _HUGE * problem.input_scale
            inputs, differences = self.u + (problem.picks * steps).T, np.eye(count)
        else:
            steps, inputs = problem.input_steps, self.probe_inputs
            differences = np.hstack([-np.ones((count, 1)), np.eye(count)])
        return inputs, -0.5 * np.linalg.solve(self.R, differences / steps[:, None])

    def minimiser(self, dx: Array, gradient: Array) -> Array:
        """Return du = -R^-1 g' grad V / 2 at the columns of `dx`, given the gradient in z."""
        inputs, mixing = self.gain_probes
        rates = self._scaled_rates(dx, inputs)
        return mixing @ np.einsum("ijk,ik->jk", rates, gradient)

    def state_cost(self, z: Array) -> Array:
        return self.problem.state_cost(self.params, self.problem.scale[:, None] * z)

    def running_cost(self, dx: Array, du: Array) -> Array:
        return self.problem.state_cost(self.params, dx) + np.einsum("jk,jk->k", du, self.R @ du)

    def fingerprint(self, units: Array) -> list[Array]:
        z = self.problem.probes
        drift, gain = self.dynamics(z)
        parts = [np.nan_to_num(part) for part in (drift, gain, self.state_cost(z))]
        return super().fingerprint(units) + parts
