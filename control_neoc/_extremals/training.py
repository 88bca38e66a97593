"""Learning a basis: a network fitted to samples of the optimal law.

The optimiser is SOAP (Vyas and others, 2024): Adam, in the eigenvectors of the gradient's
second moments on each side of a layer.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._numerics.network import Layer, Network, unit, unit_slope
from .._types import Array
from .plans import Plan
from .samples import Samples

_BATCH, _DRAWN = 384, 50  # points in a step, and steps' worth of them drawn at a time
_PROBE = 0.02  # the network's slope at the trim is a central difference over this, while it learns
_MOMENTUM, _MEMORY = 0.95, 0.99
_REFRESH = 40  # steps between updates of the eigenvectors
_REWEIGH = 1000  # steps between looks at the errors of all points
_WARM_UP = 60  # steps
_VALUE_WEIGHT = 1e-2  # the value only informs, so it must not take the basis from the law


class _Batch(NamedTuple):
    a: Array  # the network's inputs
    faded: Array  # the same, as the linear terms see them
    mix: Array  # of the sets of outputs
    wanted: Array
    sides: Array
    weights: Array


def _batches(tables: Sequence[Array], rows: Array) -> Iterator[_Batch]:
    parts = (table[rows].reshape(-1, _BATCH, table.shape[1]) for table in tables)
    return map(_Batch._make, zip(*parts, strict=True))


class _Preconditioned:
    """One layer's weights, with its biases as the last column, and the optimiser's state."""

    def __init__(self, weights: Array) -> None:
        self.weights = weights.astype(np.float32)
        self._mean, self._square = np.zeros((2, *weights.shape), np.float32)
        self._moments = [np.zeros((size, size), np.float32) for size in weights.shape]
        self._axes = [np.eye(size, dtype=np.float32) for size in weights.shape]

    def step(self, gradient: Array, rate: float, count: int) -> None:
        if count % 2 == 0:
            for moment, side in zip(self._moments, (gradient, gradient.T), strict=True):
                moment *= _MEMORY**2
                moment += side @ side.T
        if count % _REFRESH == 0 or count in (4, 12):
            self._refresh()
        left, right = self._axes
        turned = left.T @ gradient @ right
        self._mean += (1 - _MOMENTUM) * (turned - self._mean)
        self._square += max(1 - _MEMORY, 1 / (count + 1)) * (turned * turned - self._square)
        self.weights -= left @ (self._mean / (np.sqrt(self._square) + 1e-12)) @ (rate * right.T)

    def _refresh(self) -> None:
        axes = [np.linalg.eigh(moment)[1] for moment in self._moments]
        left, right = axes[0].T @ self._axes[0], self._axes[1].T @ axes[1]
        self._mean, self._axes = left @ self._mean @ right, axes
        self._square = left**2 @ self._square @ right**2


class Learner:
    """A network on some coordinates of z, with outputs for the law's remainder and for the value.

    It has these outputs once more for the slope by each parameter that the samples vary.
    """

    def __init__(self, coordinates: Array, samples: Samples, plan: Plan) -> None:
        self._coordinates, self._plan = coordinates, plan
        self._rng, self._count = np.random.default_rng(0), 0
        self._heads, outputs = 1 + samples.shares.shape[1], samples.remainder.shape[1] + 1
        self._levelled = np.tile(np.arange(outputs) < outputs - 1, self._heads).astype(
            np.float32
        ) / (2 * _PROBE)
        self._layers: list[_Preconditioned] = []
        for before, after in pairwise([len(coordinates), *plan.widths]):
            weights = self._rng.normal(size=(after, before + 1)) / math.sqrt(before)
            weights[:, -1] = self._rng.uniform(-1, 1, after)
            self._layers.append(_Preconditioned(weights))
        self._layers.append(_Preconditioned(np.zeros((self._heads * outputs, plan.widths[-1] + 1))))
        r = len(coordinates)  # each layer's inputs: a batch, then the probes about the trim
        self._values = [
            np.ones((_BATCH + 2 * r + 1, layer.weights.shape[1]), np.float32)
            for layer in self._layers
        ]
        self._values[0][_BATCH:, :-1] = _PROBE * np.vstack([np.eye(r), -np.eye(r), np.zeros(r)])

    def network(self, units: Array, fade: Array) -> tuple[Network, Array]:
        """Return the hidden layers as functions of dx, and each set of outputs' weights on them."""
        *hidden, last = (layer.weights.astype(float) for layer in self._layers)
        layers = [Layer(weights[:, :-1].copy(), weights[:, -1].copy()) for weights in hidden]
        layers[0] = layers[0]._replace(weights=layers[0].weights @ self._coordinates / units)
        return Network(tuple(layers), fade), last[:, :-1].reshape(
            self._heads, -1, last.shape[1] - 1
        )

    def learn(self, samples: Samples, steps: int, tick: Callable[[], None]) -> float:
        """Take `steps`, at a rate that falls to nothing. Return the sum of the samples' losses."""
        # Drawing points about in proportion to their weight keeps the steps even.
        chance = samples.weight.mean(axis=1) ** 0.7 * (samples.ahead.clip(0) + 1e-4) ** 0.15
        early = samples.ahead.clip(0) ** 2  # short intervals weigh little, but a value starts there
        chance = 0.85 * chance / chance.sum() + 0.15 * early / early.sum()
        weight, ones = samples.weight / chance[:, None], np.ones((len(chance), 1))
        total, a = (chance @ weight).mean(), samples.z @ self._coordinates.T
        columns = (
            [a],
            [a * samples.linear[:, None]],
            [ones, samples.shares],
            [samples.remainder, samples.log_ratio[:, None]],
            [samples.side, 0 * ones],
            [weight / total, _VALUE_WEIGHT * ones],
        )
        tables = [np.hstack(parts).astype(np.float32) for parts in columns]
        usual, size, drawn = np.float32(1), _DRAWN * _BATCH, chance
        for first in range(0, steps, _DRAWN):
            tick()
            if first % _REWEIGH == 0 and self._count:
                # Most points are soon right, so those that still pull on the fit are drawn more.
                rows = np.resize(np.arange(len(chance)), -(-len(chance) // _BATCH) * _BATCH)
                pulls = [self._pull(batch, usual)[0] for batch in _batches(tables, rows)]
                pull = chance * np.linalg.norm(np.vstack(pulls)[: len(chance)], axis=1) + 1e-300
                drawn = 0.3 * chance + 0.7 * pull / pull.sum()
            cumulative = np.cumsum(drawn)
            draws = (np.arange(size) + self._rng.uniform()) / size * cumulative[-1]
            rows = self._rng.permutation(np.searchsorted(cumulative, draws))
            amends = (chance[rows] / drawn[rows]).astype(np.float32).reshape(_DRAWN, _BATCH, 1)
            for step, (batch, amend) in enumerate(
                zip(_batches(tables, rows), amends, strict=True), first
            ):
                pull, errors = self._pull(batch, usual)
                pull *= amend
                usual += 0.05 * ((pull[:, :-1] * errors[:, :-1]).mean() + 1e-20 - usual)
                pace = min((step + 1) / _WARM_UP, 1, 1.3 * max(1 - step / steps, 0) + 0.002)
                self._backward(pull / np.sqrt(usual), batch, self._plan.rate * pace)
        return float(usual * total * weight.shape[1])

    def _pull(self, batch: _Batch, usual: Any) -> tuple[Array, Array]:
        """Return the derivative of each point's loss by its outputs, and their errors."""
        errors = self._forward(batch.a, batch.faded, batch.mix) - batch.wanted
        errors *= batch.sides * errors <= 0
        weighted = batch.weights * errors
        return weighted / np.sqrt(1 + weighted * errors / (self._plan.outlier * usual)), errors

    def _forward(self, a: Array, faded: Array, mix: Array) -> Array:
        """Return the outputs, less their value at the trim and, for the law, their slope there."""
        values, r = self._values, a.shape[1]
        values[0][:_BATCH, :-1] = a
        for layer, (before, after) in zip(self._layers, pairwise(values), strict=False):
            after[:, :-1] = unit(before @ layer.weights.T)
        outputs = values[-1] @ self._layers[-1].weights.T
        slope = (outputs[_BATCH : _BATCH + r] - outputs[_BATCH + r : -1]) * self._levelled
        heads = outputs[:_BATCH] - outputs[-1] - faded @ slope
        return (
            heads
            if self._heads == 1
            else np.einsum("ph,pho->po", mix, heads.reshape(_BATCH, self._heads, -1))
        )

    def _backward(self, errors: Array, batch: _Batch, rate: float) -> None:
        errors = (batch.mix[:, :, None] * errors[:, None]).reshape(_BATCH, -1)
        through_slope = batch.faded.T @ errors * self._levelled
        back = np.vstack([errors, -through_slope, through_slope, -errors.sum(axis=0)])
        for layer, before in zip(self._layers[::-1], self._values[::-1], strict=True):
            gradient = back.T @ before
            if before is not self._values[0]:
                back = (back @ layer.weights * unit_slope(before))[:, :-1]
            layer.step(gradient, rate, self._count)
        self._count += 1
