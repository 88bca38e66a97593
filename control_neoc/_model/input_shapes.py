"""How a plant answers its inputs: in proportion, up to a clip, or not at all at first."""

from collections.abc import Callable
from itertools import combinations, product
from typing import Any

import numpy as np

from .._numerics.arrays import unbounded
from .._types import Array

_AMPLITUDES = 4.0 ** np.arange(-10, 2)

Response = Callable[[Array], Array]
"""A deviation of the controlled inputs -> the rates at some states, (n, k)."""


class NotAffine(ValueError):
    """The plant is not of the form f(x) + g(x) u near its trim input."""

    def __init__(self, where: str) -> None:
        super().__init__(
            f"the plant is not control-affine, x' = f(x) + g(x) u: it is not linear {where}. "
            'Leave method, degree, basis and projection out, or use method="extremals". If the '
            "plant clips the input, trim inside the limits"
        )
        self.where = where

    def __reduce__(self) -> tuple[Any, ...]:
        return NotAffine, (self.where,)


def _largest(sizes: Array) -> float:
    """Return the largest effect among the points at which the plant is defined."""
    return float(sizes.max(initial=0, where=np.isfinite(sizes)))


def affine_steps(response: Response, reach: Array, magnitude: Array, names: list[str]) -> Array:
    """Return, for each input, a step over which the plant is affine in it.

    `magnitude` is the size of the terms in the rates. A proportional answer that bends
    abruptly may be clipping, and is allowed. Curvature that grows from nothing is refused,
    as is an answer that only starts at the bend, like that of a dead zone.
    """
    centre, moves = response(0 * reach), np.diag(reach)

    def excess(departure: Array, effect: Array) -> float:
        beyond_rounding = np.nan_to_num(departure / magnitude, nan=np.inf).max() - 1e-13
        size = _largest(np.abs(effect) / magnitude)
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
        answers = _largest(np.abs(up[first]) / magnitude) > 1e-10
        if first == 0 or not answers or bends[first : first + 2].max() < 1e-2:
            raise NotAffine(f"in {name} around the trim")
        steps[j] = _AMPLITUDES[first] * reach[j] / 64
    single = [response(move) - centre for move in np.diag(steps)]
    for i, j in combinations(range(len(names)), 2):
        both = response(np.diag(steps)[[i, j]].sum(axis=0)) - centre
        if excess(np.abs(both - single[i] - single[j]), both) > 1e-7:
            raise NotAffine(f"in {names[i]} and {names[j]} together")
    return steps


def dead_bands(response: Response, reach: Array, magnitude: Array) -> Array:
    """Return how far each input must move before the plant answers; 0 if it does at once.

    The plant answers where its secant slope is half of the steepest within `reach`.
    """
    centre, amplitudes = response(0 * reach), np.append(1e-6, 2.0 ** np.arange(-10, 0.5, 0.5))
    bands = np.zeros(len(reach))
    for j, move in enumerate(np.diag(reach)):
        changes = [
            np.abs(response(a * move) - centre) + np.abs(response(-a * move) - centre)
            for a in amplitudes
        ]
        slopes = np.array([_largest(change / magnitude) for change in changes]) / amplitudes
        if slopes[0] < 3e-3 * slopes.max() and slopes.max() > 1e-9:
            bands[j] = reach[j] * amplitudes[(slopes >= slopes.max() / 2).argmax()]
    return bands


def clip_levels(response: Response, reach: Array, magnitude: Array) -> Array:
    """Return the deviations (low, high) beyond which an input changes nothing more."""
    levels = unbounded(len(reach))
    for (side, sign), (j, move) in product(enumerate((-1, 1)), enumerate(np.diag(reach))):
        far = response(sign * 64 * move)

        def saturated(amplitude: float, move: Array = sign * move, far: Array = far) -> bool:
            return bool((np.abs(response(amplitude * move) - far) <= 1e-15 * magnitude).all())

        low, high = 0.0, 16.0
        if not saturated(high) or saturated(low):
            continue
        for _ in range(40):
            middle = (low + high) / 2
            low, high = (low, middle) if saturated(middle) else (middle, high)
        levels[side, j] = sign * high * reach[j]
    return levels
