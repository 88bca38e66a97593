"""A small network that corrects a saturated LQR law, and its fit by Levenberg and Marquardt.

    v = reach tanh(-K z / reach) + gate(z) C h(z, s),      gate = z'M z / (1 + z'M z)

Here h is the last of two layers, and the parameters s move the biases of the first. The gate
closes at the trim, so the law is LQR's there whatever the weights are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._types import Array
from ..threads import blocks, parallel_map

_BLOCK = 2048  # points whose rows of the Jacobian are made at a time
_OUTLIER = 30  # times the mean loss; beyond, a point counts in proportion to its error
_DECAY = 1e-4  # of the loss, for each squared weight: it keeps the law calm between the points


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
    """What the outputs should be, with a row for each point."""

    inputs: Array  # the network's, with a last column of ones
    gate: Array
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
    cuts, damping = np.cumsum([layer.size for layer in layers])[:-1], 1e-2
    weights = np.concatenate(layers, axis=None)

    def unpacked(flat: Array) -> list[Array]:
        pairs = zip(np.split(flat.astype(np.float32), cuts), layers, strict=True)
        return [part.reshape(layer.shape) for part, layer in pairs]

    def losses(flat: Array) -> Array:
        return (targets.weight * _errors(unpacked(flat), targets)[0] ** 2).sum(axis=1, dtype=float)

    def merit(each: Array, flat: Array) -> float:
        robust = 2 * scale * (np.sqrt(1 + each / scale) - 1)
        return float(robust.sum() + decay * flat @ flat)

    each = losses(weights)
    for _ in range(steps):
        tick()
        scale, decay = _OUTLIER * each.mean() + 1e-30, _DECAY * each.sum()
        emphasis = ((1 + each / scale) ** -0.5)[:, None].astype(np.float32)
        gram, slope = _normal_equations(
            unpacked(weights), targets._replace(weight=targets.weight * emphasis)
        )
        slope = slope + decay * weights
        size = np.trace(gram) / len(gram)
        before = merit(each, weights)
        while damping < 1e4:
            try:
                factor = scipy.linalg.cho_factor(
                    gram + (damping * size + decay) * np.eye(len(gram)), check_finite=False
                )
            except np.linalg.LinAlgError:
                damping *= 4
                continue
            trial = weights - scipy.linalg.cho_solve(factor, slope, check_finite=False)
            if merit(found := losses(trial), trial) < before:
                weights, each, damping = trial, found, max(damping / 4, 1e-9)
                break
            damping *= 3
        else:
            break
    return unpacked(weights), float(each.sum())


def _errors(layers: list[Array], targets: TrainingSet) -> tuple[Array, Array, list[Array]]:
    """Return the errors that no limit takes away, the map to them, and each layer's inputs."""
    values = [targets.inputs]
    for layer in layers[:-1]:
        h = np.ones((len(targets.gate), len(layer) + 1), np.float32)
        np.tanh(values[-1] @ layer.T, out=h[:, :-1])
        values.append(h)
    errors = targets.gate[:, None] * (values[-1] @ layers[-1].T) - targets.wanted
    counted = targets.side * errors <= 0
    free = targets.normal * ((targets.normal * errors).sum(axis=1, keepdims=True) > 0)
    kept = (
        np.eye(errors.shape[1], dtype=np.float32) * counted[:, None]
        - free[:, :, None] * free[:, None]
    )
    return np.einsum("kij,kj->ki", kept, errors), kept, values


def _normal_equations(layers: list[Array], targets: TrainingSet) -> tuple[Array, Array]:
    errors, kept, values = _errors(layers, targets)
    roots = np.sqrt(targets.weight)
    points, outputs = np.nonzero(np.abs(kept).max(axis=2) > 1e-6)

    def part(block: slice) -> tuple[Array, Array]:
        k, i = points[block], outputs[block]
        back = kept[k, i] * (roots[k, i] * targets.gate[k])[:, None]
        jacobian = np.empty((len(k), end := sum(layer.size for layer in layers)), np.float32)
        for layer, before in zip(layers[::-1], (value[k] for value in values[::-1]), strict=True):
            columns = slice(end - layer.size, end)
            jacobian[:, columns] = (back[:, :, None] * before[:, None]).reshape(len(k), -1)
            back, end = (back @ layer[:, :-1]) * (1 - before[:, :-1] ** 2), columns.start
        return jacobian.T @ jacobian, (errors * roots)[k, i] @ jacobian

    size = sum(layer.size for layer in layers)
    gram, slope = np.zeros((size, size)), np.zeros(size)
    for square, pull in parallel_map(part, blocks(len(points), _BLOCK)):
        gram, slope = gram + square, slope + pull
    return gram, slope
