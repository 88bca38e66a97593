"""Logs of a plant's inputs and outputs, in the forms in which users have them."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np

from ..._errors import listed
from ..._types import Array
from .arguments import real_array


class Log(NamedTuple):
    t: Array
    u: Array  # (inputs, samples), from each time on
    y: Array  # (outputs, samples), with NaN in the gaps
    arriving: Array  # the inputs just before each time, where a row of the log says so; else `u`
    linear: bool  # whether they go from one sample to the next in a straight line, or are held

    def steps(self, period: float) -> list[int]:
        """Return how many periods there are from each sample to the next."""
        counts = np.diff(self.t) / period
        if (np.abs(counts - counts.round()) > 1e-3).any() or (counts.round() < 1).any():
            raise ValueError(f"the times of the log must be whole steps of {period:g} apart")
        return counts.round().astype(int).tolist()

    def input_at(self, j: int, times: Array) -> tuple[Array, Array]:
        """Return one input and its rate. Before the log, it is that of the first row."""
        k = self.t.searchsorted(times, "right") - 1
        rates = np.zeros(len(self.t))
        if self.linear:
            rates[:-1] = (self.arriving[j, 1:] - self.u[j, :-1]) / np.diff(self.t)
        values = self.u[j, k] + rates[k] * (times - self.t[k])
        return np.where(k < 0, self.arriving[j, 0], values), rates[k]


def read_logs(data: Any, inputs: Sequence[str], outputs: Sequence[str]) -> list[Log]:
    """Read one record or several."""
    records = isinstance(data, (list, tuple)) and len(data) and all(map(_is_record, data))
    return [read_log(each, inputs, outputs) for each in (data if records else [data])]


def _is_record(item: Any) -> bool:
    three = isinstance(item, (list, tuple)) and len(item) == 3
    return isinstance(item, ct.TimeResponseData) or (
        three and np.ndim(item[0]) == 1 and len(item[0]) > 3
    )


def read_log(record: Any, inputs: Sequence[str], outputs: Sequence[str]) -> Log:
    if simulated := isinstance(record, ct.TimeResponseData):
        record = _parts(record, inputs)
    if not (isinstance(record, (list, tuple)) and len(record) == 3):
        raise TypeError(f"a log must be (t, u, y) or a TimeResponseData, not {record!r:.60}")
    t = _times(record[0])
    u, y = (
        _rows(_numbers(_by_name(signals, kind, names), kind), kind, names, len(t))
        for signals, kind, names in ((record[1], "inputs", inputs), (record[2], "outputs", outputs))
    )
    for j, k in np.argwhere(np.isnan(u))[:1]:
        raise ValueError(
            f"the log's inputs have a gap, a NaN or a masked value, in {inputs[j]} at t={t[k]:g}; "
            "only outputs may, so fill it in, or cut the log into records there"
        )
    # A logger may write two rows at a step: what was, and what now is.
    again = np.diff(t) == 0
    unclear = again & ~np.diff(u).any(axis=0) & (np.abs(np.diff(y)) > 0).any(axis=0)
    for k in np.flatnonzero(unclear | (again & np.append(again[1:], False)))[:1]:
        raise ValueError(
            f"the log's times must rise, but t[{k + 1}]={t[k]:g} comes again, and not as the two "
            "rows of a step in an input; its clock may be too coarse"
        )
    first, last = np.append(True, ~again), np.append(~again, True)
    if first.sum() < 2:
        raise ValueError("the log's times must be a sequence of at least two")
    return Log(t[last], u[:, last], y[:, last], u[:, first], simulated)


def _parts(response: ct.TimeResponseData, inputs: Sequence[str]) -> tuple[Array, Any, Any]:
    if response.ntraces > 1 or response.u is None:
        raise ValueError("a response must have one trace, with its inputs; give several as a list")
    u, y = (np.reshape(part, (len(part), -1)) for part in (response.u, response.y))
    given, shown = (
        dict(zip(labels, rows, strict=True)) if labels else rows
        for labels, rows in ((response.input_labels, u), (response.output_labels, y))
    )
    # A closed loop has the plant's inputs among its outputs.
    looped = isinstance(shown, dict) and all(name in shown for name in inputs)
    named = isinstance(given, dict) and all(name in given for name in inputs)
    return response.t, shown if looped and not named else given, shown


def _times(given: Any) -> Array:
    """Time stamps count in seconds from the first, and durations in seconds."""
    if np.ma.is_masked(given):
        raise ValueError("the log's times have masked values; leave those rows out")
    raw = np.ravel(given) if np.ndim(np.squeeze(np.asarray(given))) == 1 else np.asarray(given)
    first = raw.flat[0] if raw.size else None
    if isinstance(first, datetime.date):  # in one zone, a difference would ignore summer time
        stamps = [
            e.astimezone(datetime.timezone.utc) if getattr(e, "tzinfo", 0) else e for e in raw
        ]
        raw = np.array([(stamp - stamps[0]).total_seconds() for stamp in stamps])
    elif isinstance(first, (np.datetime64, np.timedelta64, datetime.timedelta)):
        raw = raw - first if isinstance(first, np.datetime64) else raw
        raw = raw.astype("timedelta64[ns]") / np.timedelta64(1, "s")
    if isinstance(first, str):
        raise TypeError(
            f"the log's times are text, such as {first!r:.40}; parse them first, with "
            "pandas.to_datetime or float"
        )
    t = real_array(raw, "the log's times")
    if t.ndim != 1 or len(t) < 2:
        raise ValueError(
            f"the log's times have the shape {t.shape}, but must be a sequence of at least two"
        )
    for k in np.flatnonzero(np.diff(t) < 0)[:1]:
        raise ValueError(f"the log's times must rise, but t[{k + 1}]={t[k + 1]:g} follows {t[k]:g}")
    return t


def _by_name(signals: Any, kind: str, names: Sequence[str]) -> Any:
    """Put labelled signals in the plant's order. If no label is one of its names, they are so."""
    labels = getattr(signals, "columns", getattr(getattr(signals, "dtype", None), "names", None))
    if labels is None and not isinstance(signals, Mapping):
        return signals
    labels, found = list(signals if labels is None else labels), []
    for name in names:
        alike = [label for label in labels if _plain(label) == _plain(name)]
        if len(alike := [label for label in alike if label == name] or alike) > 1:
            raise ValueError(f"the log's {kind} have {name} more than once, as {alike}")
        found += alike
    if found and len(set(found)) < len(names):
        missing = [name for name in names if _plain(name) not in map(_plain, found)] or names
        raise ValueError(
            f"of the plant's {kind}, the log names {listed(list(map(str, found)))} but not "
            f"{listed(missing)}, so it is unclear which is which; its labels are {labels!s:.200}"
        )
    if hasattr(signals, "columns"):
        return _numbers(signals[found or labels], kind).T
    return [_numbers(signals[label], kind) for label in found or labels]


def _plain(label: Any) -> str:
    return str(label).strip().casefold()


def _numbers(signals: Any, kind: str) -> Array:
    """Return floats, with NaN for whatever is missing."""
    try:
        if hasattr(signals, "to_numpy"):
            signals = signals.to_numpy(na_value=np.nan, dtype=float)
        if signals is None or np.ma.array(signals).dtype.kind in "cmMUS":
            raise TypeError
        array: Array = np.ma.array(signals, float).filled(np.nan)
    except (TypeError, ValueError):
        raise TypeError(
            f"the log's {kind} must be an array of real numbers, not {signals!r:.60}"
        ) from None
    return np.where(np.isfinite(array), array, np.nan)


def _rows(array: Array, kind: str, names: Sequence[str], samples: int) -> Array:
    """As in python-control, a square array has a row for each signal."""
    if array.ndim == 0 and kind == "inputs":
        return np.full((len(names), samples), array)
    for turned in np.atleast_2d(array), np.atleast_2d(array).T:
        if turned.shape == (len(names), samples):
            return turned.copy()
    raise ct.ControlDimension(
        f"the log's {kind} have the shape {array.shape}, whose length differs from that of "
        f"its {samples} times, or which has no row for each of {list(names)}"
    )
