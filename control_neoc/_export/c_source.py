"""C for a portable law: its tables, in front of the fixed code in law.c.in."""

import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from importlib.resources import files
from string import Template
from typing import Any
from urllib.parse import quote

import numpy as np

from .._types import Array
from .tables import Evaluator, Tables

_KEYWORDS = (
    "auto break case char const continue default do double else enum extern float for goto if "
    "inline int long register restrict return short signed sizeof static struct switch typedef "
    "union unsigned void volatile while _Bool _Complex _Imaginary"
)
_HEADERS = ("math", "features", "endian", "stddef", "stdint", "limits")  # which NAME.h would hide


def sources(tables: Tables, name: Any, dtype: Any) -> dict[str, str]:
    """Return the text of NAME.h and NAME.c."""
    if (
        not isinstance(name, str)
        or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name)
        or name in _KEYWORDS.split()
    ):
        raise ValueError(f"name must be a C identifier, such as 'cart_pole', not {name!r:.60}")
    if name.lower() in _HEADERS:
        raise ValueError(f"name {name!r} would hide C's own {name}.h; choose another identifier")
    if dtype not in ("float32", "float64", np.float32, np.float64):
        raise ValueError(f'dtype must be "float64" or "float32", not {dtype!r:.60}')
    real = np.dtype(dtype).type
    widths = [len(layer) for piece in tables.pieces for layer in piece.layers]
    index = "unsigned char" if len(tables.states) <= 256 else "unsigned short"
    values = {
        "name": name,
        "NAME": name.upper(),
        "real": "float" if real is np.float32 else "double",
        "f": "f" * (real is np.float32),
        "index": index,
        "turn": _literal(real(math.tau)),
        "states": len(tables.states),
        "inputs": len(tables.inputs),
        "controls": len(tables.controlled),
        "parameters": len(tables.parameters),
        "entries": tables.trim.shape[-1] - tables.nplant,
        "corners": 2 ** len(tables.parameters) if tables.parameters else len(tables.pieces),
        "widest": max(widths, default=0),
        "depth": max(len(piece.layers) for piece in tables.pieces),
        "degree": max(piece.tree[:, 0].max(initial=0) for piece in tables.pieces),
        "order": max(tables.trim.shape[:-1], default=1),
        "tables": "\n".join(_tables(tables, real, index)),
        "description": "\n".join(f" * {line}".rstrip() for line in _description(tables)),
    }
    folder = files("control_neoc._export")
    return {
        f"{name}.{kind}": Template((folder / f"law.{kind}.in").read_text("ascii")).substitute(
            values
        )
        for kind in "hc"
    }


def _literal(number: Any) -> str:
    if not np.isfinite(number):
        raise ValueError('the law holds numbers too large for float32; use dtype="float64"')
    return np.format_float_scientific(number, trim="0") + "f" * isinstance(number, np.float32)


def _array(kind: str, name: str, entries: Sequence[str]) -> str:
    lines = textwrap.fill(
        ", ".join(entries or ["0"]),
        100,
        initial_indent="    ",
        subsequent_indent="    ",
        break_on_hyphens=False,
    )
    return f"static const {kind} {name}[] = {{\n{lines}\n}};"


