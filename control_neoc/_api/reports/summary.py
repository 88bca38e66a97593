"""The printed summary of a nonlinear design: every choice that was made for the user."""

import numpy as np

from ..._errors import assignments, listed
from ..._methods.checks.verdicts import MISLEADING
from ..._methods.refinement import Refinement
from ..._problem.regulator import OperatingPoint
from ..._types import Array
from .tables import as_fields


def summary(family: Refinement, varied: str) -> str:
    problem, trim, samples = family.problem, family.problem.nominal, family.problem.domain.samples
    if problem.covers_steps:
        domain = "steps between the set points"
    elif samples is None:
        domain = _ranges(problem.own, trim.x + problem.scale * problem.domain.box)
    else:
        domain = f"{samples.shape[1]} initial states"
    cost_ratio = float(family.verdict.cost_ratio.max())
    names, count = problem.constraints.names, len(problem.constraints.limited)
    delay = problem.memory.delay
    fields = {
        "domain": domain,
        "trim": problem.trim.where(trim.x, trim.u) if trim.x.any() or trim.u.any() else "zero",
        "set points": _ranges(
            targets.setpoints.names, np.array(list(targets.setpoints.ranges.values())).T
        )
        if (targets := problem.targets) and targets.setpoints.ranges
        else "",
        "steady motion": motion_text(trim),
        "time": str(trim.timebase) if trim.timebase.discrete else "",
        "inputs": listed(problem.controls)
        if trim.limits.inputs is None
        else _ranges(problem.controls, trim.limits.inputs),
        "opponent": game_text(trim),
        "input rates": _ranges(problem.controls, trim.limits.rates, False),
        "input delay": {0: "", 1: "1 sample"}.get(delay, f"{delay} samples"),
        "state limits": _ranges(problem.own, trim.limits.states, False),
        "constraints": _ranges(names[count:], trim.limits.quantities[:, count:], False),
        "guard": _guard(family),
        "angles": ", ".join(problem.states[i] for i in problem.angles),
        "varied": varied,
        "method": f"{family.name} ({family.reason})",
        **family.choices(),
        "check": _check(family),
        "NEOC held": _ranges(list(family.held), np.array(list(family.held.values())).T, digits=4),
        "value": f"up to {cost_ratio:.3g} times too low" if cost_ratio > MISLEADING else "",
        "plant calls": (why := problem.pointwise) and f"point by point, which is slow: {why}",
    }
    shown = {name: text for name, text in fields.items() if text}
    return as_fields(f"Nonlinear NEOC design for {problem.plant.name}", shown)


def game_text(trim: OperatingPoint) -> str:
    opponent = trim.problem.opponent
    return f"{listed(opponent.names)}, with gamma={trim.gamma:.6g}" if opponent else ""


def motion_text(trim: OperatingPoint) -> str:
    names, rates = np.array(trim.problem.plant.states), trim.velocity
    return (
        f"at the rates {assignments(names[rates != 0], rates[rates != 0])}" if rates.any() else ""
    )


def _ranges(names: list[str], edges: Array | None, open_too: bool = True, digits: int = 6) -> str:
    rows = zip(names, *edges, strict=True) if names and edges is not None else ()
    texts = [
        f"{name} in [{low + 0:.{digits}g}, {high + 0:.{digits}g}]"
        for name, low, high in rows
        if open_too or np.isfinite([low, high]).any()
    ]
    return listed(texts, 6) if texts else ""


def _guard(family: Refinement) -> str:
    horizon, problem = family.verdict.feedback.horizon, family.problem
    if horizon is None or not (horizon.last >= 0).any():
        return ""
    times = np.append(0, np.cumsum(horizon.lengths)) * (problem.nominal.timebase.period or 1)
    rows = zip(problem.constraints.names, horizon.last, horizon.backoff, strict=True)
    texts = []
    for name, last, backoff in rows:
        if last >= 0:
            spare = f", keeping {backoff:.2%} in hand" if backoff > 5e-5 else ""
            texts.append(f"{times[last]:.3g} for {name}{spare}")
    return f"looks ahead by {listed(texts)}"


def _check(family: Refinement) -> str:
    verdict = family.verdict
    good = np.count_nonzero(verdict.settled & verdict.within_limits)
    text = f"{good} of {len(verdict.cost)} test states settle"
    if family.problem.opponent:
        text += " against the worst disturbance"
    if verdict.limited:
        text += " within the limits"
    if verdict.infeasible.any():
        text += f"; from {verdict.infeasible.sum()}, no input was found that keeps them"
    if family.against_lqr is None:
        return text
    excess, failures = family.against_lqr
    text += f"; cost {abs(excess):.2%} {'above' if excess > 5e-5 else 'below'} LQR's"
    return text + (f", which fails from {failures}" if failures else "")
