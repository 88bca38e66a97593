"""The report of a check under noise, with a filter in the loop."""

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ..._errors import assignments
from ..._numerics.arrays import unbounded
from ..._simulation.scenarios import Scenarios
from ..._simulation.subject import Bench
from ..._types import Array
from .plots import Canvas
from .tables import as_fields
from .verification import limit_margins

RUNS, _MOST_PANELS = 4, 12


@dataclass(frozen=True, eq=False, repr=False)
class EstimationVerification:
    """How an `OutputFeedback` fares under seeded measurement noise, in k runs.

    Attributes
    ----------
    time : (t,) ndarray
        The times of the samples.
    labels : list of str
        The plant's states, then the estimated parameters.
    truth, estimates, deviations : (len(labels), t, k) ndarray
        Their true values, the filter's, and the standard deviation that it gives each.
    settled : (k,) ndarray of bool
        Which runs end as near the plant's trim as the noise allows.
    offset : (n,) ndarray
        The mean distance of each state from that trim, over the last fifth of the runs. With set
        points, the least that explains the held outputs' errors.
    limit_margins : dict
        As in `Verification`. A limit is kept only as well as the state is known.
    """

    time: Array
    labels: list[str]
    truth: Array
    estimates: Array
    deviations: Array
    settled: Array
    offset: Array
    limit_margins: dict[str, tuple[float, float]]
    _limits: Array

    @property
    def stable(self) -> bool:
        """Whether every run settles."""
        return bool(self.settled.all())

    def __repr__(self) -> str:
        n = len(self.offset)
        fields = {
            "offset": assignments(self.labels[:n], map(float, np.char.mod("%.2g", self.offset)))
        }
        for i, name in enumerate(self.labels[n:], n):
            mean, doubt = self.estimates[i, -1].mean(), self.deviations[i, -1].mean()
            fields[name] = f"{mean:.5g} +/- {doubt:.2g} estimated"
            if np.isfinite(self.truth[i, -1, 0]):
                fields[name] += f", {self.truth[i, -1, 0]:.5g} true"
        for name, (low, high) in self.limit_margins.items():
            fields[f"margin of {name}"] = f"{low:.4g} to its low limit, {high:.4g} to its high"
        counts = f"{self.settled.sum()} of {len(self.settled)} noisy runs settle"
        return as_fields(f"{'Stable' if self.stable else 'Not stable'}: {counts}", fields)

    def plot(self, ax: Any = None) -> ct.ControlPlot:
        """Draw the first run's estimates, within two standard deviations, against the truth.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            Where to draw, one for each of the last 12 `labels`; a new figure by default.
        """
        mean, width, truth = (a[..., 0] for a in (self.estimates, self.deviations, self.truth))
        canvas = _bands(ax, self.time, self.labels, mean, width, truth, self._limits)
        return canvas.finish("Estimates under noise")


def verify_estimation(bench: Bench, starts: Array | None) -> EstimationVerification:
    """`starts` are deviations; with set points there are none, and the runs take steps."""
    subject, scenarios = bench.subject, Scenarios(bench, RUNS, 0, starts)
    trial, n, labels = scenarios.trial(record=True), len(subject.x), subject.controller.estimated
    times, states, _, _, estimates, deviations = trial.record[0]
    estimator = subject.controller.estimator
    assert estimator
    for late in estimates[:, 3 * len(times) // 4 :].transpose(2, 0, 1):
        if (edge := estimator.kalman.on_edge(late).mean(axis=1) > 0.5).any():
            estimator.warn_of_edge(late[:, -1], edge)
            break
    values = np.array([bench.params.get(name, np.nan) for name in labels[n:]], float)
    truth = np.concatenate([states[bench.wiring.states], values[:, None, None] + 0 * estimates[n:]])
    offset = bench.state_offset(trial.errors.mean(axis=1))
    limits = unbounded(len(truth))
    for name, bounds in zip(subject.limited.names, bench.bounds.T, strict=True):
        if name in labels:
            limits[:, labels.index(name)] = bounds
    margins = limit_margins(subject.limited.names, trial.clearance)
    settled = trial.settled | trial.excused
    return EstimationVerification(
        times, labels, truth, estimates, deviations, settled, offset, margins, limits
    )


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """What a filter makes of a log.

    Attributes
    ----------
    time : (t,) ndarray
        The times of the samples.
    labels : list of str
        The plant's states, then the estimated parameters and disturbances.
    estimates, deviations : (len(labels), t) ndarray
        The filter's estimates, and the standard deviation that it gives each.
    """

    __module__ = "control_neoc"
    time: Array
    labels: list[str]
    estimates: Array
    deviations: Array

    def __repr__(self) -> str:
        rows = zip(self.labels, self.estimates[:, -1], self.deviations[:, -1], strict=True)
        fields = {name: f"{value:.5g} +/- {doubt:.2g}" for name, value, doubt in rows}
        return as_fields(f"Estimates after {len(self.time)} samples", fields)

    def plot(self, ax: Any = None) -> ct.ControlPlot:
        """Draw the estimates, within two standard deviations.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            Where to draw, one for each of the last 12 `labels`; a new figure by default.
        """
        return _bands(ax, self.time, self.labels, self.estimates, self.deviations).finish(
            "Estimates along the log"
        )


def _bands(
    ax: Any,
    time: Array,
    labels: list[str],
    estimates: Array,
    deviations: Array,
    truth: Array | None = None,
    limits: Array | None = None,
) -> Canvas:
    rows = range(len(labels))[-_MOST_PANELS:]
    canvas = Canvas(ax, (len(rows), 1), (6.4, 1.2 + 1.3 * len(rows)))
    for axes, lines, i in zip(canvas.axes[:, 0], canvas.lines[:, 0], rows, strict=True):
        middle, width = estimates[i], 2 * deviations[i]
        lines += axes.plot(time, middle, "C0", label="estimate")
        if truth is not None and limits is not None and np.isfinite(truth[i]).any():
            lines += axes.plot(time, truth[i], "k--", label="truth")
            lines += canvas.limits(axes, limits[:, i], truth[i])
        axes.set(ylabel=labels[i], ylim=axes.get_ylim())  # the first bands are wide
        axes.fill_between(time, middle - width, middle + width, alpha=0.25, linewidth=0)
        axes.tick_params(labelbottom=i == rows[-1])
        axes.grid(visible=True, alpha=0.3)
    canvas.axes[-1, 0].set(xlabel="time")
    canvas.legend[0, 0] = canvas.axes[0, 0].legend()
    return canvas
