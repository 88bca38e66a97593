"""A small network that corrects a saturated LQR law, and its fit.

    v = reach tanh(-K z / reach) + gate(z) C h(z, s),      gate = z'M z / (1 + z'M z)

Here h is the last of two layers, and the parameters s move the biases of the first. The gate
closes at the trim, so the law is LQR's there whatever the weights are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._types import Array
from .soap import PointTable, SoapLayer, binding, chances, drawn, drop, pace, unless_zero

_RATE = 0.02  # of learning
_REWEIGH = 500  # steps between looks at the errors of all points
_OUTLIER = 30  # times the mean loss; beyond, a point counts in proportion to its error


@dataclass(frozen=True)
class GatedNetwork:
    layers: tuple[Array, ...]  # each (units, inputs + 1); the first takes z, then s, then 1
    metric: Array  # (n, n): M
    reach: Array  # (m,): zero for an input that does not saturate

    def hidden(self, z: Array, s: Array) -> Array:
        """Return h, and then a row of ones, at the columns of z. `s` may have one column."""
        if not self.layers:
            return np.ones((1, z.shape[1]))
        first = self.layers[0]
        h = np.tanh(first[:, : len(z)] @ z + (first[:, len(z) : -1] @ s + first[:, -1:]))
        for layer in self.layers[1:]:
            h = np.tanh(layer[:, :-1] @ h + layer[:, -1:])
        return np.concatenate([h, np.ones((1, h.shape[1]))])

    def gate(self, z: Array) -> Array:
        size = np.einsum("ik,ik->k", z, self.metric @ z)
        return size / (1 + size)

    def saturated(self, linear: Array) -> Array:
        reach = np.where(self.reach > 0, self.reach, 1)[:, None]
        return np.where(self.reach[:, None] > 0, reach * np.tanh(linear / reach), linear)


class TrainingSet(NamedTuple):
    """What the outputs should be, with a column for each point."""

    inputs: Array  # the network's, with a last row of ones
    gate: Array  # one row
    wanted: Array
    weight: Array
    side: Array  # -1 or 1 where an output is at its bound, so that going further is no error
    normal: Array  # likewise a unit direction, in which a guard holds the outputs back; or zero


def widened(layers: list[Array], inputs: int, width: int, outputs: int) -> list[Array]:
    """Return two hidden layers and the outputs' weights, with new units that change nothing."""
    rng, result = np.random.default_rng(width), []
    for k, (rows, columns) in enumerate([(width, inputs), (width, width), (outputs, width)]):
        new = rng.normal(size=(rows, columns + 1)) * (0.01 if k == 2 else columns**-0.5)
        if layers:
            old = layers[k]
            new[: len(old)] = np.insert(old, [-1] * (columns + 1 - old.shape[1]), 0, axis=1)
        result.append(new.astype(np.float32))
    return result


def fitted(
    layers: list[Array], targets: TrainingSet, steps: int, tick: Callable[[], None]
) -> tuple[list[Array], float]:
    """Return the layers after some steps, and their weighted sum of squared errors."""
    targets = TrainingSet(*(part.astype(np.float32) for part in targets))
    targets = targets._replace(normal=unless_zero(targets.normal))
    table, rng = PointTable(targets), np.random.default_rng(0)
    soap, weight = [SoapLayer(layer) for layer in layers], targets.weight.mean(axis=0, dtype=float)

    def losses() -> Array:
        return (targets.weight * _forward(soap, targets)[0] ** 2).sum(axis=0, dtype=float)

    for first in range(0, steps, _REWEIGH):
        tick()
        each = losses()
        outlier = _OUTLIER * float(each.mean()) + 1e-30
        pull = np.sqrt(each * weight / (1 + each / outlier))
        chance = chances(weight**0.7, pull)
        points = drawn(np.cumsum(chance), _REWEIGH, rng)
        amends = (1 / (chance[points] * (pull.sum() + 1e-30))).astype(np.float32)
        batches = zip(table.batches(points), amends.reshape(_REWEIGH, -1), strict=True)
        for step, (parts, amend) in enumerate(batches, first):
            batch = TrainingSet(*parts)
            errors, free, values = _forward(soap, batch)
            back = batch.weight * errors
            back *= amend * batch.gate / np.sqrt(1 + back * errors / outlier)
            drop(back, free)  # uneven weights would push ever further along it
            _backward(soap, values, back, _RATE * pace(step, steps))
    return [layer.weights for layer in soap], float(losses().sum())


def _forward(layers: list[SoapLayer], targets: TrainingSet) -> tuple[Array, Array, list[Array]]:
    """Return the errors that no limit takes away, any that a guard does, and the layers' inputs."""
    values = [targets.inputs]
    for layer in layers[:-1]:
        hidden = np.ones((len(layer.weights) + 1, targets.gate.size), np.float32)
        np.tanh(layer.weights.dot(values[-1]), out=hidden[:-1])
        values.append(hidden)
    errors = targets.gate * layers[-1].weights.dot(values[-1]) - targets.wanted
    return errors, binding(errors, targets.side, targets.normal), values


def _backward(layers: list[SoapLayer], values: list[Array], back: Array, rate: float) -> None:
    for k in reversed(range(len(layers))):
        gradient = back.dot(values[k].T)
        if k:
            back = layers[k].weights.T[:-1].dot(back) * (1 - values[k][:-1] ** 2)
        layers[k].step(gradient, rate)
