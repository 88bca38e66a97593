"""The responses that a design review shows: one for each set point, or one from a typical start."""

from typing import NamedTuple

import control as ct
import numpy as np

from .._types import Array
from .scenarios import Scenarios
from .subject import Bench

_STEP = 0.25, 0.75  # shares of a set point's range, between which it steps
_OTHERS = 12  # plants from across the ranges, beside the one at their middle


class StepResponse(NamedTuple):
    """The first run is on the plant at the middle of the ranges. The last axis is the run."""

    name: str  # of the signal that is moved
    time: Array
    signal: Array
    wanted: float
    inputs: Array  # (m, samples, runs): the controlled ones
    quantities: Array  # (q, samples, runs)
    rise: Array  # the time from 10 to 90% of the way
    overshoot: Array  # in percent of the step
    settling: Array  # the time from which it stays within 5% of the step


def responses(bench: Bench) -> list[StepResponse]:
    subject, count = bench.subject, 1 + _OTHERS if bench.drawn else 1
    found = []
    for j, name in enumerate(subject.held if subject.setpoints else [""]):
        scenarios = Scenarios(bench, count, 0)
        scenarios.values[..., 0] = bench.middle[:, 0]
        if subject.setpoints:  # the first step only brings the loop to rest
            scenarios.values, scenarios.signals = scenarios.values[[0, 0]], scenarios.signals[:2]
            scenarios.signals[:] = np.array(list(bench.signals.values()))[:, None]
            low, high = list(subject.setpoints.values())[j]
            scenarios.signals[:, j] = low + (high - low) * np.array(_STEP)[:, None]
        else:
            scenarios = Scenarios(bench, count, 0, np.tile(_typical_start(bench), count))
        rollouts, references, quantities = scenarios.trial(record=True).record
        x, first = rollouts.states[bench.wiring.states], 0
        if subject.setpoints:
            first = int(np.argmax(references[j, :, 0] != references[j, 0, 0]))
            signal = np.concatenate([rollouts.outputs, x])[subject.held[name]]
            wanted = references[j, -1]
        else:
            row = int(np.abs((x[:, 0, 0] - subject.x) / subject.scale).argmax())
            name, signal = subject.controller.layout.states[row], x[row]
            if not subject.held:
                signal = signal - references[row] + references[row, 0]
            wanted = signal[-1] if subject.held else references[row, 0]
        time, signal = rollouts.times[first:] - rollouts.times[first], signal[first:]
        inputs = rollouts.inputs[subject.controller.layout.controlled, first:]
        progress = (signal - signal[0]) / (wanted - signal[0])
        figures = np.transpose([_figures(time, run) for run in progress.T])
        shown = time, signal, float(wanted[0]), inputs, quantities[:, first:]
        found.append(StepResponse(name, *shown, *figures))
    return found


def limit_use(bench: Bench, steps: list[StepResponse]) -> tuple[dict[str, Array], dict[str, float]]:
    """Return the limits of each input and quantity, and the share of its room that is used."""
    subject, layout = bench.subject, bench.subject.controller.layout
    names = [*(layout.inputs[j] for j in layout.controlled), *subject.limited.names]
    limits = np.hstack([subject.input_limits, bench.bounds])
    resting = np.append(subject.u[layout.controlled], bench.resting)
    values = np.hstack([np.vstack([s.inputs, s.quantities]).reshape(len(names), -1) for s in steps])
    uses = np.nanmax((values - resting[:, None]) / (limits - resting)[:, :, None], axis=(0, 2))
    limited = np.flatnonzero(np.isfinite(limits).any(axis=0))
    return dict(zip(names, limits.T, strict=True)), {names[j]: float(uses[j]) for j in limited}


def _typical_start(bench: Bench) -> Array:
    """Return a deviation of the first state alone, half as large as the domain's."""
    starts = bench.subject.starts(np.random.default_rng(0), 200)
    far = starts[:, [np.abs(starts[0]).argmax()]]
    return far / 2 if len(far) > 12 else np.eye(len(far), 1) * far / 2


def _figures(time: Array, progress: Array) -> list[float]:
    """Return the rise time, overshoot and settling time of a response from 0 towards 1."""
    if not (np.isfinite(progress).all() and progress.max() > 0.9):
        return [np.inf, 0 if np.isfinite(progress).all() else np.inf, np.inf]
    info = ct.step_info(progress, time, final_output=1, SettlingTimeThreshold=0.05)
    return [info["RiseTime"], info["Overshoot"], np.nan_to_num(info["SettlingTime"], nan=np.inf)]
