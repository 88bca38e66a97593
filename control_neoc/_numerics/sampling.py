"""Points at which the Hamilton-Jacobi-Bellman equation is imposed and laws are tested."""

from collections.abc import Sequence
from functools import cache, reduce
from itertools import product

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.stats import norm, qmc

from .._types import Array
from .runs import Runs


def sobol(dimension: int, count: int, seed: int) -> Array:
    """Return `count` scrambled Sobol points of the unit cube, as columns."""
    sequence = qmc.Sobol(dimension, seed=seed)
    return sequence.random_base2((count - 1).bit_length())[:count].T


def cube_points(dimension: int, count: int, seed: int, outer: int) -> Array:
    """Return Sobol points of the unit cube, the first `outer` moved to its faces and corners."""
    points = 2 * sobol(dimension, count, seed) - 1
    push = np.resize([1.0, 3.0, 1e9, 3.0], outer)
    points[:, :outer] = np.clip(push * points[:, :outer] / np.abs(points[:, :outer]).max(0), -1, 1)
    return (points + 1) / 2


def cube_trials(dimension: int) -> Array:
    """Return points of the unit cube to test a law from, with every corner up to five states."""
    count = 64 * min(max(dimension - 1, 1), 4)
    points = cube_points(dimension, count, 0, count // 4)
    if dimension <= 5:
        points = np.hstack([points, np.indices((2,) * dimension).reshape(dimension, -1)])
    return points[:, np.sort(np.unique(points, axis=1, return_index=True)[1])]


@cache
def cube_cover(dimension: int) -> Array:
    """Return points of the unit cube among which a smooth function is near its maximum."""
    side = int(2100 ** (1 / dimension))
    if side % 2 == 0 and side > 2:  # an odd number includes the centre
        side -= 1
    side = min(side, 401)
    grid = np.array(list(product(np.linspace(0, 1, side), repeat=dimension))).T
    if dimension <= 2:
        return grid
    scattered = cube_points(dimension, 1024, 3, 768)
    return np.hstack([grid, scattered]) if side > 1 else scattered


def ball_points(dimension: int, count: int) -> Array:
    """Return points of the unit ball, half of them on its surface."""
    shares = sobol(dimension + 1, count, 0).clip(1e-9, 1 - 1e-9)
    directions = norm.ppf(shares[1:])
    radii = np.minimum(2 * shares[0], 1) ** (1 / dimension)
    return radii * directions / np.linalg.norm(directions, axis=0)


def gauss_rule(dimension: int, order: int) -> tuple[Array, Array]:
    """Return the nodes and weights of the tensor Gauss-Legendre rule on the unit cube."""
    nodes, weights = leggauss(order)
    index = np.indices((order,) * dimension).reshape(dimension, -1)
    return (nodes[index] + 1) / 2, (weights[index] / 2).prod(axis=0)


def quadratic_form(S: Array, z: Array) -> Array:
    if z.dtype == object:  # it is being traced
        return (z * (S @ z)).sum(axis=0)
    return np.einsum("i...,i...->...", z, S.dot(z) if z.ndim < 3 else np.tensordot(S, z, 1))


def along_runs(runs: Runs, chosen: Array, metric: Array, per_run: int) -> tuple[Array, Array]:
    """Return points on the `chosen` runs, and weights that sum to 1.

    With V = z' metric z, points are spread along a run with the density sqrt(V / V(0)) dt,
    so evenly in distance on an exponential decay, and share its weight equally.
    """
    keep = chosen & (runs.times[-1] > 0)
    times, n = runs.times[:, keep], len(metric)
    if not keep.any():
        return np.zeros((n, 0)), np.zeros(0)
    states, rates = (part[:, :n, keep].transpose(1, 0, 2) for part in (runs.states, runs.rates))
    values = quadratic_form(metric, states)
    density = np.sqrt(np.minimum(values / values[0], 1e2))
    durations = np.diff(times, axis=0)
    pieces = durations * (density[1:] + density[:-1]) / 2
    measure, run = pieces.cumsum(axis=0), np.arange(keep.sum())
    # The golden ratio spreads the quantiles evenly between runs.
    phases = (0.5 + np.flatnonzero(keep) * 0.6180339887) % 1
    targets = (np.arange(per_run)[:, None] + phases) / per_run * measure[-1]
    step = (measure[:, None] < targets).sum(axis=0)
    s, h = 1 - (measure[step, run] - targets) / pieces[step, run], durations[step, run]
    start, end = states[:, step, run], states[:, step + 1, run]
    bulge = (1 - s) * (h * rates[:, step, run] - end + start)
    bulge -= s * (h * rates[:, step + 1, run] - end + start)
    points = start + s * (end - start) + s * (1 - s) * bulge  # cubic Hermite interpolation
    weights = np.tile(np.minimum(measure[-1], 10 * np.median(measure[-1])), per_run)
    return points.reshape(n, -1), weights / weights.sum()


def enclosures(runs: Runs, box: Array, shares: Sequence[float]) -> list[Array]:
    """Return polytopes {z: F z <= 1} around the box, each face holding a share of the runs."""
    n = len(runs.starts)
    states = runs.states[:, :n, runs.settled]
    axes = np.diag(1 / np.maximum(np.abs(states).max(axis=(0, 2)), 1))
    first, second = np.triu_indices(n if n <= 8 else 0, 1)
    normals = np.vstack([axes, axes[first] + axes[second], axes[first] - axes[second]])
    normals = np.vstack([normals, -normals])
    peaks = reduce(np.maximum, (normals @ step for step in states))
    corners = np.maximum(normals * box[0], normals * box[1]).sum(axis=1)
    least = np.maximum(corners, 0.2 * np.abs(normals).sum(axis=1))
    distances = np.maximum(np.quantile(peaks, shares, axis=1), least)
    return [normals / (1.05 * distance[:, None]) for distance in distances]
