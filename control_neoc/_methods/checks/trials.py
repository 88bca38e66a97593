"""The outcomes of a law's runs on its own model, at one set of parameters."""

import numpy as np

from ..._numerics.runs import HOME
from ..._numerics.threads import blocks
from ..._problem.constraints import SLACK
from ..._problem.laws.feedback import Feedback
from ..._problem.operating_point import OperatingPoint
from ..._simulation.outcomes import Outcomes, classified
from ..._types import Array, Tick
from .gap import infeasible_starts
from .verdicts import Verdict

_BATCH = 1000  # runs at a time


def on_one_plant(law: Feedback, actual: OperatingPoint, starts: Array, tick: Tick) -> Outcomes:
    count, problem = starts.shape[1], actual.problem
    settled, overshoot, offset = np.zeros(count, bool), np.zeros(count), np.full(count, np.nan)
    for block in blocks(count, _BATCH):
        tick(0.8 * block.start / count, "simulating")
        verdict = Verdict(law, actual, starts[:, block])
        settled[block], overshoot[block] = verdict.settled, verdict.overshoot
    rest = np.abs(verdict.loop.offset(actual) / problem.scale).max()
    offset[settled] = 0
    if rest >= HOME and verdict.loop.unstable_pole is None:
        offset[:] = rest
    tick(0.8, "seeking inputs for the runs that failed")
    infeasible, failed = np.zeros(count, bool), ~settled | (overshoot > SLACK)
    infeasible[failed] = infeasible_starts(law, actual, starts[:, failed])
    states = actual.states_at(starts)
    kind = classified(infeasible, np.isnan(offset), overshoot, ~settled)
    return Outcomes(states[: len(problem.own)], kind, overshoot, offset)
