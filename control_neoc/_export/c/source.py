"""NAME.h and NAME.c: the sizes and tables of a law, and the links that it has."""

import math
import re
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from ..._errors import warn
from ..._model.c_code import array, function, literal
from ..._model.table import Table
from ..._numerics.approximation.series import Series
from ..._runtime.links import guard, projection
from ..._runtime.links.targeting import CONVERGED, ITERATIONS, SHORT
from ..._runtime.online.plan import EXACT, OPEN
from ..._runtime.online.source import declared, fields, solver_source
from ..._runtime.portable.evaluator import PortablePolicy
from ..._runtime.portable.tables import MovingLimits, Tables
from ..._types import Array
from .description import description
from .single import examine_single

_KEYWORDS = (
    "auto break case char const continue default do double else enum extern float for goto if "
    "inline int long register restrict return short signed sizeof static struct switch typedef "
    "union unsigned void volatile while"
)
_HEADERS = (  # which NAME.h would hide: C's own, and those that they include
    "assert complex ctype errno fenv float inttypes iso646 limits locale math setjmp signal "
    "stdalign stdarg stdatomic stdbit stdbool stdckdint stddef stdint stdio stdlib stdnoreturn "
    "string tgmath threads time uchar wchar wctype alloca endian features strings unistd"
)
_SINGLE_CONVERGED = 3e-4  # in float32, Newton's method stops at a step this small
_SINGLE_TOLERANCE = 3e-3  # and that on a plan from nothing
_COARSEST = 1e-5  # of a horizon or of a limit's room: the resolution that a number must have
_ROUNDINGS = 8  # in the sum of a Chebyshev series, for each unit of its steepest slope


def sources(tables: Tables, name: Any, dtype: Any) -> dict[str, str]:
    """Return the text of NAME.h and NAME.c."""
    valid = isinstance(name, str) and re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name)
    if not valid or name in _KEYWORDS.split() or name.startswith("_"):
        raise ValueError(
            "name must be a C identifier that C does not reserve, such as 'cart_pole', "
            f"not {name!r:.60}"
        )
    if name.lower() in _HEADERS.split():
        raise ValueError(f"name {name!r} would hide C's own {name}.h; choose another identifier")
    if dtype not in ("float32", "float64", np.float32, np.float64):
        raise ValueError(f'dtype must be "float64" or "float32", not {dtype!r:.60}')
    if tables.sensing and not tables.timebase.discrete:
        raise ValueError("a filter in C needs a period; design with sample_time=, and export that")
    code = _Code(tables, name, np.dtype(dtype).type)
    if np.dtype(dtype) == np.float32:
        examine_single(tables)
    kinds = {"trajectory": tables.time_varying, "gated": tables.gated, "plan": tables.planning}
    code.link(next((name for name, part in kinds.items() if part), "pieces"))
    if len(tables.safety_filter[0].rows.ahead):
        code.link("guard")
    if tables.sensing:
        code.link("filter")
    if tables.targeting:
        code.link("target")
    texts = {f"{name}.{kind}": code.filled(f"law.{kind}") for kind in "hc"}
    _require_distinct(name, texts[f"{name}.h"], texts[f"{name}.c"])
    return texts


def _require_distinct(name: str, header: str, source: str) -> None:
    """Refuse a name that makes one of the header's identifiers one of the source's own."""
    own = re.findall(r"(?m)^static [\w ]*?\**(\w+)[(\[]|(\w+) = [^=;]*,(?: /\*.*)?$", source)
    public = re.findall(rf"(?i)\b{name}_\w+", re.sub(r"(?s)/\*.*?\*/", "", header))
    for clash in sorted(set(public) & {word for words in own for word in words}):
        raise ValueError(
            f"name {name!r} would give the identifier {clash}, which the C uses itself; choose "
            "another"
        )


