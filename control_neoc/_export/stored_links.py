"""The entries of a guard, a filter and a trajectory, which version 2 added to the file."""

from typing import Any

import numpy as np

from .._model.table import DOT, NUMBER, OPERATIONS, Table
from .._runtime.course import Course
from .._runtime.filter import Filter
from .._runtime.foresight import Foresight
from .archive import Reader, require
from .tables import Guarding, Sensing

MOST_WORK = 2_000_000  # scalar operations of a model, in one look ahead or one prediction
_MOST_OPERATIONS = 200_000
_MOST_POINTS, _MOST_ROWS, _MOST_POWERS = 200, 1000, 8
_TABLE = ("operands", "numbers", "terms", "results")
_FILTER = ("start", "start_root", "process_root", "noise_root", "ranges", "parts")


def _table_entries(prefix: str, table: Table) -> dict[str, Any]:
    names, codes = np.unique(np.array(table.operations, str), return_inverse=True)
    entries = {"names": names, "codes": codes} | {name: getattr(table, name) for name in _TABLE}
    return {f"{prefix}_{name}": value for name, value in entries.items()}


def _table(read: Reader, prefix: str, width: int, size: int, calls: int) -> Table:
    """Read a function of `width` arguments and `size` results, of which a sample makes `calls`."""
    names, codes = read(f"{prefix}_names", "U", None).tolist(), read(f"{prefix}_codes", "i", None)
    for name in set(names) - {*OPERATIONS, NUMBER, DOT}:
        raise ValueError(f"the entry '{prefix}_names' holds the unknown operation {name!r:.40}")
    require((codes >= 0) & (codes < len(names)), f"{prefix}_codes")
    operands = read(f"{prefix}_operands", "i", len(codes), 3)
    numbers = read(f"{prefix}_numbers", "f", None, finite=False)
    terms = read(f"{prefix}_terms", "i", len(numbers))
    if len(codes) > _MOST_OPERATIONS or (len(codes) + len(numbers)) * calls > MOST_WORK:
        raise ValueError(f"the table {prefix!r} has an absurd size for one sample's work")
    slots = width + np.arange(len(codes))
    plain = np.array([name in OPERATIONS for name in names], bool)[codes]
    require((operands >= 0) & ((operands < slots[:, None]) | ~plain[:, None]), f"{prefix}_operands")
    starts, stops = operands[~plain, :2].T  # these ranges must tile the numbers
    tiled = np.array_equal(np.append(0, stops), np.append(starts, len(numbers)))
    require(tiled and (stops > starts).all(), f"{prefix}_operands")
    require((terms >= 0) & (terms < np.repeat(slots[~plain], stops - starts)), f"{prefix}_terms")
    results = read(f"{prefix}_results", "i", size)
    require((results >= 0) & (results < width + len(codes)), f"{prefix}_results")
    return Table(width, tuple(names[code] for code in codes), operands, numbers, terms, results)


def guard_entries(guarding: Guarding) -> dict[str, Any]:
    own = {
        "names": np.array(guarding.names, str),
        "bounded": guarding.bounded,
        "exact": guarding.exact,
    }
    entries = {f"guard_{name}": value for name, value in (own | guarding.sight._asdict()).items()}
    entries |= _table_entries("guard_update", guarding.update)
    return entries | _table_entries("guard_quantities", guarding.quantities)


def read_guard(read: Reader, nstates: int, others: int) -> Guarding:
    """`others` counts the model's arguments after its states."""
    names, lengths = read("guard_names", "U", None).tolist(), read("guard_lengths", "f", None)
    q, parts = len(names), read("guard_parts", "i", len(lengths))
    first, last = (read(f"guard_{name}", "i", q) for name in ("first", "last"))
    require(0 < q <= _MOST_ROWS, "guard_names")
    require(len(lengths) <= _MOST_POINTS and (lengths > 0).all(), "guard_lengths")
    require((parts > 0) & (parts <= MOST_WORK), "guard_parts")
    require((first >= 0) & (first <= _MOST_POINTS), "guard_first")
    require((last >= -1) & (last <= len(lengths)), "guard_last")
    require((last - first + 1).clip(0).sum() <= _MOST_ROWS, "guard_last")
    require(np.abs(backoff := read("guard_backoff", "f", q)) < 1, "guard_backoff")
    require(parts.sum() * nstates <= MOST_WORK, "guard_parts")
    return Guarding(
        tuple(names),
        _table(read, "guard_update", nstates + others, nstates, 4 * int(parts.sum())),
        _table(read, "guard_quantities", nstates + others, q, len(lengths) + 1),
        read("guard_bounded", "b", 2, q),
        read("guard_exact", "b", q),
        Foresight(lengths, parts, first, last, backoff, read("guard_easing", "b", 1)),
    )


def filter_entries(sensing: Sensing) -> dict[str, Any]:
    entries = {f"filter_{name}": getattr(sensing.filter, name) for name in _FILTER}
    entries |= {f"filter_{k}": np.array(getattr(sensing, k), str) for k in ("outputs", "estimated")}
    entries |= _table_entries("filter_update", sensing.update)
    return entries | _table_entries("filter_measure", sensing.measure)


def read_filter(
    read: Reader, nplant: int, ninputs: int, parameters: tuple[str, ...], period: float
) -> Sensing:
    outputs, estimated = (read(f"filter_{k}", "U", None).tolist() for k in ("outputs", "estimated"))
    require(len(set(estimated) & set(parameters)) == len(estimated), "filter_estimated")
    size, count, parts = nplant + len(estimated), len(outputs), int(read("filter_parts", "i"))
    require(count, "filter_outputs")
    require(0 < parts * size <= MOST_WORK // 100, "filter_parts")
    kalman = Filter(
        read("filter_start", "f", size),
        read("filter_start_root", "f", size, size),
        read("filter_process_root", "f", size, size),
        read("filter_noise_root", "f", count, count),
        read("filter_ranges", "f", 2, len(estimated)),
        period,
        parts,
    )
    for name in ("start_root", "noise_root"):
        require(np.triu(getattr(kalman, name), 1) == 0, f"filter_{name}")
    require(np.diag(kalman.noise_root) > 0, "filter_noise_root")
    require(kalman.ranges[0] <= kalman.ranges[1], "filter_ranges")
    width = nplant + ninputs + len(parameters)
    update = _table(read, "filter_update", width, nplant * (size + 1), parts)
    measure = _table(read, "filter_measure", width, count * (size + 1), 1)
    return Sensing(tuple(outputs), tuple(estimated), kalman, update, measure)


def read_course(read: Reader, n: int, m: int) -> Course:
    breaks = read("course_breaks", "f", None)
    require(len(breaks) > 1 and (np.diff(breaks) > 0).all(), "course_breaks")
    coefficients = read("course_coefficients", "f", len(breaks) - 1, None, n + m + m * n)
    require(0 < coefficients.shape[1] <= _MOST_POWERS, "course_coefficients")
    return Course(breaks, coefficients, n)
