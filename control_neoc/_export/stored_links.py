"""The entries of each link in the file. They become C, so every index is checked."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._model.table import DOT, NUMBER, OPERATIONS, Table
from .._numerics.approximation.gated_network import GatedNetwork
from .._numerics.approximation.series import Series
from .._problem.planning import MOST_STATES
from .._runtime.links.filter import Filter
from .._runtime.links.horizon import Horizon
from .._runtime.links.targeting import ITERATIONS
from .._runtime.links.time_varying import TimeVaryingLaw
from .._runtime.online.plan import BOX, NewtonEffort, PlanModel, SparseFunction, Stages
from .._runtime.online.planner import Planner
from .._runtime.portable.tables import (
    FilterTables,
    GatedLaw,
    GuardTables,
    LinkFunction,
    MovingLimits,
    PlanTables,
    Tables,
    TargetTables,
)
from .._types import Array
from .archive import MOST_BYTES, Reader, require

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
_MOST_STEPS, _MOST_SUBSTEPS = 100, 10**6  # of Newton's method, and of integration, in a sample
_MOST_AHEAD = 10_000
_MODEL = ("origin", "scale", "unit", "move_weight", "kinds", "linear", "receding", "turns")
_FUNCTIONS = ("motion", "cost", "limits")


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


def plan_entries(planning: PlanTables) -> dict[str, Any]:
    planner, model = planning.planner, planning.planner.model
    entries = {name: getattr(model, name) for name in _MODEL}
    entries |= {name: getattr(planning, name) for name in ("sources", "values", "ahead")}
    entries |= planner.stages._asdict() | planner.effort._asdict()
    entries |= series_entries("weights", planning.weights) | table_entries("bend", model.bend)
    for name in _FUNCTIONS:
        table, *matrix = getattr(model, name)
        entries |= table_entries(name, table)
        entries |= {
            f"{name}_{part}": array
            for part, array in zip(SparseFunction._fields[1:], matrix, strict=True)
        }
    return {f"plan_{name}": value for name, value in entries.items()}


def _sparse(
    read: Reader, prefix: str, width: int, sizes: tuple[int, ...], shape: tuple[int, int]
) -> SparseFunction:
    """Read some values, of one of these `sizes`, with a matrix of this `shape`."""
    rows = read(f"{prefix}_rows", "i", None)
    columns = read(f"{prefix}_columns", "i", len(rows))
    require((rows >= 0) & (rows < shape[0]), f"{prefix}_rows")
    require((columns >= 0) & (columns < shape[1]), f"{prefix}_columns")
    require(len(np.unique(rows * shape[1] + columns)) == len(rows), f"{prefix}_columns")
    constants = read(f"{prefix}_constants", "f", None)
    require(len(constants) <= len(rows), f"{prefix}_constants")
    found = SparseFunction(read_table(read, prefix, width, None, 1), rows, columns, constants)
    require(found.size in sizes, f"{prefix}_results")
    return found


def _model(read: Reader, tables: Tables, nparams: int) -> PlanModel:
    n, m = tables.nplant, len(tables.controlled)
    require(n + m <= 2 * MOST_STATES and not len(tables.integrated), "integrated")
    require(tables.timebase.discrete, "time")
    nz, kinds = n + m + m * tables.memory.rated, read("plan_kinds", "i", None)
    require((kinds >= 0) & (kinds <= BOX), "plan_kinds")
    first_bound, rows = 2 * n + m + len(tables.inputs) + nparams, len(kinds)
    bounds = 4 * m + (2 * len(tables.guarding.names) if tables.guarding else 0)
    width = nz + 1 + first_bound + bounds + max(n, rows)
    model = PlanModel(
        tables.memory,
        tables.timebase.stepping_plant,
        read("plan_origin", "f", n + m),
        read("plan_scale", "f", n + m),
        float(read("plan_unit", "f")),
        read("plan_move_weight", "f", m, m),
        _sparse(read, "plan_motion", width, (n,), (n, n + m)),
        read_table(read, "plan_bend", width, None, 1),
        _sparse(read, "plan_cost", width, (1 + n + m,), (n + m, n + m)),
        _sparse(read, "plan_limits", width, (rows, rows + nz), (rows, nz)),
        kinds,
        bool(read("plan_linear", "b")),
        first_bound,
        bool(read("plan_receding", "b")),
        read("plan_turns", "f", n),
    )
    require(not (model.receding and tables.memory.size), "plan_receding")
    require(len(model.bend.results) in (0, m), "plan_bend_results")
    require(model.scale > 0, "plan_scale")
    require(model.unit > 0, "plan_unit")
    return model


def read_plan(read: Reader, tables: Tables) -> PlanTables:
    count, sources = len(tables.parameters), read("plan_sources", "i", None)
    require((sources >= -1) & (sources < count), "plan_sources")
    model, lengths = _model(read, tables, len(sources)), read("plan_lengths", "i", None)
    stages = Stages(lengths, read("plan_substeps", "i", len(lengths)))
    for name, counts in stages._asdict().items():
        require((counts > 0) & (counts <= _MOST_SUBSTEPS), f"plan_{name}")
        require(0 < counts.sum() <= _MOST_SUBSTEPS, f"plan_{name}")
    room = 8 * (model.nz + 4) ** 2 + 8 * len(model.limits.table.results) + 8 * len(model.kinds)
    require(len(lengths) * room <= MOST_BYTES, "plan_lengths")
    accuracy = (float(read(f"plan_{name}", "f")) for name in NewtonEffort._fields[1:])
    effort = NewtonEffort(int(read("plan_steps", "i")), *accuracy)
    require(0 < effort.steps <= _MOST_STEPS and min(effort) > 0, "plan_steps")
    require(0 <= (ahead := int(read("plan_ahead", "i"))) <= _MOST_AHEAD, "plan_ahead")
    return PlanTables(
        Planner(model, stages, effort),
        sources,
        read("plan_values", "f", len(sources)),
        read_series(read, "plan_weights", count, model.nx * model.nz),
        ahead,
    )


def moving_entries(moving: MovingLimits) -> dict[str, Any]:
    return table_entries("moving", moving.table) | {"moving_places": moving.places}


def read_moving(read: Reader, tables: Tables) -> MovingLimits:
    places = read("moving_places", "i", None)
    require((places >= tables.starts.low) & (places < tables.starts.x), "moving_places")
    width = 1 + len(tables.parameters)
    return MovingLimits(read_table(read, "moving", width, len(places), 1), places)
