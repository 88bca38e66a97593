"""`fit_parameters` and its result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import norm

from .._errors import listed, warn
from .._fitting.arguments import read_fit
from .._fitting.covariance import Uncertainty, uncertainty
from .._fitting.least_squares import Identification
from .._numerics.threads import single_blas_thread
from .._reading.arguments import positive_number
from .._reading.logs import Log
from .._reading.parameters import copied
from .._types import Array, Params
from .reports.plots import Canvas
from .reports.tables import as_fields


@dataclass(frozen=True, eq=False, repr=False)
class ParameterFit:
    """The parameters that explain a log best, from `fit_parameters`.

    Attributes
    ----------
    params : dict
        The fitted values, and any others that were given.
    estimate : list of str
        The names of the fitted parameters.
    covariance : ndarray
        Theirs, in that order. It is infinite for those that the log cannot tell apart.
    RN : ndarray
        The covariance of the sensors' noise: the part of the errors that is white.
    initial_states : (records, states) ndarray
        The fitted start of each record.
    rms : (outputs,) ndarray
        The root mean square of each output's errors.
    """

    __module__ = "control_neoc"
    params: Params
    estimate: list[str]
    covariance: Array
    RN: Array
    initial_states: Array
    rms: Array
    _outputs: list[str]
    _logs: list[Log]
    _errors: Array
    _bounds: Array
    _doubt: Uncertainty
    _simulated: bool

    def _intervals(self, confidence: float) -> Array:
        values = np.array([self.params[name] for name in self.estimate])
        width = norm.ppf((1 + confidence) / 2) * np.sqrt(np.diag(self.covariance))
        return np.clip([values - width, values + width], *self._bounds).T

    def ranges(self, confidence: float = 0.95) -> dict[str, tuple[float, float]]:
        """Return each parameter's interval, as `certify` and `robustify` take them.

        Parameters
        ----------
        confidence : float
            The chance that an interval holds the true value.
        """
        if positive_number(confidence, "confidence") >= 1:
            raise ValueError(f"confidence must be below 1, not {confidence:g}")
        if not np.isfinite(found := self._intervals(confidence)).all():
            raise ValueError(f"there are no finite ranges: {self._confusion()}")
        return {
            k: (low, high) for k, (low, high) in zip(self.estimate, found.tolist(), strict=True)
        }

    def _confusion(self) -> str:
        groups = [[self.estimate[j] for j in group] for group in self._doubt.confounded]
        return "; ".join(
            f"the log cannot tell {listed(names)} apart"
            if len(names) > 1
            else f"the log says nothing about {names[0]}"
            for names in groups
        )

    def __repr__(self) -> str:
        fields = {}
        rows = zip(self.estimate, self._intervals(0.95), self._bounds.T, strict=True)
        for name, (low, high), bounds in rows:
            fields[name] = f"{self.params[name]:.5g}, in ({low:.5g}, {high:.5g})"
            if np.isclose(self.params[name], bounds, 0, 1e-3 * min(high - low, 1)).any():
                fields[name] += ", on its bound"
        for name, rms, variance in zip(self._outputs, self.rms, np.diag(self.RN), strict=True):
            fields[f"error of {name}"] = f"{rms:.3g} rms, with noise of {np.sqrt(variance):.3g}"
        if not self._simulated:
            fields["method"] = "a filter's predictions were fitted, since the plant is unstable"
        if coloured := np.array(self._outputs)[self._doubt.coloured].tolist():
            fields["not white"] = (
                f"the errors of {listed(coloured)}, so the intervals are widened up to "
                f"{self._doubt.widening:.3g} times"
            )
        if self._doubt.confounded:
            fields["confounded"] = self._confusion()
        return as_fields(f"Fit to {len(self._errors)} samples, with 95% intervals", fields)

    def plot(self, ax: Any = None) -> ct.ControlPlot:
        """Draw each output's log and fit, and its errors beside them. Records follow each other.

        Parameters
        ----------
        ax : (outputs, 2) array of matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        count, times = len(self._outputs), [self._logs[0].t]
        for log in self._logs[1:]:
            times.append(log.t - log.t[0] + 2 * times[-1][-1] - times[-1][-2])
        time, measured = np.concatenate(times), np.hstack([log.y for log in self._logs])
        canvas = Canvas(ax, (count, 2), (9, 1.2 + 1.8 * count))
        for i, name in enumerate(self._outputs):
            (left, right), seen = canvas.axes[i], np.isfinite(measured[i])
            t, y, error = time[seen], measured[i, seen], self._errors[seen, i]
            canvas.lines[i, 0] += left.plot(t, y, ".", color="0.6", markersize=2, label="log")
            canvas.lines[i, 0] += left.plot(t, y - error, "C0", label="fit")
            canvas.lines[i, 1] += right.plot(t, error, ".", color="C1", markersize=2)
            for axes, label in (left, name), (right, f"error of {name}"):
                axes.set(ylabel=label, xlabel="time" if i == count - 1 else "")
                axes.grid(visible=True, alpha=0.3)
        canvas.legend[0, 0] = canvas.axes[0, 0].legend()
        return canvas.finish("The log and its fit")


def fit_parameters(
    sys: ct.NonlinearIOSystem,
    data: Any,
    estimate: str | Sequence[str],
    *,
    params: Mapping[str, Any] | None = None,
    initial_state: ArrayLike | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
) -> ParameterFit:
    """Fit some of a plant's parameters to a log of its inputs and outputs.

    Parameters
    ----------
    sys : NonlinearIOSystem
        The model, in continuous or discrete time. It may be unstable.
    data : (t, u, y), TimeResponseData, or a list of those
        Each input is held until the next sample. The times may be uneven, and NaN in `y` is a
        gap. Arrays may have a row or a column for each signal.
    estimate : str or list of str
        The parameters to fit.
    params : dict, optional
        First guesses, and values of other parameters, in place of the system's.
    initial_state : array_like, optional
        A first guess at the start: one for all records, or a row for each.
    bounds : dict, optional
        ``{name: (low, high)}``, with None for no bound.

    Returns
    -------
    ParameterFit

    Raises
    ------
    SynthesisError
        If the fit does not converge.

    Warns
    -----
    NEOCWarning
        If the log cannot tell some parameters apart.
    """
    with single_blas_thread(), np.errstate(all="ignore"):
        problem = read_fit(sys, data, estimate, params, initial_state, bounds)
        names = problem.predictor.names
        search = Identification(problem.predictor, problem.logs, problem.bounds)
        found = search.run(problem.values, problem.guesses)
        paths = search.paths(found.values, found.starts)
        errors = search.errors(paths)
        doubt = uncertainty(errors, search.slopes(paths), found.noise, len(names))
    fit = ParameterFit(
        copied(dict(params or {})) | dict(zip(names, found.values.tolist(), strict=True)),
        names,
        doubt.covariance,
        np.diag(doubt.noise**2),
        found.starts,
        found.noise,
        problem.outputs,
        problem.logs,
        errors,
        problem.bounds,
        doubt,
        not found.speed,
    )
    if doubt.confounded:
        warn(f"{fit._confusion()}; fix one in params, or log a richer input")
    return fit
