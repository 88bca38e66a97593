"""Drawing. Everything that is drawn has been computed beforehand."""

from dataclasses import dataclass
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from ..._types import Array
from .tables import as_text

LABELS = {"nominal": "nominal (stale)", "neoc": "NEOC", "recalculated": "recalculated"}
_STYLES: dict[str, dict[str, Any]] = {
    "nominal": {"color": "C3", "linestyle": ":"},
    "neoc": {"color": "C0", "linewidth": 2.5},
    "second order": {"color": "C2"},
    "recalculated": {"color": "k", "linestyle": "--"},
}


class Canvas:
    """The user's axes or new ones, and what has been drawn on each."""

    def __init__(self, ax: Any, shape: tuple[int, int], size: tuple[float, float]) -> None:
        self.owned = ax is None
        if self.owned:
            ax = plt.subplots(*shape, figsize=size, layout="constrained")[1]
        if np.size(ax) != shape[0] * shape[1]:
            raise ct.ControlDimension(
                f"ax must hold {shape[0]} x {shape[1]} axes, not {np.size(ax)}"
            )
        self.axes = np.reshape(np.array(ax, object), shape)
        self.figure = self.axes[0, 0].figure
        self.lines = np.empty(shape, object)
        for index in np.ndindex(shape):
            self.lines[index] = []
        self.legend = np.full(shape, None)

    def curves(
        self,
        index: tuple[int, int],
        x: Array,
        curves: dict[str, Array],
        style: Any,
        **settings: Any,
    ) -> None:
        axes = self.axes[index]
        for key, y in curves.items():
            look = _STYLES.get(key, {}) | {"label": LABELS.get(key, key)} | style
            self.lines[index] += axes.plot(x, y, **look)
        axes.set(**settings)
        axes.grid(visible=True, alpha=0.3)
        self.legend[index] = axes.legend()

    def limits(self, axes: Any, edges: Array, values: Array) -> list[Any]:
        """Draw those of a signal's limits that are near enough to its values to matter."""
        low, high = np.nanmin(values), np.nanmax(values)
        near = edges[(edges >= 2 * low - high) & (edges <= 2 * high - low)]
        return [axes.axhline(edge, color="0.4", linestyle=":", linewidth=1) for edge in near]

    def finish(self, title: str) -> ct.ControlPlot:
        if self.owned:
            self.figure.suptitle(title)
        return ct.ControlPlot(self.lines, self.axes, self.figure, self.legend)


@dataclass(frozen=True)
class LawSlice:
    """The laws on a line or a plane through the trim."""

    states: list[str]
    inputs: list[str]
    ticks: list[Array]  # along each of `states`
    values: dict[str, Array]  # law -> (inputs, *ticks)
    middle: int  # the index of the trim in the last of `ticks`

    def draw(self, ax: Any, row: int, title: str) -> ct.ControlPlot:
        laws, name = {key: value[row] for key, value in self.values.items()}, self.inputs[row]
        errors = {key: laws[key] - laws["recalculated"] for key in ("nominal", "neoc")}
        x, error_label = self.ticks[0], f"error in {name}"
        if len(self.states) == 1:
            canvas = Canvas(ax, (2, 1), (6.4, 6))
            canvas.curves((0, 0), x, laws, {}, xlabel=self.states[0], ylabel=name)
            canvas.curves((1, 0), x, errors, {}, xlabel=self.states[0], ylabel=error_label)
            return canvas.finish(title)
        canvas = Canvas(ax, (2, 3), (11, 6.5))
        span = np.array(list(laws.values()))
        levels = np.linspace(span.min(), span.max() + 1e-12 * (1 + abs(span.max())), 17)
        for column, (key, values) in enumerate(laws.items()):
            self._contours(canvas, (0, column), values, levels, "viridis", LABELS[key], name)
        for column, (key, values) in enumerate(errors.items()):
            levels = np.linspace(-1, 1, 16) * (np.abs(values).max() or 1)
            heading = f"{LABELS[key]} - recalculated"
            self._contours(canvas, (1, column), values, levels, "RdBu_r", heading, error_label)
        cut = {key: values[:, self.middle] for key, values in errors.items()}
        heading = f"at {self.states[1]} = {self.ticks[1][self.middle]:.3g}"
        canvas.curves((1, 2), x, cut, {}, xlabel=self.states[0], ylabel=error_label, title=heading)
        return canvas.finish(title)

    def _contours(
        self,
        canvas: Canvas,
        index: tuple[int, int],
        values: Array,
        levels: Array,
        colours: str,
        title: str,
        label: str,
    ) -> None:
        axes = canvas.axes[index]
        filled = axes.contourf(*self.ticks, values.T, levels, cmap=colours)
        canvas.lines[index].append(filled)
        canvas.figure.colorbar(filled, ax=axes, label=label, ticks=plt.MaxNLocator(6))
        axes.set(xlabel=self.states[0], ylabel=self.states[1], title=title)


