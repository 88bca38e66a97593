"""Numbers, arrays, names and tables of operations, as C."""

import textwrap
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

import numpy as np

from .table import DOT, OPERATIONS


def literal(number: float, real: Any) -> str:
    with np.errstate(all="ignore"):
        rounded = real(number)
    if np.isfinite(number) and not np.isfinite(rounded):
        raise ValueError('the law holds numbers too large for float32; use dtype="float64"')
    if not np.isfinite(number):
        if np.isnan(number):
            return "(real)NAN"
        return "-(real)INFINITY" if number < 0 else "(real)INFINITY"
    return np.format_float_scientific(rounded, trim="0") + ("f" if real is np.float32 else "")


def array(kind: str, name: str, entries: Sequence[str]) -> str:
    indents = {"initial_indent": "    ", "subsequent_indent": "    "}
    lines = textwrap.TextWrapper(100, break_on_hyphens=False, **indents)  # type: ignore[arg-type]
    return f"static const {kind} {name}[] = {{\n{lines.fill(', '.join(entries or ['0']))}\n}};"


def quoted(name: str) -> str:
    """Return a user's name in a form that cannot end a comment or a line."""
    return '"' + quote(name, safe=" []()+=,:;<>", errors="backslashreplace") + '"'


def function(name: str, table: Any, real: Any) -> str:
    """Return a function from an array of arguments to one of results."""
    slots, lines = (
        [f"a[{i}]" for i in range(table.width)],
        ["(void)a;" if len(table.results) else "(void)a, (void)r;"],
    )
    for row, operation in enumerate(table.operations):
        reads = [slots[slot] for slot in table.sources(row)]
        if operation in OPERATIONS:
            value = OPERATIONS[operation].c.format(*reads, f="f" if real is np.float32 else "")
        else:
            numbers = [literal(n, real) for n in table.numbers[slice(*table.operands[row, :2])]]
            products = map("{} * {}".format, numbers, reads)
            value = " + ".join(products) if operation == DOT else numbers[0]
        slots.append(f"v{row}")
        lines.append(f"const real v{row} = {value};")
    lines += [f"r[{i}] = {slots[slot]};" for i, slot in enumerate(table.results)]
    body = "".join(f"    {line}\n" for line in lines)
    return f"static void {name}(const real *a, real *r)\n{{\n{body}}}\n"
