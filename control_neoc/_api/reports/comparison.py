"""The stale, NEOC and recalculated laws, side by side on a changed plant."""

from collections.abc import Mapping
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..._methods.tuning.family import Family
from ..._model.reading.arguments import selection, vector
from ..._numerics.arrays import unbounded
from ..._numerics.riccati import growth
from ..._problem.laws.controllers import frozen, model_loop
from ..._problem.laws.feedback import Feedback
from ..._problem.regulator import OperatingPoint
from ..._types import Array
from .plots import LABELS, LawSlice, Responses
from .tables import as_html, as_text
from .verification import verify


class Comparison:
    """Three laws on the changed plant. Prints as a table.

    Every attribute is a dict with the keys ``"nominal"``, ``"neoc"`` and ``"recalculated"``.

    Attributes
    ----------
    cost : dict of float
        Mean cost over the test states from which the laws settle; infinite for a law that
        settles from none.
    input_error : dict of float
        Largest difference from the recalculated law over the domain.
    stable : dict of bool
        Whether the law settles from every test state.
    seconds : dict of float
        Time taken to make the law, given the design.
    verification : dict of Verification
        The closed-loop checks behind these figures.
    """

    def __init__(
        self, family: Family, laws: Mapping[str, Feedback], seconds: dict[str, float], states: Any
    ) -> None:
        self._laws, self._actual, self.seconds = laws, laws["recalculated"].point, seconds
        self._slice = _slice(laws, self._actual, states)
        starts, rival = family.test_points(), laws["recalculated"]  # one opponent for all
        self.verification = {
            key: verify(law, self._actual, starts, rival) for key, law in laws.items()
        }
        checks = self.verification.items()
        shared = np.ones(starts.shape[1], bool)
        for check in reversed(self.verification.values()):
            if (shared & check.settled & ~check.infeasible).any():
                shared &= check.settled & ~check.infeasible
        self.cost = {key: float(check.cost[shared].mean()) for key, check in checks}
        self.stable = {key: check.stable for key, check in checks}
        self.input_error = {
            key: family.input_error(law, laws["recalculated"]) for key, law in laws.items()
        }

    def _table(self) -> tuple[str, list[list[str]]]:
        rows = [["law", "mean cost", "excess", "input error", "stable", "time"]]
        for key, check in self.verification.items():
            with np.errstate(all="ignore"):
                excess = np.divide(self.cost[key], self.cost["recalculated"]) - 1
            count = f"({(check.settled & check.within_limits).sum()}/{(~check.infeasible).sum()})"
            costs = f"{self.cost[key]:.6g}", f"{excess:.3%}" if np.isfinite(excess) else "-"
            error, time = f"{self.input_error[key]:.3g}", f"{1e3 * self.seconds[key]:.2f} ms"
            stable = f"{'yes' if check.stable else 'no'} {count}"
            rows.append([LABELS[key], *costs, error, stable, time])
        return f"Laws on the plant at {self._actual.description}", rows

    def __repr__(self) -> str:
        return as_text(*self._table())

    def _repr_html_(self) -> str:
        return as_html(*self._table())

    def plot(self, ax: Any = None, *, input: int | str = 0) -> ct.ControlPlot:
        """Draw the three laws and their errors: curves for one state, contours for two.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            Where to draw: 2 x 1 for curves, 2 x 3 for contours. A new figure by default.
        input : int or str
            Which of the controlled inputs to show.
        """
        row = selection([input], "input", self._slice.inputs)[0]
        sliced = len(self._slice.states) < len(self._actual.problem.own)
        title = f"Laws at {self._actual.description}" + (", other states at trim" if sliced else "")
        return self._slice.draw(ax, row, title)

    def response(
        self, timepts: ArrayLike | None = None, initial_state: ArrayLike | None = None
    ) -> Responses:
        """Simulate the three loops; ``.plot()`` on the result overlays them.

        Parameters
        ----------
        timepts : array_like, optional
            Times of the samples; by default, until the recalculated loop has settled.
        initial_state : array_like, optional
            By default, halfway to the first test state.
        """
        actual, check = self._actual, self.verification["recalculated"]
        timebase = actual.timebase
        if initial_state is None:
            first = check.initial_states[:, check.settled.argmax()]
            initial_state = (actual.centre[: len(first)] + first) / 2
        state = vector(initial_state, "initial_state", actual.problem.own)
        if timepts is None:
            end = 5 / (-growth(check.poles, timebase.discrete).max() or 0.5)
            steps = np.arange(end + 2) * timebase.period
            timepts = steps if timebase.discrete else np.linspace(0, end, 400)
        responses = Responses()
        for key, law in self._laws.items():
            loop = model_loop(frozen(law), law.point, actual.params, LABELS[key])
            accuracy = {"rtol": 1e-6, "atol": 1e-9 * actual.problem.units}
            start = np.pad(state, (0, loop.nstates - len(state)))
            options = {"ignore_errors": True, "solve_ivp_kwargs": accuracy}
            responses.append(ct.input_output_response(loop, timepts, 0, start, **options))
            responses[-1].title = f"Responses at {actual.description}"
        responses._limits = _limits(actual, responses[-1])
        return responses


def _limits(actual: OperatingPoint, run: ct.TimeResponseData) -> Array:
    """Return the limits of a loop's applied inputs, and of the outputs that are limited states."""
    problem, bounds, outputs = actual.problem, actual.limits, np.atleast_2d(np.array(run.y))
    edges = unbounded(len(outputs))
    if bounds.inputs is not None:
        edges[:, len(outputs) - len(actual.u) + problem.controlled] = bounds.inputs
    if bounds.states is not None:
        for i in problem.constraints.limited:
            edges[:, (outputs == np.array(run.x)[i]).all(axis=1)] = bounds.states[:, [i]]
    return edges


def _slice(laws: Mapping[str, Feedback], actual: OperatingPoint, states: Any) -> LawSlice:
    problem = actual.problem
    shown = selection(slice(2) if states is None else states, "states", problem.own)
    if len(shown) > 2:
        raise ValueError("states must pick one or two states to plot along")
    count = 201 if len(shown) == 1 else 41
    low, high = (problem.units * problem.box)[:, shown]
    offsets = np.linspace(low, high, count).T
    offsets[np.abs(offsets) < 1e-12 * (high - low)[:, None]] = 0
    ticks = [actual.centre[i] + offset for i, offset in zip(shown, offsets, strict=True)]
    x = np.tile(actual.centre[:, None], count ** len(shown))
    x[shown] = np.reshape(np.meshgrid(*ticks, indexing="ij"), (len(shown), -1))
    shape = (len(problem.controls), *[count] * len(shown))
    values = {key: law(x)[problem.controlled].reshape(shape) for key, law in laws.items()}
    names, middle = [problem.states[i] for i in shown], int(np.abs(offsets[-1]).argmin())
    return LawSlice(names, problem.controls, ticks, values, middle)
