"""Whether `TrajectoryNEOC` solves 500 neighbouring manoeuvres, in any units and any rounding."""

import multiprocessing
import os
import warnings
from unittest import mock

import numpy as np

from control_neoc import SynthesisError, TrajectoryNEOC

from ..cases.manoeuvres import MANOEUVRES, SAME, neighbour
from .measure import duration, header, row, timed

COUNT = 500
KERNELS = ("Haswell", "SkylakeX")  # of OpenBLAS; the second needs a processor with AVX-512


def solved(case, units):
    """Return the cost in the original units, the time taken, and whether there was a warning."""

    def cost():
        try:
            return TrajectoryNEOC(**case.arguments(units)).nominal.cost / units.cost
        except SynthesisError:
            return np.nan

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return *timed(cost), bool(caught)


def both_units(seed):
    _, case, units = neighbour(seed)
    return solved(case, SAME), solved(case, units)


def under(kernel):
    """OpenBLAS picks its kernel as it loads, so each needs a new process."""
    with (
        mock.patch.dict(os.environ, OPENBLAS_CORETYPE=kernel),
        multiprocessing.get_context("spawn").Pool(1) as pool,
    ):
        return pool.map(both_units, range(COUNT))


def run():
    costs, seconds, warned = np.transpose([under(kernel) for kernel in KERNELS], (3, 1, 0, 2))
    spread = np.ptp(costs, axis=(1, 2)) / costs.min(axis=(1, 2))
    names = np.array([neighbour(seed)[0] for seed in range(COUNT)])
    header("manoeuvre", "stalled", "warned", "largest disagreement", "median time", "longest")
    for name in MANOEUVRES:
        own = names == name
        counts = np.isnan(costs[own]).sum(), int(warned[own].sum())
        times = map(duration, (np.median(seconds[own]), seconds[own].max()))
        row(name, *counts, f"{spread[own].max():.0e}", *times)
    missed = ~(spread <= 1e-3) | (seconds.max(axis=(1, 2)) > 10)
    return [f"neighbour {seed}" for seed in np.flatnonzero(missed)]
