"""The stability margins of a loop that is broken at its inputs."""

from collections.abc import Callable
from dataclasses import dataclass

import control as ct
import numpy as np
from scipy.optimize import brentq

from .._numerics.modes import measured_poles
from .._types import Array

_NO_BOUND = 1e6  # a loop that is stable up to this factor on its gain, or down, has none
_FREQUENCIES = 1500


@dataclass(frozen=True, repr=False)
class Margins:
    """How far a loop is from instability: the worst of its inputs, with the others closed.

    An unstable loop has no margin: `gain` is (1, 1), `peak` is infinite, and the others are 0.

    Attributes
    ----------
    gain : tuple of float
        The factors (down, up) on an input, between which the loop is stable. 0 and infinity
        stand for no bound.
    phase : float
        In degrees.
    delay : float
        The least added delay that destabilises it, in the plant's unit of time.
    disk : float
        The balanced disk margin, as from ``ct.disk_margins``, for all inputs at once.
    peak : float
        Of the sensitivity.
    """

    __module__ = "control_neoc"
    gain: tuple[float, float]
    phase: float
    delay: float
    disk: float
    peak: float

    @property
    def decibels(self) -> float:
        """The smaller of the two gain margins."""
        return float(20 * np.log10(min(self.gain[1], 1 / max(self.gain[0], 1e-300))))

    def __repr__(self) -> str:
        if not self.phase:
            return "no margins: the loop is unstable"
        return (
            f"gain {self.gain[0]:.3g} to {self.gain[1]:.3g} times, phase {self.phase:.3g} degrees, "
            f"delay {self.delay:.3g}, disk {self.disk:.2g}, peak sensitivity {self.peak:.3g}"
        )


UNSTABLE = Margins((1, 1), 0, 0, 0, np.inf)


def frequencies(loop: ct.StateSpace) -> Array:
    """Return frequencies that span the poles of the open and the closed loop, and their peaks."""
    period, closed = float(loop.dt or 0), ct.feedback(loop, np.eye(loop.ninputs))
    poles, _, doubt = np.hstack([measured_poles(part.A, bool(period)) for part in (loop, closed)])
    poles = poles[np.abs(poles - bool(period)) > 10 * doubt.real]  # the others are integrators
    if period:
        poles = np.log(poles[np.abs(poles) > 1e-9]) / period
    top = np.pi / period * (1 - 1e-9) if period else 1e3 * np.abs(poles).max(initial=1e-3)
    grid = np.geomspace(1e-3 * np.abs(poles).min(initial=top), top, _FREQUENCIES)
    ringing = np.abs(poles.imag) * (1 + 1e-6)
    return np.union1d(grid, ringing[(ringing > grid[0]) & (ringing < top)])


def margins_of(loop: ct.StateSpace, with_disk: bool = True) -> Margins:
    if not loop.nstates:
        return Margins((0, np.inf), np.inf, np.inf, 2, 1)
    closed = ct.feedback(loop, np.eye(loop.ninputs))
    _, growth, doubt = measured_poles(closed.A, bool(loop.dt))
    if (growth > doubt).any():
        return UNSTABLE
    omega = frequencies(loop)
    rows = [_of_one_input(closed[i, i], omega) for i in range(loop.ninputs)]
    down, up, phase, delay, peak = np.transpose(rows)
    disk = float(np.min(ct.disk_margins(loop, omega)[0])) if with_disk else np.nan
    gain = float(down.max()), float(up.min())
    return Margins(gain, float(phase.min()), float(delay.min()), disk, float(peak.max()))


def _of_one_input(closed: ct.StateSpace, omega: Array) -> list[float]:
    """Return the two gain margins, the phase and delay margins, and the peak sensitivity.

    With the others closed, the loop is T / (1 - T). Unlike that, T has no pole on the boundary.
    """

    def T(w: Array | float) -> Array:
        return np.asarray(closed(np.exp(1j * w * float(closed.dt)) if closed.dt else 1j * w))

    def zeros(function: Callable[[Array], Array], possible: Array | bool = True) -> Array:
        changes = np.flatnonzero(np.diff(function(values) > 0) & possible)
        return np.array([_root(lambda w: function(T(w)), *omega[k : k + 2]) for k in changes])

    values = T(omega)
    crossovers = zeros(lambda value: value.real - 0.5)
    lags = np.array([np.angle(T(w) / (T(w) - 1)) for w in crossovers])
    phase = np.degrees(np.abs(lags).min(initial=np.inf))
    delay = (lags % (2 * np.pi) / crossovers).min(initial=np.inf)
    # Where T is real, a pole crosses the boundary at the gain 1 - 1 / T. It is so at both ends.
    matters = np.minimum(np.abs(values), np.abs(1 - values))[1:] > 0.1 / _NO_BOUND
    real = [T(w).real for w in (*zeros(np.imag, matters), omega[0] / 100)]
    with np.errstate(divide="ignore"):
        gains = 1 - 1 / np.array([*real, values[-1].real if closed.dt else closed.D[0, 0]])
    down = gains[(gains < 1) & (gains > 1 / _NO_BOUND)].max(initial=0)
    up = gains[(gains > 1) & (gains < _NO_BOUND)].min(initial=np.inf)
    return [down, up, phase, delay, max(np.abs(1 - values).max(), 0 if closed.dt else 1)]


def _root(function: Callable[[float], Array], low: float, high: float) -> float:
    """One frequency at a time rounds differently, so a zero may seem to be just outside."""
    if function(low) * function(high) > 0:
        return min(low, high, key=lambda w: abs(function(w)))
    return float(brentq(function, low, high, xtol=1e-14 * low))
