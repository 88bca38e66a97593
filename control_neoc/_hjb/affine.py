"""The plant as x' = f(x) + g(x) u, with g found by differences in u."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._model.input_shapes import affine_steps
from .._problem.nonlinear_problem import NonlinearPoint
from .._problem.operating_point import OperatingPoint
from .._types import Array
from .equation.hamiltonian import Hamiltonian


class Gain(NamedTuple):
    """How g is found."""

    steps: Array  # in each controlled input, over which the plant is affine
    constant: bool = False  # g is taken at the trim


def affine_gain(condition: NonlinearPoint) -> Gain:
    """Return the steps that suit `condition`, or raise `NotAffine`."""
    response, magnitude = condition.probed
    return Gain(
        affine_steps(response, condition.input_reach, magnitude, condition.problem.controls)
    )


class Affine:
    """Gives f, g and m at scaled deviations z, for inputs v whose cost is v'v."""

    def __init__(self, condition: OperatingPoint, gain: Gain) -> None:
        assert isinstance(condition, NonlinearPoint)
        self.condition, self.gain, problem = condition, gain, condition.problem
        self._scale, self._trim = problem.scale[:, None], condition.x[:, None]
        self.probe_inputs = condition.u + np.vstack(
            [0 * condition.u, (problem.picks * gain.steps).T]
        )

    @cached_property
    def whitening(self) -> Array:
        """The matrix W in du = W v."""
        return np.linalg.inv(np.linalg.cholesky(self.condition.R)).T

    @cached_property
    def _at_trim(self) -> tuple[Array, Array]:
        return self._sample(0 * self._scale)

    @property
    def trim_gain(self) -> Array:
        """g at the trim, (m, n, 1)."""
        return self._at_trim[1]

    def _scaled_rates(self, dx: Array, inputs: Array) -> Array:
        """Return dz/dt, as (n, inputs, points), under each row of `inputs`."""
        condition, states = self.condition, self._trim + dx
        if len(inputs) > 1:
            states = np.concatenate([states] * len(inputs), axis=1)
        rates = condition.problem.rates(
            condition.params, states, inputs.T.repeat(dx.shape[1], axis=1)
        )
        rates /= self._scale
        return rates.reshape(len(dx), len(inputs), -1)

    def _sample(self, z: Array) -> tuple[Array, Array]:
        rates = self._scaled_rates(self._scale * z, self.probe_inputs)
        with np.errstate(all="ignore"):
            mixing = self.whitening.T / self.gain.steps
            return rates[:, 0], (mixing @ (rates[:, 1:] - rates[:, :1])).transpose(1, 0, 2)

    def dynamics(self, z: Array) -> tuple[Array, Array]:
        """Return f as (n, k), less any update at the trim, and g as (m, n, k) or (m, n, 1)."""
        if not self.gain.constant:
            drift, gain = self._sample(z)
            return drift - self._at_trim[0], gain
        drift = self._scaled_rates(self._scale * z, self.probe_inputs[:1])[:, 0]
        return drift - self._at_trim[0], self.trim_gain

    def state_cost(self, z: Array) -> Array:
        return self.condition.state_cost(self._scale * z)

    def hamiltonian(self, z: Array, saturated: bool = False) -> Hamiltonian:
        room, (drift, gain) = self.condition.room.inputs, self.dynamics(z)
        limits = np.abs(room) / np.diag(self.whitening) if saturated and room is not None else None
        return Hamiltonian(
            drift, np.broadcast_to(gain, (len(gain), *z.shape)), self.state_cost(z), limits
        )

    @cached_property
    def mixing(self) -> Array:
        """The matrix that turns the rates under `probe_inputs` into -R^-1 g' / 2."""
        steps = self.gain.steps
        differences = np.hstack([-np.ones((len(steps), 1)), np.eye(len(steps))])
        return -0.5 * np.linalg.solve(self.condition.R, differences / steps[:, None])

    def minimiser(self, dx: Array, gradient: Array) -> Array:
        """Return du = -R^-1 g' grad V / 2 at the columns of `dx`, given the gradient in z."""
        rates = self._scaled_rates(dx, self.probe_inputs)
        return self.mixing @ np.einsum("ijk,ik->jk", rates, gradient)
