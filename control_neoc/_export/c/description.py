"""The comment at the head of NAME.h: the order, trim and limits of every signal."""

from collections.abc import Iterator

import numpy as np

from ..._model.c_code import quoted
from ..._runtime.online.plan import EXACT, MOST_SWEEPS, TRIES
from ..._runtime.portable.evaluator import PortablePolicy
from ..._runtime.portable.tables import Tables


def description(tables: Tables) -> Iterator[str]:
    law, timebase = PortablePolicy.nominal(tables), tables.timebase
    period = f"{timebase.period:.10g}" if timebase.dt is not True else "one step of the plant"
    yield f"Sample time: {period if timebase.discrete else 'none; the law is for continuous time'}"
    if tables.time_varying:
        yield "The law follows a trajectory, and p[0] is the time."
    elif tables.parameters:
        yield "The trim, ranges and limits below are those at the nominal parameters,"
        yield "or at the nearest values within their ranges."
    yield from ("", "States, with their trim and tested range:", *_states(tables, law))
    yield "Parameters, with their nominal value and range:" + (
        " none" if not tables.parameters else ""
    )
    ahead = tables.ahead
    if ahead:
        yield f"  Each is followed in p by its values at the next {ahead} samples."
    for name, value, ends in zip(
        tables.parameters, tables.defaults, tables.grid.ranges.T, strict=True
    ):
        place = "estimated"
        if name in tables.signals:
            place = f"p[{tables.signals.index(name) * (ahead + 1)}]"
        yield f"  {place} {quoted(name)}: {value:.6g} in {_range(ends)}"
    yield "Inputs, with their trim and limits:"
    for i, name in enumerate(tables.inputs):
        extent = "always"
        for j in np.flatnonzero(tables.controlled == i).tolist():
            extent = f"in {_range(law.limits[:, j, 0])}"
            if tables.rate_limited[:, j].any():
                extent += f", moving by {_range(law.guard.limits.rates[:, j, 0])} a sample"
        yield f"  u[{i}] {quoted(name)}: {law.operating.u[i, 0]:.6g} {extent}"
    if tables.memory.delay:
        yield f"  They act {tables.memory.delay} sample(s) after they are given."
    if guarding := tables.guarding:
        yield "State limits and constraints:"
        for j, name in enumerate(guarding.names):
            kept = tables.planning or guarding.exact[j] or guarding.horizon.last[j] >= 0
            ends = _range(law.guard.limits.quantities[:, j, 0])
            yield f"  {quoted(name)} in {ends}" + (", with no guard" if not kept else "")
    if tables.planning:
        yield from _work(tables)
    if tables.sensing:
        yield "The step's measurements:"
        yield from (f"  y[{k}] {quoted(name)}" for k, name in enumerate(tables.sensing.outputs))
    else:
        yield f"The step's measurements are the first {tables.measured} states."


def _work(tables: Tables) -> Iterator[str]:
    assert tables.planning
    planner = tables.planning.planner
    lengths, sweeps = planner.stages.lengths, TRIES + MOST_SWEEPS if len(planner.model.kinds) else 1
    yield f"It plans {lengths.sum()} samples ahead, in {len(lengths)} stages."
    yield f"  A step takes at most {planner.effort.steps} Newton steps of {sweeps} Riccati sweeps."
    yield f"  The control function plans from nothing, in up to {EXACT.steps}, on the stack."


def _range(ends: np.ndarray) -> str:
    return "[{:.6g}, {:.6g}]".format(*ends)


def _states(tables: Tables, law: PortablePolicy) -> Iterator[str]:
    stepping = tables.timebase.stepping_plant
    gathers, tick = ("sums", "step") if stepping else ("integrates", "unit of time")
    for i, (name, trim) in enumerate(zip(tables.states, law.operating.x[:, 0], strict=True)):
        extent = _range(trim + tables.region[:, i] * tables.scale[i])
        yield f"  x[{i}] {quoted(name)}: {trim:.6g} in {extent}" + (
            ", modulo a turn" if tables.angles[i] else ""
        )
        if tables.nplant <= i < tables.nplant + len(tables.integrated):
            row = tables.integrated[i - tables.nplant]
            terms = " ".join(f"{c:+.6g} dx[{k}]" for k, c in enumerate(row) if c)
            yield f"    the caller {gathers} {terms}, where dx is x less the trim"
        elif i < tables.nplant and law.trim.drift[i, 0]:
            travel = f"{law.trim.drift[i, 0]:.6g} per {tick}"
            yield f"    the caller subtracts the trim's travel, {travel}"
