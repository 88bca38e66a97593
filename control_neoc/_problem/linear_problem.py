"""The problem behind `lqr_sensitivity`."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import control as ct
import numpy as np

from .._model.matrices import LinearModel, MatrixFunction, Remembering, entry
from .._model.plant import read_system
from .._model.reading.arguments import matrix, require_positive_definite, row_count, weight
from .._model.reading.parameters import Parameters, evaluated, mapping
from .._numerics.linear_quadratic import LinearQuadratic
from .._runtime.links.timebase import Timebase
from .._types import Array, Params
from .regulator import OperatingPoint, RegulatorProblem, SharedArguments
from .servo.setpoints import nominal_values
from .weights import with_states


class LinearProblem(RegulatorProblem):
    """An LQR problem on a linear plant, or on the linearisation of a nonlinear one."""

    def __init__(
        self,
        sys: Any,
        weights: Mapping[str, Any],
        derivatives: Mapping[str, Any],
        *,
        params: Any,
        vary: Any,
        setting: SharedArguments,
    ) -> None:
        sys = with_states(sys, weights["Q"])
        given = {name: mapping(value, f"d{name}") for name, value in derivatives.items()}
        is_system = isinstance(sys, ct.InputOutputSystem)
        self.linear = isinstance(sys, ct.StateSpace) or not is_system
        own = read_system(sys, 1, 1).params if is_system else {}
        implied = {key: 0.0 for known in given.values() for key in known}
        parameters = Parameters(
            implied | own | nominal_values(setting.setpoints) | dict(mapping(params, "params")),
            vary,
        )
        nominal = parameters.nominal
        if self.linear:
            self.model = LinearModel(sys, nominal, given)
            plant = self.model.plant
        else:
            Q, R = (evaluated(name, weights[name], nominal) for name in "QR")
            nstates = None if isinstance(Q, Mapping) else row_count(Q, "Q")
            plant = read_system(sys, nstates, row_count(R, "R"))
        super().__init__(plant, parameters, setting, weights["Q"], weights["R"])
        weights = dict(weights) | dict(zip("QR", self.weights(self.states), strict=True))
        self.matrices = self._read_weights(weights, given)
        self._choose_scales()
        units = np.ones(len(self.states))
        self.adopt_states(self.states, units, np.outer([-1, 1], units))
        self.matrices |= self._read_dynamics(given)
        # Given derivatives hold at the nominal values, and before any sampling, delay or opponent.
        self._uses_given = self.sample_time is None and not (self.memory.size or self.opponent)
        self._at_origin = self.linear and setting.equilibrium is None and not self.targets
        self.nominal = self.at(nominal)

    def _retrace(self) -> None:
        self._at_origin = self._uses_given = False
        self.matrices = self.matrices | self._read_dynamics({"A": {}, "B": {}})

    def _read_weights(self, weights: Mapping[str, Any], given: Any) -> dict[str, MatrixFunction]:
        n, m = len(self.states), len(self.controls)
        sources = dict(weights) | ({"N": np.zeros((n, m))} if weights["N"] is None else {})
        readers = {
            "Q": partial(weight, size=n),
            "R": partial(weight, size=m),
            "N": partial(matrix, rows=n, columns=m),
        }
        nominal = self.parameters.nominal
        result = {k: MatrixFunction(k, sources[k], readers[k], nominal, given[k]) for k in "QRN"}
        self._require_priced(result["R"].value, nominal)
        return result

    def _require_priced(self, R: Array, params: Params) -> None:
        if self.plant.discrete:  # its next state prices an input too
            require_positive_definite(R, allow_singular=True)
        else:
            self.effort(R, params)

    def _choose_scales(self) -> None:
        """Guess sizes from the weights, as in Bryson's rule, there being no domain."""
        state_weights, input_weights = (np.diag(self.matrices[k].value) for k in "QR")
        moving = np.diag(self.moving_cost(self.parameters.nominal))
        input_weights = np.where(input_weights > 0, input_weights, moving)
        x, u = self.trim.x, self.trim.u[self.controlled]
        self.scale, self.input_scale = (
            np.maximum(np.abs(trim), np.where(weights > 0, weights, 1) ** -0.5)
            for trim, weights in ((x, state_weights[: len(x)]), (u, input_weights))
        )

    def _read_dynamics(self, given: Any) -> dict[str, MatrixFunction]:
        nominal, x, u = self.parameters.nominal, self.trim.x, self.trim.u
        if self.linear:
            A, B = self.model.A, self.model.B
            self._confirm_trim(np.hstack([A.value, B.value @ self.picks]))
            return {"A": A, "B": B}
        self.probes = np.random.default_rng(0).uniform(-1, 1, (len(x), 13)) * np.geomspace(
            0.5, 1e-4, 13
        )
        states = x[:, None] + self.scale[:, None] * self.probes
        self.examine_plant(nominal, states, self.nudged_inputs(u, 13, 1 / 64))
        self._confirm_trim(self.jacobian(nominal, x, u).slopes)
        shared, result = Remembering(self._linearisation), {}
        for position, (name, size) in enumerate({"A": len(x), "B": len(u)}.items()):
            read = partial(matrix, rows=len(x), columns=size)
            source = partial(entry, shared, position)
            result[name] = MatrixFunction(name, source, read, nominal, given[name])
            for key in result[name].implied:
                if result[name].given[key].any():
                    raise ValueError(
                        f"d{name}[{key!r}] is given, but the plant's {name} does not depend on "
                        f"{key!r}; read it from params in the update function, or pass matrices"
                    )
        return result

    def _confirm_trim(self, jacobian: Array) -> None:
        # Tiny weights make the guessed scales huge, which must not excuse a residual.
        x, u = self.trim.x, self.trim.u[self.controlled]
        scales = (
            np.minimum(scale, np.maximum(np.abs(trim), 1))
            for scale, trim in ((self.scale, x), (self.input_scale, u))
        )
        self.trim.confirm(jacobian, *scales)

    def _linearisation(self, params: Params) -> tuple[Array, Array]:
        Z = self.jacobian(params, *self.trim(params, strict=False)).slopes
        return Z[:, : len(Z)], Z[:, len(Z) :] @ self.picks.T

    def at(self, params: Params, strict: bool = True) -> OperatingPoint:
        if strict and not self.matrices["R"].constant:
            self._require_priced(self.matrices["R"](params), params)
        if self._at_origin:
            return OperatingPoint(self, params, self.trim.x, self.trim.u)
        return OperatingPoint(self, params, *self.trim(params, strict))

    def timebase(self, params: Params) -> Timebase:
        dt = self.model.dt(params) if self.linear else self.plant.dt
        if bool(dt) != self.plant.discrete:
            raise ValueError(
                f"at {self.parameters.describe(params)} the plant changes between continuous and "
                "discrete time; make a design for each"
            )
        return Timebase.read(dt, self.sample_time, params)

    def about(self, params: Params, sizes: dict[str, float]) -> "LinearProblem":
        other = super().about(params, sizes)
        other._uses_given = False
        return other

    def linearise(self, point: OperatingPoint) -> LinearQuadratic:
        local, n = self.zeros(), len(self.plant.states)
        self._fill(local, {name: part(point.params) for name, part in self.matrices.items()})
        local.A[n:, :n] = self.integrated
        if self.plant.discrete:
            local.A[n:, n:] = np.eye(len(self.integrated))
        return local

    def opponent_slopes(self, point: OperatingPoint) -> Array:
        if self.linear and self.opponent:
            return self.matrices["B"](point.params)[:, self.opponent.indices]
        return super().opponent_slopes(point)

    def zeros(self) -> LinearQuadratic:
        return LinearQuadratic.zeros(len(self.own), len(self.controls), self.plant.discrete)

    def knows_derivatives(self, name: str) -> bool:
        """Return whether the given derivatives say all that there is to say about `name`."""
        parts = self.matrices.values()
        named = any(name in part.given for part in parts)
        complete = all(name in part.given or not part.function for part in parts)
        return named and complete and self._uses_given

    def impose_given(self, name: str, slope: LinearQuadratic) -> None:
        """Overwrite the blocks of `slope` whose derivative by `name` the user gave."""
        known = {k: m.given[name] for k, m in self.matrices.items() if name in m.given}
        if self._uses_given:
            self._fill(slope, known)

    def _fill(self, local: LinearQuadratic, parts: Mapping[str, Array]) -> None:
        for name, part in parts.items():
            block = part[:, self.controlled] if name == "B" else part
            getattr(local, name)[: len(block), : block.shape[1]] = block
        local.W[len(local.Z) :, : len(local.Z)] = local.N.T
