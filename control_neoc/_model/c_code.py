"""Numbers, arrays and tables of operations as C, and C as a loaded library."""

import _ctypes
import ctypes
import os
import shlex
import subprocess
import tempfile
import textwrap
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from .table import DOT, OPERATIONS

EXPORTED = """
#ifdef _WIN32
__declspec(dllexport)
#else
__attribute__((visibility("default")))
#endif
"""
# These undo any -ffast-math in CC, which would change the rounding of the whole process.
_EXACT_ARITHMETIC = ("-fno-fast-math", "-fno-unsafe-math-optimizations", "-ffp-contract=off")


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


def compiled(source: str, level: str) -> Any:
    """Return the library, with its function `batch`; None without a compiler that works."""
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            Path(folder, "kernel.c").write_text(source, "ascii")
            command = [*shlex.split(os.environ.get("CC") or "cc"), level, *_EXACT_ARITHMETIC]
            command += ["-shared", "-fPIC", "kernel.c", "-o", "kernel.so", "-lm"]
            private = os.environ | {"TMPDIR": folder}
            subprocess.run(
                command, cwd=folder, env=private, check=True, capture_output=True, timeout=120
            )
            library = ctypes.CDLL(str(Path(folder, "kernel.so")))
        unload = getattr(_ctypes, "FreeLibrary" if os.name == "nt" else "dlclose")
        weakref.finalize(library, unload, library._handle).atexit = False
        library.batch.restype = None
    except (OSError, ValueError, AttributeError, subprocess.SubprocessError):
        return None
    return library