class _Code:
    """Gathers what the templates need. Each link adds its own."""

    def __init__(self, tables: Tables, name: str, real: Any) -> None:
        self._tables, self._real, timebase, memory = tables, real, tables.timebase, tables.memory
        self._arrays: list[str] = []
        self._links: list[str] = []
        n, m, starts = len(tables.states), len(tables.controlled), tables.starts
        ahead = tables.ahead
        tick = 1 if timebase.stepping_plant else timebase.period
        drift = tables.trim.coefficients[0, starts.drift : starts.rates]
        steady = not (
            tables.targeting or tables.trim.coefficients[1:, starts.drift : starts.rates].any()
        )
        self._sizes: dict[str, Any] = {
            "N": (n, "states of the law: the plant's, any integrators, any remembered inputs"),
            "PLANT": tables.nplant,
            "GIVEN": (tables.measured, "states that a step does not keep itself"),
            "REMEMBERED": memory.size,
            "PAST": (max(memory.size, m), "inputs that a step keeps"),
            "DELAY": memory.delay,
            "RATED": memory.rated,
            "STEPPING": (timebase.stepping_plant, "whether the model gives the next state"),
            "INPUTS": len(tables.inputs),
            "M": (m, "controlled inputs"),
            "P": (len(tables.parameters), "parameters: signals and estimates"),
            "SIGNALS": len(tables.signals),
            "AHEAD": (ahead, "values of each signal beyond the present one"),
            "ORDER": (1 + tables.trim.orders.max(initial=0), "of the longest Chebyshev series"),
            "TRIM_TERMS": len(tables.trim.orders),
            "ENTRIES": (starts.x, "of the trim: x, u, low and high limits, and then"),
            "DRIFT": starts.drift,
            "RATES": starts.rates,
            "BOUNDS": starts.bounds,
            "RESTING": starts.resting,
        }
        given = [*tables.signals, *(tables.sensing.estimated if tables.sensing else ())]
        self._reals(
            TRIM=self._inside_limits(),
            SCALE=tables.scale,
            REGION=tables.region,
            AXES=np.concatenate([[], *tables.grid.axes]),
            DEFAULTS=tables.defaults,
            INTEGRATED=tables.integrated,
            FIRST_INPUTS=PortablePolicy.nominal(tables).trim.inputs[tables.controlled],
            STEP_ROUNDING=tick * drift - real(tick) * drift.astype(real) if steady else 0 * drift,
            PREVIEW=[] if tables.preview is None else tables.preview,
        )
        self._wholes(
            STARTS=np.cumsum([0, *map(len, tables.grid.axes)]),
            CONTROLLED=tables.controlled,
            SOURCES=[given.index(parameter) for parameter in tables.parameters],
            LOGARITHMIC=tables.grid.logarithmic,
            LIMITED=tables.limited,
            RATE_LIMITED=tables.rate_limited,
            ANGLES=tables.angles,
        )
        self._wholes("unsigned char", TRIM_ORDERS=tables.trim.orders)
        if tables.targeting or tables.planning or len(tables.safety_filter[0].rows.ahead):
            self._reals(MARGINS=tables.guarding.margins if tables.guarding else [])
        integrators = max(len(tables.integrated), 1)
        self._fields = [
            f"past[{max(memory.size, m)}]",
            f"integrals[{integrators}]",
            f"travel[{tables.nplant}]",
            f"lost[{tables.nplant}]",
        ]
        self._values: dict[str, Any] = {
            "name": name,
            "NAME": name.upper(),
            "real": "float" if real is np.float32 else "double",
            "f": "f" if real is np.float32 else "",
            "states": n,
            "inputs": len(tables.inputs),
            "parameters": len(tables.signals) * (ahead + 1),
            "measurements": len(tables.sensing.outputs) if tables.sensing else tables.measured,
            "description": "\n".join(f" * {line}".rstrip() for line in description(tables)),
            "estimates": "0",
            "aiming": "0",
            "centre": "planned_state(p, i)" if tables.time_varying else "trim[i]",
        }
        self._values |= dict.fromkeys(("guarding", "restarting", "correcting", "predicting"), "")
        self._values |= dict.fromkeys(("starting", "start", "types", "fresh_plan", "limiting"), "")
        self._values |= {"own_plan": "0", "kept_plan": "0", "members": ""}
        self._values["demanding"] = "    find_demand(p, shifted, trim, controls);\n"
        if tables.moving:
            self._limits(tables.moving)
        self._numbers(turn=math.tau, turn_rounding=math.tau - float(real(math.tau)), tick=tick)

    def _numbers(self, **numbers: float) -> None:
        self._values |= {key: literal(value, self._real) for key, value in numbers.items()}

    def _reals(self, **arrays: Any) -> None:
        for name, values in arrays.items():
            self._arrays.append(
                array("real", name, [literal(v, self._real) for v in np.ravel(values)])
            )

    def _wholes(self, kind: str = "int", **arrays: Any) -> None:
        self._arrays += [
            array(kind, k, [str(int(v)) for v in np.ravel(a)]) for k, a in arrays.items()
        ]

    def filled(self, template: str) -> str:
        entries = (
            value if isinstance(value, tuple) else (value, "") for value in self._sizes.values()
        )
        sizes = [
            f"    {name} = {int(value)}," + (f" /* {meaning} */" if meaning else "")
            for name, (value, meaning) in zip(self._sizes, entries, strict=True)
        ]
        values = self._values | {
            "sizes": "\n".join(sizes),
            "tables": "\n".join(self._arrays),
            "links": "\n".join(self._links),
            "fields": "".join(f"    {self._values['real']} {field};\n" for field in self._fields)
            + self._values["members"],
        }
        text = (files("control_neoc._export.c") / f"{template}.in").read_text("ascii")
        return Template(text).substitute(values)

    def link(self, name: str) -> None:
        getattr(self, f"_{name}")()
        self._links.append(self.filled(f"{name}.c"))

    def _inside_limits(self) -> Array:
        """Round the trim's series, with the limits moved in by whatever rounding may move them."""
        tables, m = self._tables, len(self._tables.controlled)
        series, orders = tables.trim.coefficients.copy(), tables.trim.orders.T
        low, high = tables.grid.ranges
        slopes = (
            1 + (1 + np.abs(tables.grid.ranges).max(axis=0, initial=0) / (high - low)) @ orders**2
        )
        limits, inwards = series[:, tables.starts.low : tables.starts.drift], np.repeat([1, -1], m)
        moving = np.abs(limits[1:]).sum(axis=0) > 1e-12 * np.abs(limits[0])
        limits[1:] *= moving
        doubt = (_ROUNDINGS * np.finfo(self._real).eps + 1e-12) * slopes @ np.abs(limits)
        exact = limits[0] + inwards * moving * doubt
        with np.errstate(all="ignore"):
            rounded = exact.astype(self._real)
        further = np.nextafter(rounded, (inwards * np.inf).astype(self._real))
        limits[0] = np.where((rounded - exact) * inwards < 0, further, rounded)
        return series

    def _pieces(self) -> None:
        tables, pieces = self._tables, self._tables.pieces
        numbers: list[Array] = []
        trees: list[Array] = []
        records = []
        for piece in pieces:
            starts = sum(map(len, numbers)), sum(map(len, trees))
            widths = ", ".join([*(str(len(layer)) for layer in piece.layers), "0"])
            sizes = (*starts, len(piece.reach), len(piece.tree), len(piece.layers))
            records.append(f"{{{', '.join(map(str, sizes))}, {{{widths}}}}}")
            numbers += [
                part.ravel() for part in (piece.reach, *piece.layers, piece.fade, piece.weights)
            ]
            trees.append(piece.tree.ravel())
        index = "unsigned char" if len(tables.states) <= 256 else "unsigned short"
        self._reals(NUMBERS=np.concatenate(numbers))
        self._wholes(index, TREE=np.concatenate(trees))
        self._values |= {"index": index, "pieces": array("piece", "PIECES", records)}
        blended = tables.parameters and len(pieces) > 1
        self._sizes |= {
            "OUTPUTS": (
                (1 + len(tables.parameters)) * len(tables.controlled),
                "the law, then its slopes",
            ),
            "CORNERS": 2 ** len(tables.parameters) if blended else len(pieces),
            "WIDEST": (max((len(layer) for p in pieces for layer in p.layers), default=0), "layer"),
            "DEPTH": (max(len(piece.layers) for piece in pieces), "the most layers"),
            "DEGREE": (max(p.tree[:, 0].max(initial=0) for p in pieces), "of the highest monomial"),
        }

    def _gated(self) -> None:
        gated = self._tables.gated
        assert gated
        network, (first, second) = gated.network, gated.network.layers or ([], [])
        self._fit_order(gated.gain)
        self._sizes |= {
            "UNITS": (len(first), "in each layer"),
            "GAIN_TERMS": len(gated.gain.orders),
        }
        self._reals(GAIN=gated.gain.coefficients, GATE=network.metric, REACH=network.reach)
        self._reals(FIRST_LAYER=first, SECOND_LAYER=second, WEIGHTS=gated.weights.T)
        self._wholes("unsigned char", GAIN_ORDERS=gated.gain.orders)
        self._wholes(SLOPED=gated.weights[:, 1:].any(axis=(0, 2)))

    def _limits(self, moving: MovingLimits) -> None:
        self._sizes["MOVING"] = len(moving.places), "limits that follow the parameters"
        self._wholes(MOVING_PLACES=moving.places)
        self._links += [function("model_limits", moving.table, self._real), self.filled("limits.c")]
        self._values["limiting"] = "    follow_limits(p, trim);\n"

    def _plan(self) -> None:
        tables, planning, single = self._tables, self._tables.planning, self._real is np.float32
        assert planning
        planner, name = planning.planner, self._values["name"]
        model, stages, effort = planner.model, planner.stages, planner.effort
        self._fit_order(planning.weights)
        self._sizes |= {
            "CLOCKED": (
                tables.clocked,
                "whether the last signal is the time; its preview is unused",
            ),
            "STAGES": len(stages.lengths),
            "PLAN_STEPS": (effort.steps, "the most Newton steps in a sample"),
            "EXACT_STEPS": (EXACT.steps, "and in a plan from nothing"),
            "PLAN_PARAMETERS": (len(planning.sources), "of the model"),
            "PLAN_TERMS": len(planning.weights.orders),
            "QUANTITIES": (len(tables.guarding.names) if tables.guarding else 0, "with limits"),
        }
        self._wholes(STAGE_LENGTHS=stages.lengths, STAGE_PARTS=stages.substeps)
        self._wholes(PLAN_SOURCES=planning.sources)
        self._wholes("unsigned char", PLAN_WEIGHT_ORDERS=planning.weights.orders)
        self._reals(PLAN_VALUES=planning.values, PLAN_WEIGHTS=planning.weights.coefficients)
        self._numbers(open=OPEN, precision=effort.precision, tolerance=effort.tolerance)
        self._numbers(exact_precision=effort.precision if single else EXACT.precision)
        self._numbers(exact_tolerance=_SINGLE_TOLERANCE if single else EXACT.tolerance)
        node, scratch = fields(model)
        nodes = len(stages.lengths) + (2 if model.memory.delay else 1)
        rest = {"given": ((planning.ahead + 1) * model.ngiven,), "weights": (model.nz * model.nx,)}
        parts: dict[str, Any] = {"node": node, "scratch": scratch, "rest": rest}
        numbers = sum(math.prod(shape) for shape in [*node.values()] * nodes)
        numbers += sum(math.prod(shape) for shape in (*scratch.values(), *rest.values()))
        self._values |= {k: declared(shapes, self._values["real"]) for k, shapes in parts.items()}
        self._values |= {"nodes": nodes, "bytes": numbers * np.dtype(self._real).itemsize}
        self._values |= {
            "solver": solver_source(model, self._real),
            "types": self.filled("plan.h"),
            "members": f"    {name}_plan plan;\n",
            "fresh_plan": f"    {name}_plan plan;\n    erase(&plan, sizeof plan);\n",
            "own_plan": "&plan",
            "kept_plan": "&state->plan",
            "demanding": "    flags |= "
            "find_plan(plan, from_nothing, signals, p, x, trim, controls);\n",
        }

    def _fit_order(self, series: Series) -> None:
        highest = max(self._sizes["ORDER"][0], 1 + series.orders.max(initial=0))
        self._sizes["ORDER"] = highest, self._sizes["ORDER"][1]

    def _target(self) -> None:
        tables, targeting, single = self._tables, self._tables.targeting, self._real is np.float32
        assert targeting and isinstance(targeting.step, Table)
        self._sizes |= {
            "HELD": (len(targeting.setpoints), "outputs with a set point"),
            "LIMITS": len(tables.guarding.names) if tables.guarding else 0,
            "LONGEST": len(targeting.step.results) + len(tables.parameters),
            "NEWTON_STEPS": ITERATIONS,
            "SHIFTS": (tables.spare, "of where the inputs rest, if some are spare"),
        }
        self._wholes(SETPOINTS=targeting.setpoints)
        self._numbers(converged=_SINGLE_CONVERGED if single else CONVERGED)
        self._numbers(short=10 * _SINGLE_CONVERGED if single else SHORT)
        self._links.append(function("target_step", targeting.step, self._real))
        self._values["aiming"] = "aim(p, trim)"
        if targeting.settle:
            self._wholes(HELD_OUTPUTS=targeting.outputs)
            self._links.append(function("target_settle", targeting.settle, self._real))
            self._values["starting"] = self.filled("start.c")
            self._values["start"] = (
                "    if (state->started < 1) start(state, y, p, known, driven);\n"
            )
            self._values["start"] += "    gather(signals, state->estimate + PLANT, p);\n"

    def _trajectory(self) -> None:
        trajectory = self._tables.time_varying
        assert trajectory
        first, last = trajectory.breaks[[0, -1]]
        if np.spacing(self._real(max(abs(first), abs(last)))) > _COARSEST * (last - first):
            raise ValueError(
                f"float32 cannot tell apart the times from {first:.12g} to {last:.12g}; design "
                'with timepts that start at 0, or use dtype="float64"'
            )
        self._sizes |= dict(
            zip(("INTERVALS", "POWERS"), trajectory.coefficients.shape, strict=False)
        )
        self._reals(BREAKS=trajectory.breaks, TRAJECTORY=trajectory.coefficients)
        self._numbers(early=1e-3 if self._tables.timebase.discrete else 0)

    def _guard(self) -> None:
        tables, guarding, single = self._tables, self._tables.guarding, self._real is np.float32
        assert guarding
        rows, horizon, starts = tables.safety_filter[0].rows, guarding.horizon, tables.starts
        self._sizes |= {
            "METRIC": starts.metric,
            "NX": (
                tables.nplant + (1 if tables.time_varying else 0),
                "states of the guard's model",
            ),
            "Q": (len(guarding.exact), "limited quantities"),
            "POINTS": (len(horizon.lengths) + 1, "of the look ahead"),
            "ROWS": (len(rows.ahead), "of the projection"),
            "EXACT": (rows.exact, "rows of the inputs alone"),
            "EASING": (horizon.easing.any(), "whether the look ahead lets go of the input"),
            "PASSES": tables.safety_filter[0].passes,
            "HALVINGS": guard.HALVINGS,
            "ITERATIONS": projection.iterations(len(tables.controlled) + 1),
        }
        lengths = horizon.lengths * (tables.timebase.period or 1)
        self._reals(LENGTHS=lengths, ROW_BACKOFF=rows.backoff, ROW_FADING=rows.fading)
        assert isinstance(guarding.quantities, Table)
        slots, nominal = guarding.quantities.results, PortablePolicy.nominal(tables)
        states = np.where(slots < tables.nplant, slots, -1)
        resting = nominal.operating.resting[:, 0]
        room = np.abs(nominal.guard.limits.quantities[:, :, 0] - resting).min(axis=0)
        coarse = np.abs(np.spacing(resting.astype(self._real))) > _COARSEST * room
        for j in np.flatnonzero(coarse & ((states < 0) | tables.timebase.stepping_plant))[:1]:
            warn(
                f"{guarding.names[j]} is too far from zero, beside its room, for a "
                "guard in float32 "
                'to keep its limit; write the model about its trim, or use dtype="float64"'
            )
        self._numbers(least_room=guard.LEAST_ROOM)
        self._wholes(
            STATE_OF=states,
            PARTS=horizon.substeps,
            BOUNDED=guarding.bounded,
            ROW_QUANTITY=rows.quantity,
            ROW_POINT=rows.ahead,
            ROW_BASE=rows.base,
        )
        self._numbers(small=1e-18 if single else 1e-30, tiny=projection.TINY, nudge=guard.NUDGE)
        self._numbers(
            sample=tables.timebase.period or 1,
            softness=guard.SOFTNESS,
            settled=guard.SETTLED,
            snap=guard.SNAP,
        )
        self._links.append(function("model_update", guarding.update, self._real))
        self._links.append(function("model_quantities", guarding.quantities, self._real))
        self._values["guarding"] = "    guard(x, p, trim, own, box, controls);\n"

    def _filter(self) -> None:
        sensing = self._tables.sensing
        assert sensing
        kalman, size = sensing.filter, len(sensing.filter.start)
        self._sizes |= {
            "ESTIMATED": len(sensing.estimated),
            "SENSORS": len(sensing.outputs),
            "FILTER_PARTS": kalman.substeps,
            "SPILLING": (len(kalman.recall), "parameters that disturbances stand in for"),
        }
        self._reals(
            START=kalman.start,
            START_ROOT=kalman.start_root,
            PROCESS_ROOT=kalman.process_root,
            NOISE_ROOT=kalman.noise_root,
            RANGES=kalman.ranges,
            WIDEST_DEVIATION=kalman.widest,
            SPILL=kalman.spill,
            RECALL=kalman.recall,
        )
        self._numbers(period=kalman.period)
        self._wholes(WRAPPING=np.isin(range(len(sensing.outputs)), kalman.wrapping))
        self._wholes(PERIODIC=np.isin(range(kalman.nplant), kalman.periodic))
        self._sizes["FILTER_STEPS"] = not kalman.period, "whether its model gives the next state"
        self._links.append(function("sensed_update", sensing.update, self._real))
        self._links.append(function("sensed_outputs", sensing.measure, self._real))
        self._fields += [f"estimate[{size}]", f"root[{size}][{size}]", f"unsummed[{size}]"]
        self._values |= {
            "estimates": "state->estimate + PLANT",
            "restarting": "    restart(state);\n",
            "correcting": "    flags |= correct(state, y, acting, known);\n"
            "    gather(signals, state->estimate + PLANT, p);\n"
            "    y = state->estimate;\n",
            "predicting": "    flags |= predict(state, acting, known);\n",
        }
