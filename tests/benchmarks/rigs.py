"""Limits over thousands of runs, and controllers that work from sensors."""

import numpy as np

from ..cases import design_for
from ..cases.rigs import LIMITED, SENSED, adaptive_for
from .measure import header, row, timed


def limits():
    header("case", "design", "law", "gap", "failures", "infeasible", "share", "`certify`")
    for name, (case, options) in LIMITED.items():
        design, seconds = timed(lambda case=case, options=options: design_for(case, **options))
        for kind, law in ("nominal", design.nominal), ("NEOC", design.neoc(case.change)):
            gaps, (found, taken) = law.optimality_gap().percent, timed(law.certify)
            counts = found.failures.shape[1], found.infeasible.shape[1]
            first = (name, f"{seconds:.1f} s") if kind == "nominal" else ("", "")
            gap = f"{gaps[np.isfinite(gaps)].mean():.3f}%"
            row(*first, kind, gap, *counts, f"{found.share:.2%}", f"{taken:.1f} s")
            if counts[0] > 10 or taken > 20:
                yield f"{name} {kind}"


def sensors():
    header("case", "design", "true value", "estimate", "offset, of the box")
    for name, (case, noise) in SENSED.items():
        adaptive, seconds = timed(lambda case=case, noise=noise: adaptive_for(case, noise))
        check = adaptive.verify(case.change)
        estimate = f"{check.estimates[-1, -1].mean():.3f} +/- {check.deviations[-1, -1].mean():.3f}"
        offset = np.abs(check.offset / case.half_widths).max()
        row(name, f"{seconds:.1f} s", check.truth[-1, -1, 0], estimate, f"{offset:.2%}")
        if not check.stable:
            yield name


def run():
    missed = list(limits())
    print()
    return missed + list(sensors())
