"""The report of a closed-loop check."""

from dataclasses import dataclass

import numpy as np

from ..._checks.loop import Loop
from ..._errors import assignments, listed, pole_text
from ..._problem.regulator import Condition
from ..._tuning.feedback import Feedback
from ..._types import Array
from .tables import as_fields


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """How a law fares on a plant, from k states across the domain.

    Attributes
    ----------
    initial_states : (n, k) ndarray
        Where the runs start.
    settled : (k,) ndarray of bool
        Which of them come to rest at the plant's trim.
    cost : (k,) ndarray
        The cost of each run; infinite if it does not settle.
    predicted_cost : (k,) ndarray
        ``law.value`` at each initial state.
    hjb_residual : float
        R.m.s. of (rate of the value function + running cost) at the initial states, relative
        to the running cost. Zero for an exactly optimal law.
    poles : (n,) ndarray
        Poles of the loop where it rests.
    offset : ndarray
        Where the plant's states rest, relative to its trim; NaN if nowhere near.
    state_labels : list of str
        Names of the states.
    """

    initial_states: Array
    settled: Array
    cost: Array
    predicted_cost: Array
    hjb_residual: float
    poles: Array
    offset: Array
    state_labels: list[str]

    @property
    def stable(self) -> bool:
        """Whether every run settles."""
        return bool(self.settled.all())

    @property
    def unsettled(self) -> Array:
        """The initial states that do not settle, as columns."""
        return self.initial_states[:, ~self.settled]

    def __repr__(self) -> str:
        good, fields = self.settled, {}
        if not self.stable:
            fields["fails from"] = assignments(self.state_labels, self.unsettled[:, 0]) + ", ..."
        if not good.any() and np.nan_to_num(self.offset).any():
            fields["rests off trim by"] = assignments(
                self.state_labels[: len(self.offset)], self.offset
            )
        if good.any():
            achieved, predicted = self.cost[good].mean(), self.predicted_cost[good].mean()
            fields["mean cost"] = f"{achieved:.6g} achieved, {predicted:.6g} predicted"
        fields["HJB residual"] = f"{self.hjb_residual:.2g}"
        fields["local poles"] = listed(
            [pole_text(p) for p in np.sort(self.poles)[::-1] if p.imag >= 0]
        )
        verdict = "Stable" if self.stable else "Not stable"
        return as_fields(f"{verdict}: {good.sum()} of {len(good)} test states settle", fields)


def verify(feedback: Feedback, target: Condition, starts: Array) -> Verification:
    """Check `feedback` on the plant of `target`, from scaled deviations `starts`."""
    problem = target.problem
    loop = Loop(feedback, target.params, near=target.centre)
    runs = loop.run(target, starts)
    dx = problem.units[:, None] * starts
    states = target.centre[:, None] + dx

    def value(x: Array) -> Array:
        return feedback.value(x - feedback.condition.centre[:, None])

    with np.errstate(all="ignore"):
        inputs = feedback(states)
        running = target.running_cost(dx, (inputs - target.u[:, None])[problem.controlled])
        update = loop.update(states, inputs)
        if loop.discrete:
            change = value(update) - value(states)
        else:
            time = 1e-5 / (np.abs(update / problem.units[:, None]).max(axis=0) + 1e-300)
            change = (value(states + time * update) - value(states - time * update)) / (2 * time)
        residual = np.sqrt(np.nansum((change + running) ** 2) / (np.nansum(running**2) or 1))
    return Verification(
        states,
        runs.settled,
        runs.cost,
        value(states),
        float(residual),
        loop.poles,
        loop.offset(target),
        list(problem.states),
    )
