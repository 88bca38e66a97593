"""The stability margins of a loop that is broken at its inputs."""

from dataclasses import dataclass

import control as ct
import numpy as np
from scipy.optimize import brentq

from .._numerics.arrays import increment
from .._numerics.riccati import growth
from .._types import Array

_GAINS = np.geomspace(1, 1e6, 241)[1:]  # factors that are tried; a loop stable at all has no bound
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


def frequencies(loop: ct.StateSpace) -> Array:
    """Return frequencies that span the poles of the open and the closed loop, and their peaks."""
    period = float(loop.dt or 0)
    poles = np.append(loop.poles(), ct.feedback(loop, np.eye(loop.ninputs)).poles())
    if period:
        poles = np.log(poles[np.abs(poles) > 1e-9].astype(complex)) / period
    sizes = np.abs(poles)[np.abs(poles) > 1e-7 * np.abs(poles).max(initial=0)]
    top = np.pi / period * (1 - 1e-9) if period else 1e3 * sizes.max(initial=1e-3)
    grid = np.geomspace(1e-3 * sizes.min(initial=top), top, _FREQUENCIES)
    ringing = np.abs(poles.imag) * (1 + 1e-6)
    return np.union1d(grid, ringing[(ringing > grid[0]) & (ringing < top)])


def margins_of(loop: ct.StateSpace, with_disk: bool = True) -> Margins:
    m = loop.ninputs
    if not loop.nstates:
        return Margins((0, np.inf), np.inf, np.inf, 2, 1)
    if _growth(loop, np.ones(m)) > 0:
        return Margins((1, 1), 0, 0, 0, np.inf)
    omega, rows = frequencies(loop), []
    for i in range(m):
        single = ct.feedback(loop, np.diag(np.arange(m) != i).astype(float))[i, i]
        rows.append(
            [*(_gain_limit(loop, i, power) for power in (-1, 1)), *_by_frequency(single, omega)]
        )
    down, up, phase, delay, peak = np.transpose(rows)
    disk = float(np.min(ct.disk_margins(loop, omega)[0])) if with_disk else np.nan
    gain = float(down.max()), float(up.min())
    return Margins(gain, float(phase.min()), float(delay.min()), disk, float(peak.max()))


def _growth(loop: ct.StateSpace, gains: Array) -> float:
    """Return how far the closed loop's worst pole is beyond the boundary, and beyond rounding."""
    through = np.linalg.solve(np.eye(len(gains)) + gains[:, None] * loop.D, gains[:, None] * loop.C)
    poles, discrete = np.linalg.eigvals(loop.A - loop.B @ through), bool(loop.dt)
    rounding = 1e-9 * np.abs(increment(loop.A, np.eye(len(poles)), discrete)).max()
    return float(growth(poles, discrete).max() - rounding)


def _gain_limit(loop: ct.StateSpace, i: int, power: int) -> float:
    """By the poles, since ``ct.margin`` misses a crossing at zero or at the Nyquist frequency."""

    def excess(factor: float) -> float:
        return _growth(loop, np.where(np.arange(loop.ninputs) == i, factor, 1))

    stable = 1.0
    for factor in _GAINS**power:
        if excess(factor) > 0:
            return float(brentq(excess, stable, factor))
        stable = factor
    return np.inf if power > 0 else 0.0


def _by_frequency(loop: ct.StateSpace, omega: Array) -> tuple[float, float, float]:
    """Return the phase margin, the delay margin and the peak sensitivity of a single loop."""

    def response(w: Array | float) -> Array:
        return np.asarray(loop(np.exp(1j * w * float(loop.dt)) if loop.dt else 1j * w))

    values = response(omega)
    changes = np.flatnonzero(np.diff(np.abs(values) > 1))
    crossings = np.array(
        [brentq(lambda w: np.abs(response(w)) - 1, *omega[k : k + 2]) for k in changes]
    )
    lags = np.array([np.angle(-response(w)) for w in crossings])
    phase = np.degrees(np.abs(lags).min(initial=np.inf))
    delay = (lags % (2 * np.pi) / crossings).min(initial=np.inf)
    return phase, delay, max(1 / np.abs(1 + values).min(), 0 if loop.dt else 1)
