"""The entries of each link of a controller in the file."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._model.table import DOT, NUMBER, OPERATIONS, Table
from .._numerics.approximation.gated_network import GatedNetwork
from .._numerics.approximation.series import Series
from .._runtime.links.filter import Filter
from .._runtime.links.horizon import Horizon
from .._runtime.links.targeting import ITERATIONS
from .._runtime.links.time_varying import TimeVaryingLaw
from .._runtime.portable.tables import (
    FilterTables,
    GatedLaw,
    GuardTables,
    LinkFunction,
    Tables,
    TargetTables,
)
from .._types import Array
from .archive import Reader, require

MOST_WORK = 2_000_000  # scalar operations of a model, in one look ahead or one prediction
_MOST_OPERATIONS = 200_000
_MOST_POINTS, _MOST_ROWS, _MOST_POWERS = 200, 1000, 8
_MOST_ORDER = 100  # of a Chebyshev series
# The keys are the file's own, and stay as they are when a name in the code changes.
_HORIZON = ("lengths", "parts", "first", "last", "backoff", "easing")
_TABLE = ("operands", "numbers", "terms", "results")
_FILTER = (
    "start",
    "start_root",
    "process_root",
    "noise_root",
    "ranges",
    "parts",
    "wrapping",
    "periodic",
    "spill",
    "recall",
)


def table_entries(prefix: str, table: LinkFunction) -> dict[str, Any]:
    assert isinstance(table, Table)
    names, codes = np.unique(np.array(table.operations, str), return_inverse=True)
    entries = {"names": names, "codes": codes} | {name: getattr(table, name) for name in _TABLE}
    return {f"{prefix}_{name}": value for name, value in entries.items()}


def read_table(read: Reader, prefix: str, width: int, size: int | None, calls: int) -> Table:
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


def guard_entries(guarding: GuardTables) -> dict[str, Any]:
    own: dict[str, Any] = {"names": np.array(guarding.names, str)}
    own |= {name: getattr(guarding, name) for name in ("bounded", "exact", "margins")}
    own |= dict(zip(_HORIZON, guarding.horizon, strict=True))
    entries = {f"guard_{name}": value for name, value in own.items()}
    entries |= table_entries("guard_update", guarding.update)
    return entries | table_entries("guard_quantities", guarding.quantities)


def read_guard(read: Reader, version: int, nstates: int, others: int) -> GuardTables:
    """`others` counts the model's arguments after its states."""
    names, lengths = read("guard_names", "U", None).tolist(), read("guard_lengths", "f", None)
    q, substeps = len(names), read("guard_parts", "i", len(lengths))
    first, last = (read(f"guard_{name}", "i", q) for name in ("first", "last"))
    require(0 < q <= _MOST_ROWS, "guard_names")
    require(len(lengths) <= _MOST_POINTS and (lengths > 0).all(), "guard_lengths")
    require((substeps > 0) & (substeps <= MOST_WORK), "guard_parts")
    require((first >= 0) & (first <= _MOST_POINTS), "guard_first")
    require((last >= -1) & (last <= len(lengths)), "guard_last")
    require((last - first + 1).clip(0).sum() <= _MOST_ROWS, "guard_last")
    require(np.abs(backoff := read("guard_backoff", "f", q)) < 1, "guard_backoff")
    require(substeps.sum() * nstates <= MOST_WORK, "guard_parts")
    margins = read("guard_margins", "f", q) if version > 2 else np.zeros(q)
    require(margins >= 0, "guard_margins")
    return GuardTables(
        tuple(names),
        read_table(read, "guard_update", nstates + others, nstates, 4 * int(substeps.sum())),
        read_table(read, "guard_quantities", nstates + others, q, len(lengths) + 1),
        read("guard_bounded", "b", 2, q),
        read("guard_exact", "b", q),
        Horizon(lengths, substeps, first, last, backoff, read("guard_easing", "b", 1)),
        margins,
    )


def filter_entries(sensing: FilterTables) -> dict[str, Any]:
    entries = {
        f"filter_{name}": getattr(sensing.filter, "substeps" if name == "parts" else name)
        for name in _FILTER
    }
    entries |= {f"filter_{k}": np.array(getattr(sensing, k), str) for k in ("outputs", "estimated")}
    entries |= table_entries("filter_update", sensing.update)
    return entries | table_entries("filter_measure", sensing.measure)


