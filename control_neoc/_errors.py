"""The package's exception and warning, and helpers for wording them."""

import inspect
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar


class SynthesisError(RuntimeError):
    """A well-formed problem for which no trustworthy law was found."""

    __module__ = "control_neoc"


class NEOCWarning(UserWarning):
    """A result exists but deserves doubt."""

    __module__ = "control_neoc"


class TrimError(SynthesisError, ValueError):
    """The trim cannot be held: both a bad `equilibrium` and an unsolvable problem."""


class Infeasible(SynthesisError, ValueError):
    """No start can keep the limits: both a bad domain and an unsolvable problem."""


_MUTED = ContextVar("muted", default=False)


@contextmanager
def muted() -> Iterator[None]:
    """Hold back the package's warnings, in this thread alone, about work that is only tried."""
    token = _MUTED.set(True)
    try:
        yield
    finally:
        _MUTED.reset(token)


def warn(message: str) -> bool:
    """Issue a `NEOCWarning` at the first caller outside the package; return False if muted."""
    if _MUTED.get():
        return False
    inside = ("control_neoc.", "contextlib", "functools")
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, NEOCWarning, stacklevel=level)
    return True


def assignments(names: Iterable[str], values: Iterable[float]) -> str:
    """Format named values as ``theta=0.5, omega=-1``."""
    pairs = zip(names, values, strict=True)
    return listed([f"{name}={value + 0:.6g}" for name, value in pairs], 20)


def pole_text(pole: complex) -> str:
    """Format a pole, or the conjugate pair that it belongs to."""
    real = f"{pole.real + 0:.4g}"
    return f"{real} +/- {abs(pole.imag):.4g}j" if abs(pole.imag) > 1e-9 * abs(pole) else real


def listed(items: Sequence[str], most: int = 8) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more if items else "none"
