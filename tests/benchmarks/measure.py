"""Timing, memory and tables for the benchmarks."""

import multiprocessing
import re
import time
import timeit
from pathlib import Path

import numpy as np


def header(*titles):
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def duration(seconds):
    unit, factor = ("s", 1) if seconds >= 0.5 else ("ms", 1e3) if seconds >= 5e-4 else ("us", 1e6)
    return f"{seconds * factor:.3g} {unit}"


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def side_by_side(*works, rounds=7):
    """Return the best time of each, taking turns so that they share the machine's moods."""
    repeats = [max(1, int(0.05 / timed(work)[1])) for work in works]
    times = [
        [
            timeit.timeit(work, number=count) / count
            for work, count in zip(works, repeats, strict=True)
        ]
        for _ in range(rounds)
    ]
    return np.min(times, axis=0)


def _with_peak(function, arguments):
    result = function(*arguments)
    status = Path("/proc/self/status")  # Linux only; ru_maxrss would include the parent's peak
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text())[1] if status.exists() else "nan"
    return result, float(peak) * 1024 / 1e9


def in_new_process(function, *arguments):
    """Return the result, and the peak memory in GB of a whole process that computed it."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_with_peak, (function, arguments))
