"""When a manoeuvre starts and ends, and at which times it is sampled."""

from typing import Any

import numpy as np

from ..._model.reading.arguments import real_array
from ..._runtime.links.timebase import Timebase
from ..._types import Array

_SHORTEST = 1e-6  # of the guessed duration: the least that a free one may be


def just_before(times: Any, lengths: Any) -> Any:
    return times - np.maximum(1e-10 * lengths, 4 * np.spacing(np.abs(times)))


def read_times(timepts: Any) -> Array:
    times = real_array(timepts, "timepts")
    if times.ndim != 1 or len(times) < 2 or (np.diff(times) <= 0).any():
        raise ValueError("timepts must be an ascending sequence of at least two times")
    return times


def steps_of(times: Array, timebase: Timebase) -> Array:
    """Return the time of every step or, in continuous time, the time points themselves."""
    if not timebase.discrete:
        return times
    period = np.diff(times).min() if timebase.dt is True else timebase.period
    steps = (times - times[0]) / period
    whole = np.abs(steps - np.round(steps)) <= 1e-6
    if timebase.stepping_plant and not whole.all():
        raise ValueError(f"timepts must be whole steps of {period:g} apart, for a discrete plant")
    if not whole[-1] or round(steps[-1]) < 1:
        raise ValueError(
            f"timepts span {np.ptp(times):g}, which is no whole number of samples of {period:g}"
        )
    breaks = times[0] + period * np.arange(round(steps[-1]) + 1)
    breaks[np.round(steps[whole]).astype(int)] = times[whole]  # the plant may compare them exactly
    return breaks


def read_stretch(final_time: Any, times: Array, discrete: bool) -> Array | None:
    """Return the least and the greatest factor by which the time points may stretch."""
    if final_time is None:
        return None
    if discrete:
        raise ValueError(
            "final_time needs a continuous plant, since steps cannot stretch; pass the continuous "
            "model with sample_time="
        )
    ends = real_array(final_time, "final_time", allow_infinite=True)
    if ends.shape != (2,) or not ends[0] <= ends[1] or not ends[1] > times[0] or ends[0] == np.inf:
        raise ValueError(
            f"final_time must be (low, high), with high after the start at {times[0]:g}, "
            f"not {final_time!r:.60}"
        )
    return np.maximum((ends - times[0]) / np.ptp(times), _SHORTEST)
