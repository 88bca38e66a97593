"""The report of a closed-loop check, of a law or of a schedule."""

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ..._errors import assignments, listed, pole_text
from ..._methods.checks.verdicts import Verdict, hjb_residual
from ..._problem.constraints import SLACK
from ..._problem.laws.feedback import Feedback, opposed
from ..._problem.regulator import OperatingPoint
from ..._simulation.scenarios import Scenarios
from ..._simulation.subject import Bench
from ..._simulation.trial import INFEASIBLE
from ..._types import Array
from .plots import Canvas
from .tables import as_fields, as_text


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
    within_limits : (k,) ndarray of bool
        Which runs keep the limits, to 0.1% of their distance from the trim.
    infeasible : (k,) ndarray of bool
        The starts from which a direct solution does not keep the state limits either. They
        do not count against the law.
    limit_margins : dict
        For each limited state or row of `constraints`, by name, how far the runs from the other
        starts stay inside its limits, as ``(low, high)``: negative where a limit is passed,
        infinite if it is open.
    undisturbed_cost : (k,) ndarray or None
        In a game, the cost of each run with no disturbance. `cost` and `poles` are then those
        against the worst disturbance, and a start has `settled` only if both of its runs do.
    """

    initial_states: Array
    settled: Array
    cost: Array
    predicted_cost: Array
    hjb_residual: float
    poles: Array
    offset: Array
    state_labels: list[str]
    within_limits: Array
    infeasible: Array
    limit_margins: dict[str, tuple[float, float]]
    undisturbed_cost: Array | None = None

    @property
    def stable(self) -> bool:
        """Whether every run from a feasible start settles, within any state limits."""
        return bool(
            (self.settled & self.within_limits | self.infeasible).all() and self.settled.any()
        )

    @property
    def unsettled(self) -> Array:
        """The initial states that do not settle, as columns."""
        return self.initial_states[:, ~self.settled]

    def __repr__(self) -> str:
        good, fields = self.settled, {}
        failed = ~(good & self.within_limits | self.infeasible)
        if failed.any():
            first = self.initial_states[:, failed.argmax()]
            fields["fails from"] = assignments(self.state_labels, first) + ", ..."
        for name, (low, high) in self.limit_margins.items():
            fields[f"margin of {name}"] = f"{low:.4g} to its low limit, {high:.4g} to its high"
        if (good & failed).any():
            fields["limits broken"] = f"from {(good & failed).sum()} starts that could keep them"
        if self.infeasible.any():
            fields["infeasible"] = (
                f"{self.infeasible.sum()} starts, from which no way was found to keep the limits"
            )
        if not good.any() and np.nan_to_num(self.offset).any():
            fields["rests off trim by"] = assignments(
                self.state_labels[: len(self.offset)], self.offset
            )
        if (usual := good & ~self.infeasible).any():
            achieved, predicted = self.cost[usual].mean(), self.predicted_cost[usual].mean()
            fields["mean cost"] = f"{achieved:.6g} achieved, {predicted:.6g} predicted"
            if self.undisturbed_cost is not None:
                fields["mean cost"] += ", against the worst disturbance"
                fields["undisturbed"] = f"{self.undisturbed_cost[usual].mean():.6g}"
        fields["HJB residual"] = f"{self.hjb_residual:.2g}"
        fields["local poles"] = listed(
            [pole_text(p) for p in np.sort(self.poles)[::-1] if p.imag >= 0]
        )
        verdict = "Stable" if self.stable else "Not stable"
        return as_fields(f"{verdict}: {good.sum()} of {len(good)} test states settle", fields)


def verify(
    law: Feedback, actual: OperatingPoint, starts: Array, rival: Feedback | None = None
) -> Verification:
    """Check a law on the plant of `actual`, from scaled deviations. See `opposed` for `rival`."""
    problem, feedback = actual.problem, opposed(law, rival)
    verdict = Verdict(feedback, actual, starts)
    calm = Verdict(law, actual, starts) if problem.opponent else verdict
    (least, most), (low, high) = verdict.extremes, actual.limits.quantities[..., None]
    clearance = np.array([least - low, high - most])[..., verdict.settled & ~verdict.infeasible]
    return Verification(
        verdict.states[: len(problem.own)],
        verdict.settled & calm.settled,
        verdict.cost,
        verdict.predicted,
        hjb_residual(feedback, actual, starts[:, ~verdict.infeasible | verdict.infeasible.all()]),
        verdict.loop.poles,
        verdict.loop.offset(actual),
        list(problem.own),
        verdict.within_limits,
        verdict.infeasible,
        limit_margins(problem.constraints.names, clearance),
        calm.cost if problem.opponent else None,
    )


def verify_on(bench: Bench, feedback: Feedback, starts: Array) -> Verification:
    """As `verify`, on a plant that is not the model."""
    point, n = feedback.point, len(feedback.point.x)
    dx = point.problem.units[:, None] * starts
    dx[n:] = 0  # the controller's own states start where they do in use
    scenarios = Scenarios(bench, dx.shape[1], 0, dx[:n])
    trial, linear = scenarios.trial(), bench.linear()
    infeasible = scenarios.outcomes(trial).kind == INFEASIBLE
    return Verification(
        np.vstack([scenarios.starts, dx[n : len(point.problem.own)]]),
        trial.settled,
        np.where(trial.settled, trial.cost, np.inf),
        feedback.value(point.problem.wrap(dx)),
        hjb_residual(feedback, point, starts),
        linear.poles,
        linear.state[bench.wiring.states, 0] - (scenarios.starts - dx[:n])[:, 0],
        list(point.problem.own),
        trial.overshoot <= SLACK,
        infeasible,
        limit_margins(
            bench.subject.limited.names, trial.clearance[..., trial.settled & ~infeasible]
        ),
    )


def limit_margins(names: list[str], clearance: Array) -> dict[str, tuple[float, float]]:
    """Return how far all of some runs stay inside each limit that is not open on both sides."""
    least = np.fmin.reduce(clearance, axis=2, initial=np.inf).T.tolist()
    rows = zip(names, least, strict=True)
    return {name: (low, high) for name, (low, high) in rows if min(low, high) < np.inf}


@dataclass(frozen=True, eq=False, repr=False)
class ScheduleVerification:
    """How a schedule fares at its nodes and between them. Prints as a table.

    Attributes
    ----------
    parameters : list of str
        The scheduled names.
    values : (len(parameters), k) ndarray
        Where the checks are made.
    verification : list of Verification
        The check at each of those.
    """

    parameters: list[str]
    values: Array
    verification: list[Verification]

    @property
    def stable(self) -> bool:
        """Whether every check is."""
        return all(check.stable for check in self.verification)

    def _costs(self) -> Array:
        good = [check.settled & ~check.infeasible for check in self.verification]
        costs = [check.cost[runs] for check, runs in zip(self.verification, good, strict=True)]
        return np.array([each.mean() if each.size else np.nan for each in costs])

    def __repr__(self) -> str:
        rows = [[", ".join(self.parameters), "mean cost", "stable"]]
        for point, cost, check in zip(self.values.T, self._costs(), self.verification, strict=True):
            values = ", ".join(f"{value:.4g}" for value in point)
            rows.append([values, f"{cost:.6g}", "yes" if check.stable else "no"])
        return as_text(
            "Stable at every check" if self.stable else "Not stable at every check", rows
        )

    def plot(self, ax: Any = None) -> ct.ControlPlot:
        """Draw the mean cost against each parameter, and mark where the check fails.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            Where to draw, one for each parameter; a new figure by default.
        """
        count, costs = len(self.parameters), self._costs()
        canvas = Canvas(ax, (1, count), (2.4 + 4 * count, 4))
        stable = np.array([check.stable for check in self.verification])
        for j, (name, values) in enumerate(zip(self.parameters, self.values, strict=True)):
            for label, chosen, look in (
                ("stable", stable, {"marker": "o"}),
                ("not stable", ~stable, {"marker": "x", "color": "C3"}),
            ):
                if chosen.any():
                    # A check from which no run settles has no cost, and is drawn at the top.
                    heights = np.where(np.isnan(costs), np.nanmax([*costs, 0]), costs)
                    style, titles = (
                        look | {"linestyle": "none"},
                        {"xlabel": name, "ylabel": "mean cost"},
                    )
                    canvas.curves((0, j), values[chosen], {label: heights[chosen]}, style, **titles)
        return canvas.finish("The schedule in closed loop")
