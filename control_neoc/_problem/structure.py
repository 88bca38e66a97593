"""Tests of what the theory assumes about a plant: precision, time invariance, affine inputs."""

from collections.abc import Callable
from functools import partial
from itertools import combinations

import numpy as np

from .._reading.batching import UserFunction
from .._reading.plant import Plant
from .._types import Array, Params

_TIMES = np.geomspace(1e-3, 1e4, 61)
_AMPLITUDES = 4.0 ** np.arange(-10, 2)


def require_double_precision(plant: Plant, params: Params, x: Array, u: Array) -> None:
    result = plant.update(0.0, x.copy(), u.copy(), params.copy())
    if getattr(result, "dtype", None) in (np.float16, np.float32):
        raise ValueError(
            f"the plant's update returns {result.dtype}, which is too coarse to differentiate; "
            "compute it in float64"
        )


def require_time_invariant(plant: Plant, params: Params, x: Array, u: Array) -> None:
    """Compare the update function at one point over a wide range of times."""

    def rates(t: float) -> Array:
        function = UserFunction(partial(plant.update, t), len(x), "")
        return function(params, x[:, None], u[:, None])[:, 0]

    start = rates(0.0)
    for t in np.unique(np.ceil(_TIMES)) if plant.discrete else _TIMES:
        differs = ~(np.abs(rates(float(t)) - start) <= 1e-12 * np.abs(start))
        if differs.any():
            raise ValueError(
                f"the plant is time-varying: the update of {plant.states[differs.argmax()]} "
                f"at t={t:.3g} differs from that at t=0 (or it is random). Make what changes "
                "a parameter, which a controller can follow with scheduled=, or an input"
            )


def affine_steps(
    response: Callable[[Array], Array], reach: Array, magnitude: Array, names: list[str]
) -> Array:
    """Return, for each input, a step over which the plant is affine in it.

    `response` maps a deviation of the inputs to the rates at some states, (n, k), and
    `magnitude` is the size of the terms in those. Curvature that sets in abruptly is
    clipping, which is allowed; curvature that grows from nothing is refused.
    """
    centre, moves = response(0 * reach), np.diag(reach)

    def excess(departure: Array, effect: Array) -> float:
        beyond_rounding = np.nan_to_num(departure / magnitude, nan=np.inf).max() - 1e-13
        size = np.nan_to_num(np.abs(effect) / magnitude).max()
        return float(beyond_rounding / max(size, 1e-300)) if beyond_rounding > 0 else 0.0

    steps = reach / 16
    for j, name in enumerate(names):
        up, down = (
            np.array([response(sign * a * moves[j]) - centre for a in _AMPLITUDES])
            for sign in (1, -1)
        )
        departures = np.maximum(np.abs(up + down)[1:], np.abs(up[1:] - 4 * up[:-1]))
        bends = np.array(list(map(excess, departures, (np.abs(up) + np.abs(down))[1:])))
        if bends.max() < 1e-6:
            continue
        first = int((bends > 0).argmax())
        if first == 0 or bends[first : first + 2].max() < 1e-2:
            raise ValueError(_not_affine(f"in {name} around the trim"))
        steps[j] = _AMPLITUDES[first] * reach[j] / 64
    single = [response(move) - centre for move in np.diag(steps)]
    for i, j in combinations(range(len(names)), 2):
        both = response(np.diag(steps)[[i, j]].sum(axis=0)) - centre
        if excess(np.abs(both - single[i] - single[j]), both) > 1e-7:
            raise ValueError(_not_affine(f"in {names[i]} and {names[j]} together"))
    return steps


def stays_affine(
    response: Callable[[Array], Array], steps: Array, far: Array, magnitude: Array
) -> bool:
    """Return whether inputs as large as `far` show the same slopes as the small `steps`."""
    centre = response(0 * steps)
    pairs = zip(np.diag(steps), np.diag(far), steps / far, strict=True)
    return all(
        (np.abs(response(small) - centre - ratio * response(large)) <= 1e-13 * magnitude).all()
        for small, large, ratio in pairs
    )


def _not_affine(where: str) -> str:
    return (
        f"the plant is not control-affine, x' = f(x) + g(x) u: it is not linear {where}. "
        "Take the nonlinear expression as the input, add an actuator state, or leave the "
        "input out of control_indices. If the plant clips it, trim inside the limits"
    )
