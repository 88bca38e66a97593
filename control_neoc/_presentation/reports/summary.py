"""The printed summary of a nonlinear design: every choice that was made for the user."""

import numpy as np

from ..._checks.verdicts import MISLEADING
from ..._errors import assignments, listed
from ..._lqr.refinement import Refinement
from ..._problem.condition import Condition
from ..._types import Array
from .tables import as_fields


def summary(family: Refinement, varied: str) -> str:
    problem, trim, samples = family.problem, family.problem.nominal, family.problem.domain.samples
    box = _ranges(problem.states, trim.x + problem.scale * problem.box)
    surprise = float(family.verdict.surprise.max())
    fields = {
        "domain": box if samples is None else f"{samples.shape[1]} initial states",
        "trim": problem.trim.where(trim.x, trim.u) if trim.x.any() or trim.u.any() else "zero",
        "steady motion": motion_text(trim),
        "time": str(trim.timebase) if trim.timebase.discrete else "",
        "inputs": listed(problem.controls)
        if trim.limits.inputs is None
        else _ranges(problem.controls, trim.limits.inputs),
        "state limits": ""
        if trim.limits.states is None
        else _ranges(problem.states, trim.limits.states, False),
        "angles": ", ".join(problem.states[i] for i in problem.angles),
        "varied": varied,
        "method": f"{family.name} ({family.reason})",
        **family.choices(),
        "check": _check(family),
        "value": f"up to {surprise:.3g} times too low" * (surprise > MISLEADING),
        "plant calls": (why := problem.pointwise) and f"point by point, which is slow: {why}",
    }
    shown = {name: text for name, text in fields.items() if text}
    return as_fields(f"Nonlinear NEOC design for {problem.plant.name}", shown)


def motion_text(trim: Condition) -> str:
    names, rates = np.array(trim.problem.plant.states), trim.velocity
    return (
        f"at the rates {assignments(names[rates != 0], rates[rates != 0])}" if rates.any() else ""
    )


def _ranges(names: list[str], edges: Array, open_too: bool = True) -> str:
    rows = (
        row for row in zip(names, *edges, strict=True) if open_too or np.isfinite(row[1:]).any()
    )
    return listed([f"{name} in [{low + 0:.6g}, {high + 0:.6g}]" for name, low, high in rows], 6)


def _check(family: Refinement) -> str:
    verdict = family.verdict
    good = np.count_nonzero(verdict.settled & verdict.within_limits)
    text = f"{good} of {len(verdict.cost)} test states settle"
    if verdict.limited.size:
        text += " within the limits"
    if verdict.infeasible.any():
        text += f"; from {verdict.infeasible.sum()}, no input was found that keeps them"
    if family.against_lqr is None:
        return text
    excess, failures = family.against_lqr
    text += f"; cost {abs(excess):.2%} {'above' if excess > 5e-5 else 'below'} LQR's"
    return text + (f", which fails from {failures}" if failures else "")
