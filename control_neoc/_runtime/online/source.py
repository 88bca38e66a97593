"""The solver's C for one model: the sizes, tables and functions that its template needs."""

from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from ..._model.c_code import EXPORTED, array, function, literal
from . import newton, plan
from .plan import PlanModel


def _width(model: PlanModel) -> int:
    """A row and its constant term, in whole fours, which a compiler can vectorise."""
    return (model.nz + 4) // 4 * 4


def fields(model: PlanModel) -> tuple[dict[str, tuple[int, ...]], dict[str, tuple[int, ...]]]:
    """Return the arrays of a node, and those of the scratch space, with their shapes."""
    n, m, nx, nz, width = model.n, model.m, model.nx, model.nz, _width(model)
    rows = (max(len(model.kinds), 1),)
    node: dict[str, tuple[int, ...]] = {"point": (nz,), "multiplier": rows}
    node |= {"costate": (max(model.ncostates, 1),), "value": ()}
    node |= dict.fromkeys(("step", "trial", "before"), (nz,))
    node |= {"motion": (nx, width), "cost": (nz, width), "gain": (m, width)}
    node |= {"limits": (max(len(model.limits.table.results), 1),)}
    node |= dict.fromkeys(("slack", "weight", "force", "change"), rows)
    scratch: dict[str, tuple[int, ...]] = {"arguments": (model.motion.table.width,)}
    scratch |= {
        "motion": (n + len(model.motion.rows),),
        "cost": (1 + n + m + len(model.cost.rows),),
    }
    scratch |= dict.fromkeys(("flow", "end", "inner", "product"), (n + m, width))
    scratch |= {"rate": (n, width), "both": (nz, width), "value": (nx, width)}
    return node, scratch


def declared(shapes: dict[str, tuple[int, ...]], real: str) -> str:
    return "".join(
        f"    {real} {name}{''.join(f'[{size}]' for size in shape)};\n"
        for name, shape in shapes.items()
    )


def _filled(template: str, **values: str) -> str:
    text = (files("control_neoc._runtime.online") / template).read_text("ascii")
    return Template(text).substitute(values)


def solver_source(model: PlanModel, real: Any, valued: bool = False) -> str:
    """Return C that needs the types `real`, `node` and `scratch`. If `valued`, it finds costs."""
    motion, cost, limits, rows = model.motion, model.cost, model.limits, len(model.kinds)
    sizes = {
        "MODEL": (model.n, "states of the model"),
        "CONTROLS": (model.m, "controlled inputs"),
        "STATES": (model.nx, "of a node"),
        "WIDTH": (_width(model), "of a row"),
        "WAITS": (model.memory.delay, "samples until an input acts"),
        "KNOWNS": (model.ngiven, "numbers that are given of a sample"),
        "FIRST_BOUND": (model.first_bound, "among those"),
        "BOUNDARIES": (rows, "limits, one for each side"),
        "CURVATURES": (limits.size - rows, "of the limits, in each entry of a point; 0 if none"),
        "COSTATES": (model.ncostates, "0 unless the model is curved in its inputs"),
        "CONSTRAINED": (
            (model.kinds == plan.ON_INPUTS).any(),
            "beyond bounds, on the inputs alone",
        ),
        "STEPPED": (model.stepping, "whether the model gives the next state"),
        "LINEAR": (model.linear, "whether one Newton step is exact"),
        "RECEDING": (model.receding, "whether it has no trim, and ends with a terminal stage"),
        "VALUED": (valued, "whether a plan's cost is wanted"),
        "TRIES": (plan.TRIES, "sweeps on a guess at the active limits"),
        "MOST_SWEEPS": (plan.MOST_SWEEPS, "of the interior-point method"),
        "ASTRAY": (newton.ASTRAY, "units that an unconverged plan may reach, and be kept"),
        "DRAWS": (newton.HALVINGS, "halvings of the way to an allowed input"),
    }
    priced = model.priced
    sizes["PRICED"] = len(priced), "states and inputs that the cost reads"
    order = np.lexsort((limits.columns, limits.rows))
    wholes = {
        "KINDS": model.kinds,
        "PRICED_ROWS": priced,
        "COST_PLACES": priced.searchsorted(cost.rows),
        "LIMIT_STARTS": np.searchsorted(limits.rows[order], np.arange(rows + 1)),
        "LIMIT_ENTRIES": order,
        "LIMIT_COLUMNS": limits.columns[order],
    }
    reals = {"ORIGIN": model.origin, "UNITS_OF": model.scale, "MOVE_WEIGHT": model.move_weight}
    reals["TURNS"] = model.turns
    for name, sparse in {"MOTION": motion, "COST": cost, "LIMIT": limits}.items():
        sizes[f"{name}_VARYING"] = len(sparse.rows) - len(sparse.constants), "entries of its matrix"
        reals[f"{name}_CONSTANTS"] = sparse.constants
        if sparse is not limits:
            sizes[f"{name}_ENTRIES"] = len(sparse.rows), "with the constant ones"
            wholes |= {f"{name}_ROWS": sparse.rows, f"{name}_COLUMNS": sparse.columns}
    tables = [array("int", name, [str(int(v)) for v in values]) for name, values in wholes.items()]
    tables += [array("real", k, [literal(v, real) for v in np.ravel(a)]) for k, a in reals.items()]
    functions = {"motion": motion.table, "bend": model.bend, "cost": cost.table}
    functions["limits"] = limits.table
    numbers: dict[str, Any] = {
        "half": 0.5,
        "whole": newton.WHOLE,
        "inner": newton.INNER,
        "tiny": newton.TINY,
        "inside": max(newton.TINY, 8 * np.finfo(real).eps),
        "first_centring": newton.FIRST_CENTRING,
        "least_centring": newton.LEAST_CENTRING,
        "least_slack": newton.LEAST_SLACK,
        "boundary": newton.BOUNDARY,
        "least_share": plan.LEAST_SHARE,
        "soft": plan.SOFT,
        "hard": plan.HARD,
        "guessed": plan.GUESSED,
    }
    return _filled(
        "newton.c.in",
        plan_sizes="\n".join(f"    {k} = {int(v)}, /* {why} */" for k, (v, why) in sizes.items()),
        plan_tables="\n".join(tables),
        plan_functions="\n".join(function(f"plan_{k}", f, real) for k, f in functions.items()),
        f="f" if real is np.float32 else "",
        **{k: ", ".join(literal(v, real) for v in np.ravel(a)) for k, a in numbers.items()},
    )


def batch_source(model: PlanModel) -> str:
    node, scratch = (declared(shapes, "real") for shapes in fields(model))
    solver = solver_source(model, np.float64, valued=True)
    return _filled("batch.c.in", node=node, scratch=scratch, solver=solver, exported=EXPORTED)
