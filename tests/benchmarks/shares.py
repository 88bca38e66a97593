"""Where a design's time goes: BLAS and LAPACK, the user's plant, and everything else."""

import linecache
import math
import re
import sys
import time
from dataclasses import replace
from functools import cache

from threadpoolctl import threadpool_limits

from ..cases import CASES, design_for
from .measure import header, row, timed

BLAS_LINE = re.compile(r" @ |\bdot\(|lapack\.|linalg\.|triangular\(")


@cache
def is_blas(filename, line):
    return "_numerics" in filename and bool(BLAS_LINE.search(linecache.getline(filename, line)))


def seconds_in_blas(work):
    """Time the lines of the numerical layer that are matrix products or factorisations."""
    total, since = 0.0, None

    def trace(frame, event, argument):
        nonlocal total, since
        if event == "call" and "_numerics" not in frame.f_code.co_filename:
            return None
        total += time.perf_counter() - since if since else 0
        current = frame.f_back if event == "return" else frame
        since = (
            time.perf_counter() if is_blas(current.f_code.co_filename, current.f_lineno) else None
        )
        return trace

    sys.settrace(trace)
    try:
        work()
    finally:
        sys.settrace(None)
    return total


def unbatchable(case):
    def update(t, x, u, p):
        math.sin(x[0])
        return case.update(t, x, u, p)

    return replace(case, update=update)


def shares(case):
    in_plant = 0.0

    def update(*arguments):
        nonlocal in_plant
        start = time.perf_counter()
        result = case.update(*arguments)
        in_plant += time.perf_counter() - start
        return result

    with threadpool_limits(1):
        total = timed(lambda: design_for(replace(case, update=update)))[1]
        blas = seconds_in_blas(lambda: design_for(case))
    parts = blas, in_plant, total - blas - in_plant
    return f"{total:.1f} s", *(f"{part / total:.0%}" for part in parts)


def run():
    header("case", "time on one thread", "BLAS", "plant", "other")
    for name in ("pendulum", "cart_pole", "satellite", "allen_cahn"):
        row(name, *shares(CASES[name]))
    for name in ("pendulum", "cart_pole", "pvtol"):
        row(f"{name}, with `math.sin`", *shares(unbatchable(CASES[name])))
    return []
