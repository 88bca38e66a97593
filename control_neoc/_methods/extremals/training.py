"""Learning a basis: a network fitted to samples of the optimal law."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._numerics.approximation.network import Layer, Network
from ..._numerics.approximation.soap import (
    BATCH,
    PointTable,
    SoapLayer,
    binding,
    chances,
    drawn,
    drop,
    pace,
    unless_zero,
)
from ..._types import Array
from .samples import Samples

_DRAWN = 50  # steps whose points are drawn together
_WITH_NEARBY = 128  # points of a step at which du/dx is fitted too
_NEARBY_WEIGHT = 100  # the weight of an error in du/dx, relative to one in u
_PROBE = 0.02  # the network's slope at the trim is a central difference over this, while it learns
_REWEIGH = 1000  # steps between looks at the errors of all points; more, if those are very many
_RATE = 0.009  # of learning
_WIDTHS = (32, 32, 32, 48)  # depth follows corners better than width, at the same cost
_OUTLIER = 15  # times the usual loss; beyond, a point counts in proportion to its error
_WILD = 0.75  # the power that damps an outlier among the slopes; for the law's it is 0.5
_SLOPE_WEIGHT = 0.3  # the weight of an error in du/dp over a usual change, relative to one in u
_VALUE_WEIGHT = 1e-2  # the value only informs, so it must not take the basis from the law


class _Batch(NamedTuple):
    """A column for each point."""

    a: Array  # the network's inputs
    faded: Array  # the same, as the linear terms see them
    wanted: Array
    weights: Array
    sides: Array
    normals: Array
    offsets: Array
    nearby: Array  # `a` and `faded` a little way off
    faded_nearby: Array
    nearby_changes: Array  # by how much the law should differ there
    nearby_weights: Array


class Learner:
    """A network on some coordinates of z, with outputs for the law's remainder and for the value.

    It has these outputs once more for the slope by each parameter, so that its last layer can
    express those too.
    """

    def __init__(self, coordinates: Array, ninputs: int, nparameters: int) -> None:
        self._coordinates, self._m, self._heads = coordinates, ninputs, 1 + nparameters
        self._rng = np.random.default_rng(0)
        levelled = np.tile(np.arange(ninputs + 1) < ninputs, self._heads)
        self._levelled = levelled[:, None] / np.float32(2 * _PROBE)
        # A large plant has few runs, which a deep network would learn by heart.
        widths = _WIDTHS[1:] if len(coordinates) < coordinates.shape[1] else _WIDTHS
        r, self._fresh = len(coordinates), True
        self._layers = []
        for before, after in pairwise([r, *widths]):
            weights = self._rng.normal(size=(after, before + 1)) / math.sqrt(before)
            weights[:, -1] = self._rng.uniform(-1, 1, after)
            self._layers.append(SoapLayer(weights))
        self._layers.append(SoapLayer(np.zeros((len(levelled), widths[-1] + 1))))
        self._values = [  # each layer's inputs: a batch, nearby points, probes about the trim
            np.ones((layer.weights.shape[1], BATCH + _WITH_NEARBY + 2 * r + 1), np.float32)
            for layer in self._layers
        ]
        self._values[0][:-1, BATCH + _WITH_NEARBY :] = (
            _PROBE * np.c_[np.eye(r), -np.eye(r), np.zeros(r)]
        )
        self._roots = [np.empty_like(values[:-1]) for values in self._values[1:]]

    def network(self, units: Array, fade: Array) -> tuple[Network, Array]:
        """Return the hidden layers as functions of dx, and each set of outputs' weights on them."""
        *hidden, last = (layer.weights.astype(float) for layer in self._layers)
        layers = [Layer(weights[:, :-1].copy(), weights[:, -1].copy()) for weights in hidden]
        layers[0] = layers[0]._replace(weights=layers[0].weights @ self._coordinates / units)
        return Network(tuple(layers), fade), last[:, :-1].reshape(
            self._heads, -1, last.shape[1] - 1
        )

    def learn(
        self,
        samples: Samples,
        wanted: Array,
        faded: Callable[[Array], Array],
        steps: int,
        tick: Callable[[], None],
    ) -> float:
        """Take `steps`, at a rate that falls to nothing. Return the sum of the samples' losses.

        `faded` gives the points as the linear terms see them. A value that is NaN is unknown.
        """
        # Drawing points about in proportion to their weight keeps the steps even.
        chance = samples.weight.mean(axis=1) ** 0.7 * (samples.ahead.clip(0) + 1e-4) ** 0.15
        early = samples.ahead.clip(0) ** 2  # short intervals weigh little, but a value starts there
        chance = 0.85 * chance / chance.sum() + 0.15 * early / early.sum()
        weight, known = samples.weight.T / chance, _VALUE_WEIGHT * np.isfinite(wanted[:, -1])
        total, beside = (weight @ chance).mean(), samples.z + samples.nearby
        slope_weight = _SLOPE_WEIGHT * samples.slope_weight.T / (chance * total)
        by_slope = [slope_weight, _SLOPE_WEIGHT * known * slope_weight.any(axis=0)]
        points = _Batch(
            a=self._coordinates @ samples.z.T,
            faded=self._coordinates @ faded(samples.z).T,
            # An unknown value has no weight.
            wanted=np.vstack([np.nan_to_num(wanted.T), *samples.slopes.transpose(1, 2, 0)]),
            weights=np.vstack([weight / total, known, *by_slope * (self._heads - 1)]),
            sides=samples.side.T,
            normals=unless_zero(samples.normal.T),
            offsets=unless_zero(samples.offset.T),
            nearby=self._coordinates @ beside.T,
            faded_nearby=self._coordinates @ faded(beside).T,
            nearby_changes=samples.nearby_change.T,
            nearby_weights=_NEARBY_WEIGHT * samples.nearby_weight.T / (chance * total),
        )
        table, usual = PointTable(points), 1.0
        between = _REWEIGH * math.ceil(2 * len(chance) / (_REWEIGH * BATCH))
        for first in range(0, steps, _DRAWN):
            tick()
            if first % between == 0:
                odds = chance if self._fresh else self._chances(table, chance, usual)
                cumulative, amends = np.cumsum(odds), (chance / odds).astype(np.float32)
            rows, self._fresh = drawn(cumulative, _DRAWN, self._rng), False
            batches = zip(table.batches(rows), amends[rows].reshape(_DRAWN, -1), strict=True)
            for step, (parts, amend) in enumerate(batches, first):
                batch = _Batch(*parts)
                outputs, linear = self._forward(batch)
                pull, errors = self._pull(outputs, batch, usual)
                pull *= amend
                loss = float(np.vdot(pull[: self._m], errors[: self._m])) / (self._m * BATCH)
                slope_pull = self._state_slope_pull(outputs, batch, usual) * amend[:_WITH_NEARBY]
                outputs[:, :BATCH], outputs[:, BATCH:] = pull, 0
                outputs[: self._m, BATCH:] = slope_pull
                outputs[: self._m, :_WITH_NEARBY] -= slope_pull
                usual += 0.05 * (loss + 1e-20 - usual)
                self._backward(outputs / math.sqrt(usual), linear, _RATE * pace(step, steps))
        return float(usual * total * len(weight))

    def _chances(self, table: PointTable, chance: Array, usual: float) -> Array:
        rows = np.resize(np.arange(len(chance)), -(-len(chance) // BATCH) * BATCH)
        batches = map(_Batch._make, table.batches(rows))
        pulls = np.hstack([self._pull(self._forward(each)[0], each, usual)[0] for each in batches])
        return chances(chance, chance * np.linalg.norm(pulls[:, : len(chance)], axis=0))

    def _pull(self, outputs: Array, batch: _Batch, usual: float) -> tuple[Array, Array]:
        """Return the derivative of each point's loss by its outputs, and their errors."""
        errors = outputs[:, :BATCH] - batch.wanted
        law, m = errors[: self._m], self._m
        heads = [slice(j * (m + 1), j * (m + 1) + m) for j in range(1, len(batch.offsets) + 1)]
        for head, offset in zip(heads, batch.offsets, strict=True):
            law += offset * errors[head]
        free = binding(law, batch.sides, batch.normals)
        weighted = batch.weights * errors
        excess = 1 + weighted * errors / (_OUTLIER * usual)
        # A slope may be any size beside a jump of the law, so a wild one must not pull at all.
        np.sqrt(excess[: self._m + 1], out=excess[: self._m + 1])
        excess[self._m + 1 :] **= _WILD
        weighted /= excess
        drop(weighted[: self._m], free)  # uneven weights would push ever further along it
        for head, offset in zip(heads, batch.offsets, strict=True):
            weighted[head] += offset * weighted[:m]
        return weighted, errors

    def _state_slope_pull(self, outputs: Array, batch: _Batch, usual: float) -> Array:
        """Return the derivative of the loss in du/dx, by the law a little way off."""
        errors = outputs[: self._m, BATCH:] - outputs[: self._m, :_WITH_NEARBY]
        errors -= batch.nearby_changes[:, :_WITH_NEARBY]
        weighted = batch.nearby_weights[:, :_WITH_NEARBY] * errors
        return weighted * (1 + weighted * errors / (_OUTLIER * usual)) ** -_WILD

    def _forward(self, batch: _Batch) -> tuple[Array, Array]:
        """Return the outputs, less their value at the trim and, for the law, their slope there."""
        values, r = self._values, len(batch.a)
        size = BATCH + _WITH_NEARBY
        values[0][:-1, :BATCH] = batch.a
        values[0][:-1, BATCH:size] = batch.nearby[:, :_WITH_NEARBY]
        faded = np.concatenate([batch.faded, batch.faded_nearby[:, :_WITH_NEARBY]], axis=1)
        hidden = zip(self._layers, pairwise(values), self._roots, strict=False)
        for layer, (before, after), root in hidden:
            sums = np.dot(layer.weights, before, out=after[:-1])
            np.multiply(sums, sums, out=root)  # `unit`, without its temporary arrays
            root += 1
            sums += np.sqrt(root, out=root)
        outputs = self._layers[-1].weights.dot(values[-1])
        slope = (outputs[:, size : size + r] - outputs[:, size + r : -1]) * self._levelled
        return outputs[:, :size] - outputs[:, -1:] - slope.dot(faded), faded

    def _backward(self, errors: Array, faded: Array, rate: float) -> None:
        through_slope = errors.dot(faded.T) * self._levelled
        at_trim = -errors.sum(axis=1, keepdims=True)
        back = np.concatenate([errors, -through_slope, through_slope, at_trim], axis=1)
        for k in reversed(range(len(self._layers))):
            layer, before = self._layers[k], self._values[k]
            gradient = back.dot(before.T)
            if k:
                back = layer.weights.T[:-1] @ back
                back *= before[:-1]  # the slope of a unit is its value over its root
                back /= self._roots[k - 1]
            layer.step(gradient, rate)
