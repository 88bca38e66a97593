"""The page and the figure of a design review."""

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ..._errors import assignments, listed
from ..._simulation.margins import Margins, frequencies
from ..._simulation.responses import StepResponse, limit_use, responses
from ..._simulation.subject import Bench
from ..._types import Array, Tick
from .certificate import Certificate
from .plots import Canvas
from .tables import as_fields, as_text

_CORNERS = 8  # of the ranges, at which the margins are found too
_MOST_PANELS = 6  # of inputs and limits


@dataclass(frozen=True, eq=False, repr=False)
class Review:
    """What an engineer takes to a design review. It prints as a page, and `plot` draws its figure.

    Attributes
    ----------
    margins, worst_margins : Margins
        At the middle of the parameters' ranges, and at the corner with the least disk margin.
    steps : dict of dict
        For each signal that is stepped, its ``"rise"`` time, its ``"overshoot"`` in percent and
        its ``"settling"`` time to 5%, at that middle. A regulator steps back from a typical start.
    limit_use : dict of float
        The share of the way from the trim to its limit that each input and quantity goes, in any
        of those steps.
    certificate : Certificate
        Of random runs.
    """

    __module__ = "control_neoc"
    margins: Margins
    worst_margins: Margins
    steps: dict[str, dict[str, float]]
    limit_use: dict[str, float]
    certificate: Certificate
    _plant: str
    _corner: str
    _responses: list[StepResponse]
    _limits: dict[str, Array]  # of the controlled inputs, and then of the quantities
    _loops: list[ct.StateSpace]

    def __repr__(self) -> str:
        rows = [["", "gain down", "gain up", "phase", "delay", "disk", "peak S"]]
        cases = [
            ("middle" if self._corner else "loop", self.margins),
            ("worst corner", self.worst_margins),
        ]
        for name, m in cases[: 2 if self._corner else 1]:
            gains = (
                f"{20 * np.log10(gain):+.1f} dB" if 0 < gain < np.inf else "any" for gain in m.gain
            )
            others = f"{m.phase:.0f} deg", f"{m.delay:.3g}", f"{m.disk:.2f}", f"{m.peak:.2f}"
            rows.append([f"  {name}", *gains, *others])
        unstable = "" if self.worst_margins.phase else ": THE LOOP IS UNSTABLE"
        parts = [
            f"Design review on {self._plant}",
            as_text(f"Margins at the inputs{unstable}", rows),
        ]
        if self._corner:
            parts[-1] += f"\n  The worst corner is {self._corner}."
        rows = [["", "rise", "overshoot", "settling to 5%"]]
        for each in self._responses:
            columns = (each.rise, "{:.3g}"), (each.overshoot, "{:.1f}%"), (each.settling, "{:.3g}")
            worst = " (worst {})" if len(each.rise) > 1 else ""
            cells = (form.format(v[0]) + worst.format(form.format(v.max())) for v, form in columns)
            rows.append([f"  {each.name}", *cells])
        parts.append(as_text("Step responses", rows))
        if self.limit_use:
            uses = {
                name: f"{use:.0%}" + (" PASSED" if use > 1.001 else "")
                for name, use in self.limit_use.items()
            }
            parts.append(as_fields("Use of the limits in those steps", uses))
        return "\n\n".join([*parts, repr(self.certificate)])

    def plot(self, ax: Any = None) -> ct.ControlPlot:
        """Draw the steps with their inputs and limits, and the loop's gain and sensitivity.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            Where to draw: a column for each step and one more, and a row for the response and
            for each input and limit, up to seven. A new figure by default.
        """
        names = list(self._limits)[-_MOST_PANELS:]
        shape = 1 + len(names), 1 + len(self._responses)
        canvas = Canvas(ax, shape, (0.6 + 4.6 * shape[1], 1.2 + 1.9 * shape[0]))
        for column, each in enumerate(self._responses):
            signals = dict(zip(self._limits, [*each.inputs, *each.quantities], strict=True))
            shown = each.time <= 2.5 * np.max(each.settling) + 10 * each.time[1]
            for row, (name, values) in enumerate(
                [(each.name, each.signal), *((k, signals[k]) for k in names)]
            ):
                axes, lines = canvas.axes[row, column], canvas.lines[row, column]
                lines += axes.plot(each.time[shown], values[shown, 1:], color="0.75", linewidth=0.7)
                lines += axes.plot(each.time[shown], values[shown, 0], "C0")
                if row:
                    lines += canvas.limits(axes, self._limits[name], values[shown])
                else:
                    lines.append(axes.axhline(each.wanted, color="k", linestyle="--", linewidth=1))
                    axes.set(title=f"Step in {name}")
                axes.set(ylabel=name, xlabel="time" if row == len(names) else "")
                axes.grid(visible=True, alpha=0.3)
        self._plot_loops(canvas)
        return canvas.finish(
            "Design review" + ("; grey is across the plant's ranges" if self._corner else "")
        )

    def _plot_loops(self, canvas: Canvas) -> None:
        omega = frequencies(self._loops[0])[::4]
        for k, loop in reversed(list(enumerate(self._loops))):
            L = np.moveaxis(ct.frequency_response(loop, omega).frdata, -1, 0)
            style = {"color": "0.75", "linewidth": 0.7} if k else {"color": "C0"}
            for row, matrices in enumerate([L, np.linalg.inv(np.eye(loop.ninputs) + L)]):
                sizes = 20 * np.log10(np.linalg.svd(matrices, compute_uv=False))
                canvas.lines[row, -1] += canvas.axes[row, -1].semilogx(omega, sizes, **style)
        for row, label in enumerate(["loop gain (dB)", "sensitivity (dB)"]):
            axes = canvas.axes[row, -1]
            axes.axhline(0, color="k", linewidth=0.6)
            low, high = axes.get_ylim()
            axes.set(ylabel=label, ylim=(max(low, -40), min(high, 60)))
            axes.grid(visible=True, alpha=0.3)
        canvas.axes[0, -1].set(
            title=f"{self.margins.phase:.0f} degrees, {min(self.margins.decibels, np.inf):.1f} dB"
        )
        canvas.axes[1, -1].set(xlabel="frequency (rad per unit of time)")
        for axes in canvas.axes[2:, -1]:
            axes.set_axis_off()
        if len(canvas.axes) > 2:
            counts = "\n".join(
                f"{count:6d}  {name}" for name, count in self.certificate.counts.items()
            )
            text = f"{self.certificate.runs} random runs\n{counts}"
            canvas.axes[2, -1].text(0, 0.9, text, va="top", family="monospace")


def review(bench: Bench, certificate: Certificate, tick: Tick) -> Review:
    tick(0.9, "margins")
    corners = bench.corners(_CORNERS)
    linear = [bench.linear(values) for values in (bench.middle, *corners)]
    linear[0].warn_of_steps()
    loops, margins = [each.transfer for each in linear], [each.margins() for each in linear]
    worst = min(range(1, len(loops)), key=lambda k: margins[k].disk, default=0)
    tick(0.95, "step responses")
    steps = responses(bench)
    limits, uses = limit_use(bench, steps)
    spans = [f"{name} in [{low:.4g}, {high:.4g}]" for name, (low, high) in bench.ranges.items()]
    plant = "the model" if bench.on_model else f"the plant {bench.wiring.plant.name}"
    if spans:
        plant += f", with {listed(spans)}"
    corner = assignments(bench.drawn, corners[worst - 1][:, 0]) if corners else ""
    names = "rise", "overshoot", "settling"
    figures = {step.name: {name: float(getattr(step, name)[0]) for name in names} for step in steps}
    return Review(
        margins[0], margins[worst], figures, uses, certificate, plant, corner, steps, limits, loops
    )