class Responses(ct.TimeResponseList):
    """The time responses of the nominal, NEOC and recalculated loops, in that order."""

    _limits: Array | None = None  # (2, signals)

    def plot(self, ax: Any = None) -> ct.ControlPlot:
        """Overlay the responses: the plant's outputs, then the applied inputs, with their limits.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            Where to draw, one for each signal; a new figure by default.
        """
        signals = self[0].output_labels
        canvas = Canvas(ax, (len(signals), 1), (6.4, 1.2 + 1.2 * len(signals)))
        for row, signal in enumerate(signals):
            axes = canvas.axes[row, 0]
            for key, run in zip(LABELS, self, strict=True):
                canvas.lines[row, 0] += axes.plot(
                    run.t, run.y[row], label=LABELS[key], **_STYLES[key]
                )
            if self._limits is not None:
                canvas.limits(
                    axes, self._limits[:, row], np.concatenate([run.y[row] for run in self])
                )
            axes.set(ylabel=signal)
            axes.tick_params(labelbottom=row == len(signals) - 1)
            axes.grid(visible=True, alpha=0.3)
        canvas.axes[-1, 0].set(xlabel="time")
        canvas.legend[0, 0] = canvas.axes[0, 0].legend()
        return canvas.finish(self[0].title)


@dataclass(frozen=True, eq=False, repr=False)
class ErrorCurve:
    """The largest input error of some laws, against the recalculated one. Prints as a table.

    Attributes
    ----------
    label : str
        What `values` are.
    values : ndarray
        Sizes of change, or numbers of steps.
    errors : dict of ndarray
        For each law, its error at each of `values`.
    """

    label: str
    values: Array
    errors: dict[str, Array]
    _signal: str

    def __repr__(self) -> str:
        columns = np.array([self.values, *self.errors.values()]).T
        header = [self.label, *(LABELS.get(key, key) for key in self.errors)]
        rows = [[f"{number:.4g}" for number in row] for row in columns]
        return as_text(f"Largest error in {self._signal}", [header, *rows])

    def plot(self, ax: Any = None) -> ct.ControlPlot:
        """Draw the errors, on logarithmic axes where the numbers allow.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        canvas = Canvas(ax, (1, 1), (6.4, 4.4))
        visible = max(errors.max() for errors in self.errors.values()) > 0
        scale = "log" if (self.values > 0).all() and visible else "linear"
        settings = {"xlabel": self.label, "ylabel": f"largest error in {self._signal}"}
        scales = {"xscale": scale, "yscale": scale}
        canvas.curves((0, 0), self.values, self.errors, {"marker": "o"}, **scales, **settings)
        if scale == "log" and len(self.values) <= 8:
            canvas.axes[0, 0].set_xticks(self.values, [f"{value:.3g}" for value in self.values])
            canvas.axes[0, 0].set_xticks([], minor=True)
        return canvas.finish("Error against the recalculated law")
