"""The report of a check under noise, with a filter in the loop."""

import math
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ..._errors import assignments
from ..._numerics.riccati import growth
from ..._problem.condition import Condition
from ..._problem.sensors import Sensors
from ..._types import Array
from ..loops.estimating import Estimating, closed_loop
from .plots import Canvas
from .tables import as_fields

_RUNS, _DECAYS = 4, 14  # and the time constants of the law's slowest pole that each lasts
_FEWEST, _MOST, _CONTINUOUS = 100, 3000, 100  # samples
_NEAR = 0.02  # of the domain, beyond the filter's own doubt, within which a run has settled
_STIFF = 30  # the fastest pole times the spacing of the noise
_MOST_PANELS = 12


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
        The mean distance of each state from that trim, over the last fifth of the runs.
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
            fields[name] = f"{mean:.5g} +/- {doubt:.2g} estimated, {self.truth[i, -1, 0]:.5g} true"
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
        rows = range(len(self.labels))[-_MOST_PANELS:]
        canvas = Canvas(ax, (len(rows), 1), (6.4, 1.2 + 1.3 * len(rows)))
        for axes, lines, i in zip(canvas.axes[:, 0], canvas.lines[:, 0], rows, strict=True):
            middle, width = self.estimates[i, :, 0], 2 * self.deviations[i, :, 0]
            lines += axes.plot(self.time, middle, "C0", label="estimate")
            lines += axes.plot(self.time, self.truth[i, :, 0], "k--", label="truth")
            lines += canvas.limits(axes, self._limits[:, i], self.truth[i, :, 0])
            axes.set(ylabel=self.labels[i], ylim=axes.get_ylim())  # the first bands are wide
            axes.fill_between(self.time, middle - width, middle + width, alpha=0.25, linewidth=0)
            axes.tick_params(labelbottom=i == rows[-1])
            axes.grid(visible=True, alpha=0.3)
        canvas.axes[-1, 0].set(xlabel="time")
        canvas.legend[0, 0] = canvas.axes[0, 0].legend()
        return canvas.finish("Estimates under noise")


def verify_estimation(
    functions: Estimating, sensors: Sensors, target: Condition, poles: Array, starts: Array
) -> EstimationVerification:
    problem, timebase, kalman, n = (
        target.problem,
        target.timebase,
        functions.link.kalman,
        len(target.x),
    )
    end = _DECAYS / max(-growth(poles, timebase.discrete).max(), 1e-9)
    time = np.linspace(0, end, _CONTINUOUS)
    if timebase.discrete:
        time = timebase.period * np.arange(np.clip(math.ceil(end), _FEWEST, _MOST))
    rng, loop = np.random.default_rng(0), closed_loop(functions, problem, None)
    values, runs = [target.params[name] for name in sensors.estimated], []
    for z in starts.T[:_RUNS]:
        noise = kalman.noise_root @ rng.normal(size=(len(sensors.outputs), len(time)))
        given = np.vstack(
            [
                np.zeros((len(target.u), len(time))),
                noise / math.sqrt(1 if timebase.discrete else time[1]),
            ]
        )
        x0 = np.append(target.x + (problem.units * z)[:n], np.zeros(len(functions.states)))
        stiff = not timebase.discrete and np.abs(poles).max() * time[1] > _STIFF
        options = {"solve_ivp_method": "LSODA"} if stiff else {}
        run = ct.input_output_response(
            loop, time, given, x0, params=target.params, ignore_errors=True, **options
        )
        lost = (0, 0), (0, len(time) - len(run.t))
        states, outputs = (
            np.pad(np.array(part), lost, constant_values=np.nan) for part in (run.x, run.y)
        )
        signals = np.split(outputs, np.cumsum([len(sensors.outputs), len(target.u)]))
        doubts = [
            functions.deviations(t, x, y)
            for t, x, y in zip(time, states[n:].T, (signals[0] + noise).T, strict=True)
        ]
        truth = np.vstack([states[:n], np.outer(values, np.ones(len(time)))])
        runs.append((truth, signals[2], np.transpose(doubts), signals[1]))
    truth, estimates, deviations, inputs = (
        np.stack(part, axis=-1) for part in zip(*runs, strict=True)
    )
    finite = np.isfinite(estimates[0] + inputs[0]).ravel()
    points = (part.reshape(len(part), -1)[:, finite] for part in (estimates, inputs))
    if not sensors.confirm(problem.nominal.params, *points):
        return verify_estimation(functions, sensors, target, poles, starts)
    dx = problem.wrap(truth[:n] - (target.x + np.outer(time, target.velocity)).T[..., None])
    late = slice(-len(time) // 5, None)
    allowed = _NEAR * problem.scale[:, None] + 4 * deviations[:n, late].mean(axis=1)
    settled = (np.sqrt((dx[:, late] ** 2).mean(axis=1)) <= allowed).all(axis=0)
    watched = problem.constraints.quantities(
        target.params, truth[:n].reshape(n, -1), inputs.reshape(len(inputs), -1)
    )
    rows = zip(problem.constraints.names, watched, *target.limits.quantities, strict=True)
    margins = {
        name: (float(np.nanmin(v) - low), float(high - np.nanmax(v))) for name, v, low, high in rows
    }
    limits = np.outer([-np.inf, np.inf], np.ones(len(truth)))
    limits[:, :n] = limits[:, :n] if target.limits.states is None else target.limits.states
    offset = dx[:, late].mean(axis=(1, 2))
    return EstimationVerification(
        time, sensors.names, truth, estimates, deviations, settled, offset, margins, limits
    )
