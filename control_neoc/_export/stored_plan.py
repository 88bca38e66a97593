"""The entries of an online law in the file. They become C, so every index is checked."""

from typing import Any

import numpy as np

from .._problem.planning import MOST_STATES
from .._runtime.online.plan import BOX, NewtonEffort, PlanModel, SparseFunction, Stages
from .._runtime.online.planner import Planner
from .._runtime.portable.tables import MovingLimits, PlanTables, Tables
from .archive import MOST_BYTES, Reader, require
from .stored_links import read_series, read_table, series_entries, table_entries

_MOST_STEPS, _MOST_SUBSTEPS = 100, 10**6  # of Newton's method, and of integration, in a sample
_MOST_AHEAD = 10_000
_MODEL = ("origin", "scale", "unit", "move_weight", "kinds", "linear", "receding", "turns")
_FUNCTIONS = ("motion", "cost", "limits")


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