def read_filter(
    read: Reader,
    version: int,
    nplant: int,
    ninputs: int,
    parameters: tuple[str, ...],
    period: float,
) -> FilterTables:
    outputs, estimated = (read(f"filter_{k}", "U", None).tolist() for k in ("outputs", "estimated"))
    require(len(set(estimated) & set(parameters)) == len(estimated), "filter_estimated")
    size, count, substeps = nplant + len(estimated), len(outputs), int(read("filter_parts", "i"))
    require(count, "filter_outputs")
    require(0 < substeps * size <= MOST_WORK // 100, "filter_parts")
    kalman = Filter(
        read("filter_start", "f", size),
        read("filter_start_root", "f", size, size),
        read("filter_process_root", "f", size, size),
        read("filter_noise_root", "f", count, count),
        read("filter_ranges", "f", 2, len(estimated)),
        period,
        substeps,
    )
    if version > 2:
        for name, length in (("wrapping", count), ("periodic", nplant)):
            rows = read(f"filter_{name}", "i", None)
            require(len(rows) <= length and ((rows >= 0) & (rows < length)).all(), f"filter_{name}")
            kalman = replace(kalman, **{name: rows})  # type: ignore[arg-type]
    if version > 3:
        spilling, others = (recall := read("filter_recall", "f", None, None)).shape
        require(spilling + others in (0, len(estimated)), "filter_recall")
        kalman = replace(kalman, recall=recall, spill=read("filter_spill", "f", others, spilling))
    for name in ("start_root", "noise_root"):
        require(np.triu(getattr(kalman, name), 1) == 0, f"filter_{name}")
    require(np.diag(kalman.noise_root) > 0, "filter_noise_root")
    require(kalman.ranges[0] <= kalman.ranges[1], "filter_ranges")
    width = nplant + ninputs + len(parameters)
    update = read_table(read, "filter_update", width, nplant * (size + 1), substeps)
    measure = read_table(read, "filter_measure", width, count * (size + 1), 1)
    return FilterTables(tuple(outputs), tuple(estimated), kalman, update, measure)


def read_trajectory(read: Reader, n: int, m: int) -> TimeVaryingLaw:
    breaks = read("course_breaks", "f", None)
    require(len(breaks) > 1 and (np.diff(breaks) > 0).all(), "course_breaks")
    coefficients = read("course_coefficients", "f", len(breaks) - 1, None, n + m + m * n)
    require(0 < coefficients.shape[1] <= _MOST_POWERS, "course_coefficients")
    return TimeVaryingLaw(breaks, coefficients, n)


def series_entries(name: str, series: Series) -> dict[str, Any]:
    return {name: series.coefficients, f"{name}_orders": series.orders}


def read_series(read: Reader, name: str, variables: int, entries: int | None = None) -> Series:
    coefficients = read(name, "f", None, entries)
    orders = read(f"{name}_orders", "i", len(coefficients), variables)
    require(len(orders) and not orders[0].any(), f"{name}_orders")
    require((orders >= 0) & (orders <= _MOST_ORDER), f"{name}_orders")
    return Series(orders, coefficients)


def gated_entries(gated: GatedLaw) -> dict[str, Any]:
    network = gated.network
    entries = {"depth": len(network.layers), "metric": network.metric, "reach": network.reach}
    entries |= {f"layer{i}": layer for i, layer in enumerate(network.layers)}
    entries |= series_entries("gain", gated.gain) | {"weights": gated.weights}
    return {f"gated_{name}": value for name, value in entries.items()}


def read_gated(read: Reader, n: int, m: int, count: int) -> GatedLaw:
    require((depth := int(read("gated_depth", "i"))) in (0, 2), "gated_depth")
    layers: list[Array] = []
    for i in range(depth):
        layers.append(
            read(f"gated_layer{i}", "f", None, 1 + (len(layers[-1]) if layers else n + count))
        )
        require(len(layers[-1]) == len(layers[0]) > 0, f"gated_layer{i}")
    network = GatedNetwork(
        tuple(layers), read("gated_metric", "f", n, n), read("gated_reach", "f", m)
    )
    require(network.reach >= 0, "gated_reach")
    weights = read("gated_weights", "f", 1 + (len(layers[-1]) if layers else 0), 1 + count, m)
    return GatedLaw(network, read_series(read, "gated_gain", count, m * n), weights)


def target_entries(targeting: TargetTables) -> dict[str, Any]:
    entries: dict[str, Any] = {
        "target_setpoints": targeting.setpoints,
        "target_outputs": targeting.outputs,
    }
    entries |= table_entries("target_step", targeting.step) | {
        "target_shifts": targeting.shifts,
        "target_yielding": targeting.yielding,
    }
    return entries | (table_entries("target_settle", targeting.settle) if targeting.settle else {})


def read_target(read: Reader, tables: Tables, version: int, settles: bool) -> TargetTables:
    setpoints, sensing = read("target_setpoints", "i", None), tables.sensing
    outputs, count = read("target_outputs", "i", len(setpoints)), len(tables.parameters)
    require((setpoints >= -1) & (setpoints < count), "target_setpoints")
    n, inputs, m = tables.nplant, len(tables.inputs), len(tables.controlled)
    q = len(tables.guarding.names) if tables.guarding else 0
    width, size = n + inputs + count + 2 * m + 2 * q, 2 * n + inputs + 2 + len(setpoints) + q
    shifts = version > 3 and bool(read("target_shifts", "b"))
    width += m if shifts else 0
    step, settle = read_table(read, "target_step", width, size, ITERATIONS), None
    if sensing and settles:
        require((outputs >= 0) & (outputs < len(sensing.outputs)), "target_outputs")
        width, size = n + inputs + count + len(sensing.outputs), len(sensing.filter.start) + 1
        settle = read_table(read, "target_settle", width, size, ITERATIONS)
    yielding = read("target_yielding", "b", len(outputs)) if version > 3 else outputs < 0
    return TargetTables(step, setpoints, outputs, yielding, settle, shifts)
