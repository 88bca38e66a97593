"""The binding to CasADi: a table's exact derivatives, compiled once that pays."""

import ctypes
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from .._numerics.threads import has_spare, on_the_side
from .._types import Array
from .c_code import EXPORTED, compiled
from .slopes import casadi, derivative, values
from .symbols import SCALAR, Symbol, apply, slot_of
from .table import OPERATIONS, Table
from .tape import Tape

LOCK = threading.RLock()  # CasADi's expressions and buffers are not safe between threads

_BLOCK = 16  # points in one interpreted call
# Compiling costs about as much as this many interpreted operations, and then points.
_TO_START, _PER_OPERATION = 3e7, 2e4
_EAGER = 8  # with a spare thread, compiling starts this many times sooner
_LONG = 3000  # operations; the optimiser takes longer on more than it would save
_LOOP = """
void batch(long count, const char *varies, const double *in, double *out) {{
    const double *arguments[{arguments}], *rows[{width}];
    double *results[{results}], point[{width}], work[{work} + 1];
    for (int j = 0; j < {width}; j++) {{ rows[j] = in; in += varies[j] ? count : 1; }}
    for (long k = 0; k < count; k++) {{
        for (int j = 0; j < {width}; j++) point[j] = rows[j][k * varies[j]];
        arguments[0] = point; results[0] = out + k * {size};
        kernel(arguments, results, 0, work, 0);
    }}
}}
"""
_address = (ctypes.c_char * 0).from_buffer
_NAMES = {
    "subtract": "sub", "multiply": "mul", "divide": "div", "negative": "neg", "less": "lt",
    "less_equal": "le", "equal": "eq", "minimum": "fmin", "maximum": "fmax",
}  # fmt: skip


def as_function(table: Table, order: int = 0, count: int = 0) -> Any:
    """Return CasADi's function for what `Kernel` computes."""
    ca = casadi()
    arguments = ca.SX.sym("a", table.width)
    results = values(table, arguments)
    if order == 1:
        slopes = derivative(table, arguments, count, ca.jacobian)
        results = ca.vec(ca.horzcat(slopes, results).T)
    elif order == 2:
        weights = ca.SX.sym("w", results.numel())
        results = ca.vec(
            derivative(table, arguments, count, lambda f, x: ca.hessian(ca.dot(weights, f), x)[0])
        )
        arguments = ca.vertcat(arguments, weights)
    return ca.Function("kernel", [arguments], [ca.densify(results)], {"cse": True})


class Kernel:
    """A table or its derivatives by the first `count` arguments, with a row for each point.

    At order 1, each result follows its gradient. At order 2 the arguments end with a weight for
    each result, and the Hessian of their sum comes back. Compiled code gives the same bits.
    """

    def __init__(self, table: Table, order: int = 0, count: int = 0) -> None:
        with LOCK:
            self._function = as_function(table, order, count)
            self._buffers = {1: self._function.buffer()}
            self._buffers[_BLOCK] = self._function.map(_BLOCK).buffer()
            self._size, self._length = self._function.nnz_out(0), self._function.n_instructions()
        self._patience = _TO_START / self._length + _PER_OPERATION  # points
        self._compiling: Future[Any] | None = None
        self._compiled: Any = None

    def __call__(self, arrays: Sequence[Array]) -> Array:
        """Take the arguments by columns. Arrays after the first may have one for all points."""
        if self._compiled:
            return self._run(self._compiled, arrays)
        results = self._interpret(arrays)
        self._patience -= len(results) * (_EAGER if has_spare() else 1)
        job = self._compiling
        if self._patience < 0 and (job is None or job.cancelled()):
            job = self._compiling = on_the_side(partial(_compile, self._source(), self._length))
        if job and job.done() and not job.cancelled() and len(results):
            self._patience, self._compiling, library = np.inf, None, job.result()
            if library and np.array_equal(self._run(library, arrays), results, equal_nan=True):
                self._compiled = library
        return results

    def _run(self, library: Any, arrays: Sequence[Array]) -> Array:
        numbers = np.concatenate(arrays, axis=None, dtype=float)
        varies = b"".join([(b"\0" if a.shape[1] == 1 else b"\1") * len(a) for a in arrays])
        results = np.empty((arrays[0].shape[1], self._size))
        library.batch(len(results), varies, _address(numbers.data), _address(results.data))
        return results

    def _interpret(self, arrays: Sequence[Array]) -> Array:
        points, start = np.empty((arrays[0].shape[1], sum(map(len, arrays)))), 0
        for array in arrays:
            points[:, start : (start := start + len(array))] = array.T
        results, whole = np.empty((len(points), self._size)), len(points) // _BLOCK * _BLOCK
        with LOCK:
            for size, first, last in (_BLOCK, 0, whole), (1, whole, len(points)):
                buffer, evaluate = self._buffers[size]
                for start in range(first, last, size):
                    buffer.set_arg(0, points[start : start + size].data)
                    buffer.set_res(0, results[start : start + size].data)
                    evaluate()
        return results

    def _source(self) -> str:
        with LOCK:
            function, generator = self._function, casadi().CodeGenerator("kernel")
            generator.add(function)
            return (
                generator.dump()
                + EXPORTED
                + _LOOP.format(
                    arguments=function.sz_arg(),
                    results=function.sz_res(),
                    work=function.sz_w(),
                    width=function.nnz_in(0),
                    size=self._size,
                )
            )


def _compile(source: str, length: int) -> Any:
    if library := compiled(source, "-O0" if length > _LONG else "-O1"):
        library.batch.argtypes = [ctypes.c_long, *[ctypes.c_void_p] * 3]
    return library


def differentiated(table: Table, count: int) -> Table:
    """Return what `Kernel` computes at order 1 as a table, which needs no CasADi."""
    with LOCK:
        return table_from(as_function(table, 1, count))


def table_from(function: Any) -> Table:
    """Return CasADi's function of one dense vector as a table."""
    ca, tape = casadi(), Tape(function.nnz_in(0), {})
    codes = {getattr(ca, f"OP_{_NAMES.get(n, n).upper()}", None): n for n in OPERATIONS}
    derived: dict[int, Callable[..., Any]] = {
        ca.OP_SQ: SCALAR[np.square],
        ca.OP_INV: SCALAR[np.reciprocal],
        ca.OP_NOT: SCALAR[np.logical_not],
        ca.OP_NE: SCALAR[np.not_equal],
        ca.OP_AND: SCALAR[np.logical_and],
        ca.OP_OR: SCALAR[np.logical_or],
        ca.OP_CONSTPOW: SCALAR[np.power],
        ca.OP_TWICE: lambda a: 2 * a,
        ca.OP_IF_ELSE_ZERO: lambda test, a: apply("where", test, a, 0),
    }
    work: dict[int, Any] = {}
    with LOCK:
        results = [0] * function.nnz_out(0)
        for k in range(function.n_instructions()):
            code, reads = function.instruction_id(k), function.instruction_input(k)
            place = function.instruction_output(k)[-1]
            if code == ca.OP_OUTPUT:
                results[place] = slot_of(tape, work[reads[0]])
            elif code == ca.OP_INPUT:
                work[place] = Symbol(tape, reads[1])
            elif code == ca.OP_CONST:
                work[place] = function.instruction_constant(k)
            else:
                operands = [work[read] for read in reads]
                work[place] = (
                    derived[code](*operands) if code in derived else apply(codes[code], *operands)
                )
    return tape.table(results)