def _tables(tables: Tables, real: Any, index: str) -> Iterator[str]:
    numbers: list[Array] = []
    trees: list[Array] = []
    pieces = []
    for piece in tables.pieces:
        starts = sum(map(len, numbers)), sum(map(len, trees))
        widths = ", ".join([*(str(len(layer)) for layer in piece.layers), "0"])
        sizes = (*starts, len(piece.reach), len(piece.tree), len(piece.layers))
        pieces.append(f"{{{', '.join(map(str, sizes))}, {{{widths}}}}}")
        numbers += [
            part.ravel() for part in (piece.reach, *piece.layers, piece.fade, piece.weights)
        ]
        trees.append(piece.tree.ravel())
    reals = {
        "NUMBERS": np.concatenate(numbers),
        "TRIM": tables.trim[..., : -tables.nplant],
        "SCALE": tables.scale,
        "REGION": tables.region,
        "AXES": np.concatenate([[], *tables.grid.axes]),
        "DEFAULTS": tables.defaults,
    }
    for name, values in reals.items():
        with np.errstate(all="ignore"):
            rounded = (
                _inside_limits(tables, values, real) if name == "TRIM" else values.astype(real)
            )
        yield _array("real", name, [_literal(number) for number in rounded.ravel()])
    wholes = {
        "STARTS": np.cumsum([0, *map(len, tables.grid.axes)]),
        "ORDERS": np.array([*tables.trim.shape[:-1], 1]),
        "CONTROLLED": tables.controlled,
    }
    flags: dict[str, Any] = {
        "LOGARITHMIC": tables.grid.logarithmic,
        "LIMITED": tables.limited,
        "ANGLES": tables.angles,
    }
    for kind, group in (
        ("int", wholes),
        ("unsigned char", flags),
        (index, {"TREE": np.concatenate(trees)}),
    ):
        for name, entries in group.items():
            yield _array(kind, name, [str(int(entry)) for entry in np.ravel(entries)])
    yield _array("piece", "PIECES", pieces)


def _inside_limits(tables: Tables, trim: Array, real: Any) -> Array:
    """Round the trim's table, with the limits towards each other."""
    rounded, m = trim.astype(real), len(tables.controlled)
    exact, constant = (table.reshape(-1, trim.shape[-1])[0, -2 * m :] for table in (trim, rounded))
    inwards = np.repeat([1, -1], m).astype(real)
    constant[:] = np.where(
        (constant - exact) * inwards < 0, np.nextafter(constant, inwards * np.inf), constant
    )
    return rounded


def _text(name: str) -> str:
    """Return a user's name in a form that cannot end a comment or a line."""
    return '"' + quote(name, safe=" []()+=,:;<>", errors="backslashreplace") + '"'


def _description(tables: Tables) -> Iterator[str]:
    law, timebase = Evaluator(tables, tables.defaults), tables.timebase
    gathers, tick = ("sums", "step") if timebase.stepping_plant else ("integrates", "unit of time")
    period = f"{timebase.period:.10g}" if timebase.dt is not True else "one step of the plant"
    yield f"Sample time: {period if timebase.discrete else 'none; the law is for continuous time'}"
    if tables.parameters:
        yield "The trim, ranges and limits below are those at the nominal parameters."
    yield from ("", "States, with their trim and tested range:")
    for i, (name, trim) in enumerate(zip(tables.states, law.trim.x, strict=True)):
        low, high = trim + tables.region[:, i] * tables.scale[i]
        yield (
            f"  x[{i}] {_text(name)}: {trim:.6g} in [{low:.6g}, {high:.6g}]"
            + bool(tables.angles[i]) * ", modulo a turn"
        )
        if i >= tables.nplant:
            terms = (
                f"{c:+.6g} dx[{k}]" for k, c in enumerate(tables.integrated[i - tables.nplant]) if c
            )
            yield f"    the caller {gathers} {' '.join(terms)}, where dx is x less the trim"
        elif law.trim.drift[i]:
            yield f"    the caller subtracts the trim's travel, {law.trim.drift[i]:.6g} per {tick}"
    yield "Parameters, with their nominal value and range:" + " none" * (not tables.parameters)
    for j, (name, (low, high)) in enumerate(
        zip(tables.parameters, tables.grid.ranges.T, strict=True)
    ):
        yield f"  p[{j}] {_text(name)}: {tables.defaults[j]:.6g} in [{low:.6g}, {high:.6g}]"
    yield "Inputs, with their trim and limits:"
    limits = dict(zip(tables.controlled.tolist(), law.limits.T, strict=True))
    for i, name in enumerate(tables.inputs):
        extent = "in [{:.6g}, {:.6g}]".format(*limits[i]) if i in limits else "always"
        yield f"  u[{i}] {_text(name)}: {law.trim.u[i]:.6g} {extent}"
