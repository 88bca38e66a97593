"""Derivatives with respect to parameters: five-point differences with a calibrated step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from .._types import Array

T = TypeVar("T")

NODES = (-2, -1, 1, 2)
_GOOD_ENOUGH = 1e-7


@dataclass(frozen=True)
class Stencil(Generic[T]):
    """Whatever is differentiated, at ``step * NODES``."""

    step: float
    samples: list[T]
    change: float  # relative, across the stencil; 0 if nothing responds at any step
    error: float  # relative, of the derivative

    @property
    def smooth(self) -> bool:
        return self.error < 1e-2

    def first(self, values: Sequence[Array]) -> Array:
        """Return the coefficient of t from the values at the nodes."""
        return (8 * (values[2] - values[1]) - (values[3] - values[0])) / (12 * self.step)

    def second(self, values: Sequence[Array], centre: Array) -> Array:
        """Return the coefficient of t**2."""
        near, far = (values[i] - centre + (values[-1 - i] - centre) for i in (1, 0))
        return (16 * near - far) / (24 * self.step**2)


def calibrate(
    sample: Callable[[float], T],
    fingerprint: Callable[[T], list[Array]],
    centre: T,
    step: float,
) -> Stencil[T]:
    """Find a step, near `step` if possible, at which neither rounding nor curvature matters.

    `fingerprint` gives groups of comparable numbers that a sample's effect shows in.
    If no step is smooth, the first that could be evaluated is returned.
    """
    reference = fingerprint(centre)

    def attempt(h: float) -> Stencil[T]:
        with np.errstate(all="ignore"):
            samples = [sample(node * h) for node in NODES]
            return Stencil(h, samples, *_quality(reference, [fingerprint(s) for s in samples]))

    tried: list[Stencil[T]] = []
    failures: list[Exception] = []
    growing = False
    for _ in range(14):
        try:
            tried.append(attempt(step))
        except Exception as failure:  # the user's functions may refuse a value in any way
            failures.append(failure)
            if growing or tried:
                break
            step /= 8
            continue
        latest = tried[-1]
        growing = tried[0].change < 1e-5 and not failures
        exhausted = latest.change > 1e-3 if growing else latest.change < 1e-9
        if latest.error < _GOOD_ENOUGH or exhausted:
            break
        step *= (8 if latest.change > 1e-12 else 100) if growing else 1 / 8
    if not tried:
        raise failures[0]
    change = max(stencil.change for stencil in tried)
    if change < 1e-11:  # nothing but rounding
        return replace(tried[0], change=0.0)
    best = min(tried, key=lambda stencil: stencil.error)
    if best.smooth:
        return best
    if _is_flat(tried):
        return replace(min(tried, key=lambda stencil: stencil.step), change=change, error=0.0)
    return replace(tried[0], change=change)


def _is_flat(tried: list[Stencil[T]]) -> bool:
    """Return whether the change is of higher order in the step, as that of p**4 at 0 is."""
    moving = sorted((s.step, s.change) for s in tried if s.change)
    return len(moving) > 1 and moving[1][1] / moving[0][1] > (moving[1][0] / moving[0][0]) ** 1.5


def _quality(centre: list[Array], samples: list[list[Array]]) -> tuple[float, float]:
    """Return the relative change across a stencil, and the error of its derivative."""
    groups = []
    for reference, *others in zip(centre, *samples, strict=True):
        size = max(np.abs(part).max() for part in (reference, *others)) or 1
        groups.append((np.array(others) - reference).reshape(4, -1) / size)
    a, b, c, d = moves = np.hstack(groups)
    change = float(np.abs(moves).max())
    if not np.isfinite(change):
        raise ValueError("the problem is not finite there")
    if not change:
        return 0.0, np.inf
    third, fourth = np.abs(d - a - 2 * (c - b)).max(), np.abs(a + d - 4 * (b + c)).max()
    return change, (1e-15 + fourth) / change + (third / change) ** 2 + 1e-3 * change**2
