"""Logs of a plant's inputs and outputs, in the forms in which users have them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np

from .._types import Array
from .arguments import real_array


class Log(NamedTuple):
    t: Array
    u: Array  # (inputs, samples), each held until the next
    y: Array  # (outputs, samples), with NaN in the gaps

    def steps(self, period: float) -> list[int]:
        """Return how many periods there are from each sample to the next."""
        counts = np.diff(self.t) / period
        if (np.abs(counts - counts.round()) > 1e-3).any() or (counts.round() < 1).any():
            raise ValueError(f"the times of the log must be whole steps of {period:g} apart")
        return counts.round().astype(int).tolist()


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
    if isinstance(record, ct.TimeResponseData):
        if record.ntraces > 1 or record.u is None:
            raise ValueError(
                "a response must have one trace, with its inputs; give several as a list"
            )
        record = record.t, *(np.reshape(part, (len(part), -1)) for part in (record.u, record.y))
    if not (isinstance(record, (list, tuple)) and len(record) == 3):
        raise TypeError(f"a log must be (t, u, y) or a TimeResponseData, not {record!r:.60}")
    t = real_array(record[0], "the log's times").squeeze()
    if t.ndim != 1 or len(t) < 2:
        raise ValueError(
            f"the log's times have the shape {t.shape}, but must be a sequence of at least two"
        )
    for k in np.flatnonzero(np.diff(t) <= 0)[:1]:
        raise ValueError(f"the log's times must rise, but t[{k + 1}]={t[k + 1]:g} follows {t[k]:g}")
    u = _rows(real_array(_by_name(record[1], inputs), "the log's inputs"), "inputs", inputs, len(t))
    try:
        y = np.array(_by_name(record[2], outputs), float)
    except (TypeError, ValueError):
        raise TypeError(
            f"the log's outputs must be an array of real numbers, not {record[2]!r:.60}"
        ) from None
    return Log(t, u, _rows(np.where(np.isfinite(y), y, np.nan), "outputs", outputs, len(t)))


def _by_name(signals: Any, names: Sequence[str]) -> Any:
    """Put the columns of a table, such as pandas's, in the plant's order, with a row for each."""
    if not hasattr(signals, "columns"):
        return signals
    return np.asarray(signals[list(names)] if set(names) <= set(signals.columns) else signals).T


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
