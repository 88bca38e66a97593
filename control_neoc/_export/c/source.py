"""NAME.h and NAME.c: the sizes and tables of a law, and the links that it has."""

import math
import re
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from ..._runtime import guard, projection
from ..._types import Array
from ..tables import Tables
from .description import description
from .text import array, function, literal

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
_ROUNDINGS = 8  # in the sum of a Chebyshev series, for each unit of its steepest slope


def sources(tables: Tables, name: Any, dtype: Any) -> dict[str, str]:
    """Return the text of NAME.h and NAME.c."""
    valid = isinstance(name, str) and re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name)
    if not valid or name in _KEYWORDS.split() or re.match(r"_($|_|[A-Z])", name):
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
    code.link("course" if tables.course else "pieces")
    if len(tables.watch[0].rows.point):
        code.link("guard")
    if tables.sensing:
        code.link("filter")
    return {f"{name}.{kind}": code.filled(f"law.{kind}") for kind in "hc"}


class _Code:
    """Gathers what the templates need. Each link adds its own."""

    def __init__(self, tables: Tables, name: str, real: Any) -> None:
        self._tables, self._real, timebase, memory = tables, real, tables.timebase, tables.memory
        self._arrays: list[str] = []
        self._links: list[str] = []
        n, m, starts = len(tables.states), len(tables.controlled), tables.starts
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
            "ORDER": (max(tables.trim.shape[:-1], default=1), "of the trim's Chebyshev series"),
            "ENTRIES": (starts.x, "of the trim: x, u, low and high limits, and then"),
            "DRIFT": starts.drift,
            "RATES": starts.rates,
        }
        given = [*tables.signals, *(tables.sensing.estimated if tables.sensing else ())]
        self._reals(
            TRIM=self._inside_limits(),
            SCALE=tables.scale,
            REGION=tables.region,
            AXES=np.concatenate([[], *tables.grid.axes]),
            DEFAULTS=tables.defaults,
            INTEGRATED=tables.integrated,
        )
        self._wholes(
            STARTS=np.cumsum([0, *map(len, tables.grid.axes)]),
            ORDERS=[*tables.trim.shape[:-1], 1],
            CONTROLLED=tables.controlled,
            SOURCES=[given.index(parameter) for parameter in tables.parameters],
            LOGARITHMIC=tables.grid.logarithmic,
            LIMITED=tables.limited,
            RATE_LIMITED=tables.rate_limited,
            ANGLES=tables.angles,
        )
        integrators = max(len(tables.integrated), 1)
        self._fields = [
            f"past[{max(memory.size, m)}]",
            f"integrals[{integrators}]",
            f"travel[{tables.nplant}]",
        ]
        self._values: dict[str, Any] = {
            "name": name,
            "NAME": name.upper(),
            "real": "float" if real is np.float32 else "double",
            "f": "f" * (real is np.float32),
            "states": n,
            "inputs": len(tables.inputs),
            "parameters": len(tables.signals),
            "measurements": len(tables.sensing.outputs) if tables.sensing else tables.measured,
            "description": "\n".join(f" * {line}".rstrip() for line in description(tables)),
            "estimates": "0",
        }
        self._values |= dict.fromkeys(("guarding", "restarting", "correcting", "predicting"), "")
        tick = 1 if timebase.stepping_plant else timebase.period
        self._numbers(turn=math.tau, tick=tick)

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
            f"    {name} = {int(value)}," + f" /* {meaning} */" * bool(meaning)
            for name, (value, meaning) in zip(self._sizes, entries, strict=True)
        ]
        values = self._values | {
            "sizes": "\n".join(sizes),
            "tables": "\n".join(self._arrays),
            "links": "\n".join(self._links),
            "fields": "".join(f"    {self._values['real']} {field};\n" for field in self._fields),
        }
        text = (files("control_neoc._export.c") / f"{template}.in").read_text("ascii")
        return Template(text).substitute(values)

    def link(self, name: str) -> None:
        getattr(self, f"_{name}")()
        self._links.append(self.filled(f"{name}.c"))

    def _inside_limits(self) -> Array:
        """Round the trim's series, with the limits moved in by whatever rounding may move them."""
        tables, m = self._tables, len(self._tables.controlled)
        series = tables.trim.reshape(-1, tables.trim.shape[-1]).copy()
        orders = np.indices(tables.trim.shape[:-1]).reshape(len(tables.parameters), len(series))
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

    def _course(self) -> None:
        course = self._tables.course
        assert course
        self._sizes |= dict(zip(("INTERVALS", "POWERS"), course.coefficients.shape, strict=False))
        self._reals(BREAKS=course.breaks, COURSE=course.coefficients)
        self._numbers(early=1e-3 if self._tables.timebase.discrete else 0)

    def _guard(self) -> None:
        tables, guarding, single = self._tables, self._tables.guarding, self._real is np.float32
        assert guarding
        rows, sight, starts = tables.watch[0].rows, guarding.sight, tables.starts
        self._sizes |= {
            "BOUNDS": (starts.bounds, "in the trim"),
            "RESTING": starts.resting,
            "METRIC": starts.metric,
            "NX": (tables.nplant + bool(tables.course), "states of the guard's model"),
            "Q": (len(guarding.exact), "limited quantities"),
            "POINTS": (len(sight.lengths) + 1, "of the look ahead"),
            "ROWS": (len(rows.point), "of the projection"),
            "EXACT": (rows.exact, "rows of the inputs alone"),
            "EASING": (sight.easing.any(), "whether the look ahead lets go of the input"),
            "PASSES": tables.watch[0].passes,
            "HALVINGS": guard.HALVINGS,
            "ITERATIONS": projection.iterations(len(tables.controlled) + 1),
        }
        lengths = sight.lengths * (tables.timebase.period or 1)
        self._reals(LENGTHS=lengths, ROW_BACKOFF=rows.backoff, ROW_FADING=rows.fading)
        self._wholes(
            PARTS=sight.parts,
            BOUNDED=guarding.bounded,
            ROW_QUANTITY=rows.quantity,
            ROW_POINT=rows.point,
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
            "FILTER_PARTS": kalman.parts,
        }
        self._reals(
            START=kalman.start,
            START_ROOT=kalman.start_root,
            PROCESS_ROOT=kalman.process_root,
            NOISE_ROOT=kalman.noise_root,
            RANGES=kalman.ranges,
            WIDEST_DEVIATION=kalman.widest,
        )
        self._numbers(period=kalman.period)
        self._links.append(function("sensed_update", sensing.update, self._real))
        self._links.append(function("sensed_outputs", sensing.measure, self._real))
        self._fields += [f"estimate[{size}]", f"root[{size}][{size}]"]
        self._values |= {
            "estimates": "state->estimate + PLANT",
            "restarting": "    restart(state);\n",
            "correcting": "    flags |= correct(state, y, acting, known);\n"
            "    gather(signals, state->estimate + PLANT, p);\n"
            "    trim_at(p, trim);\n    y = state->estimate;\n",
            "predicting": "    predict(state, acting, known);\n",
        }
