"""The arguments of `fit_parameters`, read and checked."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import listed
from .._model.plant import read_system
from .._model.reading.arguments import choice, intervals, nearest, real_array, selection, vector
from .._model.reading.logs import Log, read_logs
from .._model.reading.parameters import copied, mapping, real_number
from .._types import Array
from .predictor import Predictor


class FitProblem(NamedTuple):
    predictor: Predictor
    logs: list[Log]
    outputs: list[str]
    values: Array
    guesses: list[Array]  # at the starts, each with a row for every record
    bounds: Array
    delays: Array  # (2, inputs): the range of each dead time, whose ends meet if it is known
    period: float  # of a plant that steps; otherwise 0
    fits_starts: bool


class FitOptions(NamedTuple):
    params: Any
    initial_state: Any
    bounds: Any
    interpolation: Any
    input_delay: Any
    fit_initial_state: Any


def read_fit(sys: Any, data: Any, estimate: Any, options: FitOptions) -> FitProblem:
    plant, given = read_system(sys), copied(dict(mapping(options.params or {}, "params")))
    initial_state, between = options.initial_state, options.interpolation
    fits_starts = choice(options.fit_initial_state, "fit_initial_state", (True, False))
    if not fits_starts and initial_state is None:
        raise ValueError("fit_initial_state=False needs the initial_state")
    if choice(between, "interpolation", (None, "hold", "linear")) == "linear" and plant.discrete:
        raise ValueError(
            'a discrete plant has no inputs between its steps; use interpolation="hold"'
        )
    params = plant.params | given
    names = [estimate] if isinstance(estimate, str) else list(estimate)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"estimate must name some parameters, each once, not {estimate!r}")
    for name in names:
        if name not in params:
            raise ValueError(
                f"estimate names the unknown parameter {name!r}{nearest(name, params)}; a "
                "parameter needs a first guess, in the system or in params"
            )
    values = np.array([real_number(name, params[name]) for name in names])
    outputs = plant.output_names(np.ones(len(plant.states)), np.ones(len(plant.inputs)), params)
    logs = read_logs(data, plant.inputs, outputs)
    if between or plant.discrete:
        logs = [log._replace(linear=between == "linear") for log in logs]
    period = min(np.diff(log.t).min() for log in logs) if plant.dt is True else plant.dt or 0
    for log in logs if period else ():
        log.steps(period)  # it refuses times that are not whole steps apart
    delays = _delays(options.input_delay, plant.inputs, period)
    seen = np.isfinite(np.hstack([log.y for log in logs])).sum(axis=1)
    if not seen.all():
        empty = [name for name, count in zip(outputs, seen, strict=True) if not count]
        raise ValueError(f"the log has no finite sample of {listed(empty)}")
    if seen.sum() <= (unknowns := len(names) + fits_starts * len(logs) * len(plant.states)):
        raise ValueError(f"the log has {seen.sum()} samples, too few for {unknowns} unknowns")
    limits = _bounds(options.bounds, names, values)
    predictor = Predictor(plant, params, names, len(outputs))
    if initial_state is None:
        guesses = _guesses(predictor, logs, values)
    else:
        guesses = [_starts(initial_state, plant.states, len(logs))]
        u, timed = logs[0].u[:, 0], np.append(logs[0].t[0], values)
        for model in predictor.update, predictor.output:
            model.require(params, guesses[0][0], u, timed, where=lambda: "the initial_state")
    return FitProblem(
        predictor, logs, outputs, values, guesses, limits, delays, period, fits_starts
    )


def _delays(given: Any, inputs: list[str], period: float) -> Array:
    if not (given is None or isinstance(given, Mapping)):
        raise TypeError(
            f"input_delay must be a dict, {{input: value or (low, high)}}, not {given!r:.60}"
        )
    delays = np.zeros((2, len(inputs)))
    for name, value in (given or {}).items():
        ends = (
            intervals(value, "input_delay", [name])
            if np.ndim(value)
            else real_array(value, "input_delay")
        )
        if (ends < 0).any():
            raise ValueError(f"input_delay for {name} is {value}, but cannot be negative")
        if period and not ends.ndim and abs(ends / period - np.round(ends / period)) > 1e-6:
            raise ValueError(
                f"input_delay for {name} must be whole steps of {period:g}, not {value}"
            )
        delays[:, selection([name], "input_delay", inputs)] = ends
    return delays


def _bounds(bounds: Any, names: list[str], values: Array) -> Array:
    given = mapping(bounds or {}, "bounds")
    for name in given.keys() - set(names):
        raise ValueError(f"bounds names {name!r}, which is not estimated{nearest(name, names)}")
    pairs = [given.get(name, (None, None)) for name in names]
    if any(np.shape(pair) != (2,) for pair in pairs):
        raise ValueError(f"bounds must give a name its (low, high), not {bounds!r:.60}")
    pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in pairs]
    limits = intervals(pairs, "bounds", names, allow_infinite=True)
    for name, value, (low, high) in zip(names, values, limits.T, strict=True):
        if not low <= value <= high:
            raise ValueError(f"the first guess {name}={value:g} is outside ({low:g}, {high:g})")
    return limits


def _starts(given: Any, states: list[str], records: int) -> Array:
    starts = real_array(given, "initial_state")
    if starts.shape == (records, len(states)):
        return starts.copy()
    return np.tile(vector(starts, "initial_state", states), (records, 1))


def _guesses(predictor: Predictor, logs: list[Log], values: Array) -> list[Array]:
    """Return states that explain the first measurements, with the hidden ones at a few levels."""
    n, guesses = len(predictor.plant.states), []
    for level in 0, 1, np.nanmedian(np.abs(np.hstack([log.y for log in logs]))):
        starts = np.full((len(logs), n), float(level))
        for x, log in zip(starts, logs, strict=True):
            y = log.y[np.arange(len(log.y)), np.isfinite(log.y).argmax(axis=1)]
            row = np.append(values, np.r_[log.t[0], 1, log.u[:, 0]])[:, None]
            for _ in range(5):
                outputs, (H,) = predictor.output.jacobian(
                    predictor.params, np.full(n, 1e-6), x[:, None], *predictor.arguments(row)
                )
                known = np.isfinite(y - outputs[:, 0]) & np.isfinite(H).all(axis=1)
                x += np.linalg.pinv(H[known]) @ (y - outputs[:, 0])[known]
        guesses.append(starts)
    return guesses
