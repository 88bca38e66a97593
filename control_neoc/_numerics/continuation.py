"""Following a solution from t = 0 to t = 1 with steps that adapt."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_MOST_STEPS = 2000


class Stalled(Exception):
    """No step, however short, could be taken from `position`."""

    def __init__(self, position: float) -> None:
        self.position = position


def follow(start: T, advance: Callable[[T, float, float], tuple[T, float]], longest: float) -> T:
    """Return the solution at t = 1.

    ``advance(solution, t, next_t)`` predicts and corrects. It returns the new solution and
    the size of the correction, relative to what is acceptable; that grows as the step squared.
    """
    solution, position, step = start, 0.0, longest
    for _ in range(_MOST_STEPS):
        target = 1.0 if position + 1.1 * step >= 1 else position + step
        candidate, error = advance(solution, position, target)
        factor = min(max(0.8 / (error + 1e-9) ** 0.5, 0.2), 2.5)
        step = min((target - position) * factor, longest)
        if error <= 1:
            solution, position = candidate, target
            if position == 1:
                return solution
        if step < 1e-6 * min(position, 1 - position) + 1e-13:
            break
    raise Stalled(position)
