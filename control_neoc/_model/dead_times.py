"""`sample_delayed`: a linear system with dead times, as the exact discrete one."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import control as ct
import numpy as np
import scipy.linalg

from .._types import Array
from .reading.arguments import positive_number, real_array, selection

_MOST_WAITING = 100  # states that only pass a signal on
_WHOLE = 1e-9  # of a sample: a dead time this near to whole samples is that


class _Path(NamedTuple):
    """What one input does, after one dead time."""

    source: int
    delay: float  # in samples
    B: Array
    D: Array


def sample_delayed(sys: ct.LTI, Ts: float, delays: Any) -> ct.StateSpace:
    """Sample a linear system with dead times exactly, with its inputs held.

    Parameters
    ----------
    sys : TransferFunction or StateSpace
        In continuous time.
    Ts : float
        The sample time.
    delays : float, array_like or dict
        Dead times, in the unit of `Ts`: one for all, one for each input, ``{input: dead time}``,
        or a matrix with a row for each output. They need not be whole samples.

    Returns
    -------
    StateSpace
        With the names of the inputs and outputs of `sys`. With one dead time for each input, the
        states of `sys` come first.

    Raises
    ------
    ValueError
        If the dead times take more than 100 states. It names a sample time that would do.

    Examples
    --------
    >>> import control as ct
    >>> plant = sample_delayed(ct.tf(2, [5, 1]), 1, 2.5)
    >>> ct.step_response(plant, 5).outputs.round(3).tolist()
    [0.0, 0.0, 0.0, 0.19, 0.518, 0.787]
    """
    if not isinstance(sys, (ct.TransferFunction, ct.StateSpace)):
        raise TypeError(f"sys must be a TransferFunction or a StateSpace, not {type(sys).__name__}")
    if sys.isdtime(strict=True):
        raise ValueError(f"sys has dt={sys.dt} already; give the continuous system")
    Ts, times = positive_number(Ts, "Ts"), _read_delays(delays, sys)
    if _waiting(times, Ts) > _MOST_WAITING:
        raise ValueError(
            f"at Ts={Ts:g} these dead times need {_waiting(times, Ts):.0f} states, past the size "
            f"limit of {_MOST_WAITING}; a sample time of {_slow_enough(times, Ts):g} would do"
        )
    names = {"inputs": sys.input_labels, "outputs": sys.output_labels}
    if (times == times[0]).all():
        whole = ct.ss(sys)
        paths = [_Path(j, d, whole.B[:, j], whole.D[:, j]) for j, d in enumerate(times[0] / Ts)]
        *matrices, lines = _sampled(whole.A, whole.C, paths, Ts, sys.input_labels)
        return _system(matrices, Ts, states=[*whole.state_labels, *lines], **names)
    matrices, states = _by_channels(sys, Ts, times)
    found = _system(matrices, Ts, states=states, **names)
    if np.abs(found.poles()).max(initial=0) < 1 - _WHOLE:
        return found
    # Two channels may each have a copy of one integrator, whose difference no input can move.
    least = ct.minreal(found, verbose=False)
    return found if least.nstates == found.nstates else _system(ct.ssdata(least), Ts, **names)


def _system(matrices: Any, Ts: float, **names: Any) -> ct.StateSpace:
    return ct.ss(*matrices, Ts, remove_useless_states=False, **names)


def _read_delays(delays: Any, sys: ct.LTI) -> Array:
    shape = sys.noutputs, sys.ninputs
    if isinstance(delays, Mapping):
        named, delays = delays, np.zeros(sys.ninputs)
        if named:
            places = selection(list(named), "delays", sys.input_labels)
            delays[places] = real_array(list(named.values()), "delays")
    times = real_array(delays, "delays")
    if times.shape not in ((), shape[1:], (1, shape[1]), shape):
        raise ct.ControlDimension(
            f"delays has shape {times.shape}; give a dead time for each of {sys.input_labels}, or "
            f"a {shape} matrix with a row for each output"
        )
    if (times < 0).any():
        raise ValueError(f"delays holds {times.min():g}, but a dead time cannot be negative")
    return np.broadcast_to(times, shape)


def _line_lengths(times: Array, Ts: float) -> tuple[float, float]:
    """Return the states that dead times take before the dynamics, and after them."""
    samples = np.ceil(times / Ts - _WHOLE)
    after = np.inf if (times == times[0]).all() else samples.max(axis=1).sum()
    return samples.max(axis=0).sum(), after


def _waiting(times: Array, Ts: float) -> float:
    return min(_line_lengths(times, Ts))


def _slow_enough(times: Array, Ts: float) -> float:
    """Return a round sample time at which the dead times take few enough states."""
    rounds = np.outer(10.0 ** np.arange(math.floor(math.log10(Ts)), 300), (1, 2, 5)).ravel()
    return next((T for T in rounds if _waiting(times, T) <= _MOST_WAITING), times.max())


def _by_channels(sys: ct.LTI, Ts: float, times: Array) -> tuple[list[Array], list[str]]:
    """Give each channel its own states, and delay the inputs or the outputs, whichever is less."""
    before, after = _line_lengths(times, Ts)
    dual = after < before  # then the transposed system is sampled, and transposed back
    sources, sinks = (sys.input_labels, sys.output_labels)[:: -1 if dual else 1]
    channels = {
        (i, j): ct.minreal(ct.ss(sys[i, j]), verbose=False) for i, j in np.ndindex(times.shape)
    }
    n = sum(channel.nstates for channel in channels.values())
    A, C, paths, states = np.zeros((n, n)), np.zeros((len(sinks), n)), [], list[str]()
    for (i, j), channel in channels.items():
        own = slice(len(states), len(states) + channel.nstates)
        name = f"{sys.output_labels[i]}_from_{sys.input_labels[j]}"
        states += [f"{name}[{k}]" for k in range(channel.nstates)]
        source, sink = (i, j) if dual else (j, i)
        B, D = np.zeros(n), np.zeros(len(sinks))
        A[own, own], D[sink] = channel.A.T if dual else channel.A, channel.D[0, 0]
        B[own], C[sink, own] = (channel.B[:, 0], channel.C[0])[:: -1 if dual else 1]
        if B.any() or D.any():
            paths.append(_Path(source, float(times[i, j] / Ts), B, D))
    A, B, C, D, lines = _sampled(A, C, paths, Ts, sources)
    return [A.T, C.T, B.T, D.T] if dual else [A, B, C, D], states + lines


def _sampled(
    A: Array, C: Array, paths: list[_Path], Ts: float, sources: list[str]
) -> tuple[Array, Array, Array, Array, list[str]]:
    """Return the matrices, whose last states are the past inputs, and the names of those."""
    n, lengths = len(A), [0] * len(sources)
    for path in paths:
        lengths[path.source] = max(lengths[path.source], math.ceil(path.delay - _WHOLE))
    firsts, size = n + np.cumsum([0, *lengths]), n + sum(lengths)

    def column(source: int, age: int) -> int:
        """Where an input of so many samples ago is, among the states and then the inputs."""
        return firsts[source] + age - 1 if age else size + source

    def after_step(B: Array, time: float) -> Array:
        return scipy.linalg.expm(time * np.block([[A, B[:, None]], [np.zeros(n + 1)]]))[:n, n]

    top, bottom = (np.zeros((rows, size + len(sources))) for rows in (size, len(C)))
    top[:n, :n], bottom[:, :n] = scipy.linalg.expm(Ts * A), C
    for source, delay, B, D in paths:
        oldest = math.ceil(delay - _WHOLE)
        # Part of the way through a sample, a newer input takes over from the oldest.
        newer = after_step(B, (oldest - delay) * Ts) if oldest - delay > _WHOLE else 0 * B
        top[:n, column(source, oldest)] += after_step(B, Ts) - newer
        top[:n, column(source, max(oldest - 1, 0))] += newer
        bottom[:, column(source, oldest)] += D
    past = [(source, age) for source, length in enumerate(lengths) for age in range(length)]
    for source, age in past:
        top[column(source, age + 1), column(source, age)] = 1
    lines = [f"{sources[source]}_on_its_way[{age}]" for source, age in past]
    return top[:, :size], top[:, size:], bottom[:, :size], bottom[:, size:], lines
