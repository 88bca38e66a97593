"""The plant as x' = f(x) + g(x) u, with g found by differences in u."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._model.input_shapes import affine_steps
from ..._numerics.arrays import unbounded
from ..._problem.nonlinear_problem import NonlinearPoint
from ..._problem.regulator import OperatingPoint
from ..._types import Array
from .equation.hamiltonian import Hamiltonian


class InputGain(NamedTuple):
    """How g is found."""

    steps: Array  # in each player's inputs, over which the plant is affine
    constant: bool = False  # g is taken at the trim


def affine_gain(point: NonlinearPoint) -> InputGain:
    """Return the steps that suit `point`, or raise `NotAffine`."""
    (response, magnitude), problem = point.probed, point.problem
    names = [problem.plant.inputs[j] for j in problem.players]
    return InputGain(affine_steps(response, point.input_reach, magnitude, names))


class Affine:
    """Gives f, g and m at scaled deviations z, for inputs v whose cost is v'v.

    In a game the inputs end with the opponent's, whose squares count as negative.
    """

    def __init__(self, point: OperatingPoint, gain: InputGain) -> None:
        assert isinstance(point, NonlinearPoint)
        self.point, self.gain, problem = point, gain, point.problem
        self._scale, self._trim = problem.scale[:, None], point.x[:, None]
        moves = np.eye(len(point.u))[problem.players] * gain.steps[:, None]
        self.probe_inputs = point.u + np.vstack([0 * point.u, moves])
        self.controls = slice(len(problem.controls))
        self.signs = np.full((len(moves), 1), -1.0)
        self.signs[self.controls] = 1

    @cached_property
    def _weight(self) -> Array:
        """R, and then gamma**2 for any opponent."""
        if not (opponent := self.point.problem.opponent):
            return self.point.R
        price = self.point.gamma**2 * np.eye(len(opponent.indices))
        return scipy.linalg.block_diag(self.point.R, price)

    @cached_property
    def room(self) -> Array | None:
        """The limits of du, if there are any. An opponent has none."""
        if (own := self.point.room.inputs) is None:
            return None
        room = unbounded(len(self.signs))
        room[:, self.controls] = own
        return room

    @cached_property
    def whitening(self) -> Array:
        """The matrix W in du = W v."""
        return np.linalg.inv(np.linalg.cholesky(self._weight)).T

    @cached_property
    def _at_trim(self) -> tuple[Array, Array]:
        return self._sample(0 * self._scale)

    @property
    def trim_gain(self) -> Array:
        """g at the trim, (m, n, 1)."""
        return self._at_trim[1]

    def _scaled_rates(self, dx: Array, inputs: Array) -> Array:
        """Return dz/dt, as (n, inputs, points), under each row of `inputs`."""
        point, states = self.point, self._trim + dx
        if len(inputs) > 1:
            states = np.concatenate([states] * len(inputs), axis=1)
        rates = point.problem.rates(point.params, states, inputs.T.repeat(dx.shape[1], axis=1))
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
        return self.point.state_cost(self._scale * z)

    def hamiltonian(self, z: Array, saturated: bool = False) -> Hamiltonian:
        room, (drift, gain) = self.room, self.dynamics(z)
        limits = np.abs(room) / np.diag(self.whitening) if saturated and room is not None else None
        gain = np.broadcast_to(gain, (len(gain), *z.shape))
        return Hamiltonian(drift, gain, self.state_cost(z), limits, self.signs)

    @cached_property
    def mixing(self) -> Array:
        """The matrix that turns the rates under `probe_inputs` into -R^-1 g' / 2."""
        steps = self.gain.steps
        differences = np.hstack([-np.ones((len(steps), 1)), np.eye(len(steps))])
        return -0.5 * self.signs * np.linalg.solve(self._weight, differences / steps[:, None])

    def best_inputs(self, dx: Array, gradient: Array) -> Array:
        """Return du = -R^-1 g' grad V / 2 at the columns of `dx`, given the gradient in z."""
        rates = self._scaled_rates(dx, self.probe_inputs)
        return self.mixing @ np.einsum("ijk,ik->jk", rates, gradient)
