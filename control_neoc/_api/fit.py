"""`fit_parameters` and its result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import norm

from .._errors import listed, warn
from .._fitting.arguments import FitOptions, read_fit
from .._fitting.covariance import Uncertainty, uncertainty
from .._fitting.least_squares import Identification
from .._model.reading.arguments import positive_number
from .._model.reading.logs import Log
from .._model.reading.parameters import copied
from .._numerics.threads import single_blas_thread
from .._types import Array, Params
from .reports.plots import Canvas
from .reports.tables import as_fields

_UNEXPLAINED = 0.9  # of an output's spread: errors as large as this show no fit at all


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
    input_delay : dict
        The dead time of each input that was given one, as `sample_delayed` takes them.
    """

    __module__ = "control_neoc"
    params: Params
    estimate: list[str]
    covariance: Array
    RN: Array
    initial_states: Array
    rms: Array
    input_delay: dict[str, float]
    _fitted: dict[str, float]  # the parameters, and then the dead times that were free
    _outputs: list[str]
    _logs: list[Log]
    _errors: Array
    _bounds: Array
    _doubt: Uncertainty
    _simulated: bool

    def _intervals(self, confidence: float) -> Array:
        values = np.array(list(self._fitted.values()))
        width = norm.ppf((1 + confidence) / 2) * np.sqrt(np.diag(self._doubt.covariance))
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
        if not np.isfinite(found := self._intervals(confidence)[: len(self.estimate)]).all():
            raise ValueError(f"there are no finite ranges: {self._confusion()}")
        return {
            k: (low, high) for k, (low, high) in zip(self.estimate, found.tolist(), strict=True)
        }

    def _confusion(self) -> str:
        groups = [[list(self._fitted)[j] for j in group] for group in self._doubt.confounded]
        return "; ".join(
            f"the log cannot tell {listed(names)} apart"
            if len(names) > 1
            else f"the log says nothing about {names[0]}"
            for names in groups
        )

    def __repr__(self) -> str:
        fields = {}
        rows = zip(self._fitted.items(), self._intervals(0.95), self._bounds.T, strict=True)
        for (name, value), (low, high), bounds in rows:
            fields[name] = f"{value:.5g}, in ({low:.5g}, {high:.5g})"
            if np.isfinite(high - low) and (np.abs(value - bounds) <= 1e-3 * (high - low)).any():
                fields[name] += ", on its bound"
        for name, rms, variance in zip(self._outputs, self.rms, np.diag(self.RN), strict=True):
            fields[f"error of {name}"] = f"{rms:.3g} rms, with noise of {np.sqrt(variance):.3g}"
        if not self._simulated:
            fields["method"] = (
                "a filter's predictions were fitted, since the plant is unstable or drifts"
            )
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
    interpolation: str | None = None,
    input_delay: Mapping[str, float | tuple[float, float]] | None = None,
    fit_initial_state: bool = True,
) -> ParameterFit:
    """Fit some of a plant's parameters to a log of its inputs and outputs.

    Parameters
    ----------
    sys : NonlinearIOSystem
        The model, in continuous or discrete time. It may be unstable.
    data : (t, u, y), TimeResponseData, or a list of those
        The times may be uneven, or time stamps, which count in seconds. A NaN or a masked value in
        `y` is a gap. Arrays may have a row or a column for each signal; labelled ones are matched
        by name. Two rows at one time are the two sides of a step.
    estimate : str or list of str
        The parameters to fit.
    params : dict, optional
        First guesses, and values of other parameters, in place of the system's.
    initial_state : array_like, optional
        A first guess at the start: one for all records, or a row for each.
    bounds : dict, optional
        ``{name: (low, high)}``, with None for no bound.
    interpolation : {"hold", "linear"}, optional
        What the inputs do between samples. By default they are held, but those of a
        `TimeResponseData` are linear for a continuous plant, as python-control simulates it.
    input_delay : dict, optional
        ``{input: dead time}`` where that is known, or ``{input: (low, high)}`` to estimate it.
        Before the log, each input is taken to have its first value.
    fit_initial_state : bool, optional
        If false, `initial_state` is known.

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
        If the log cannot tell some parameters apart, or the fit explains nothing of an output.
    """
    options = FitOptions(
        params, initial_state, bounds, interpolation, input_delay, fit_initial_state
    )
    with single_blas_thread(), np.errstate(all="ignore"):
        problem = read_fit(sys, data, estimate, options)
        found = (search := Identification(problem)).run()
        paths = search.paths(found.values, found.starts)
        errors, slopes = search.errors(paths), search.slopes(found.values, found.starts, paths)
        doubt = uncertainty(
            search.by_record(errors), search.by_record(slopes), found.noise, len(found.values)
        )
    names, inputs = problem.predictor.names, problem.predictor.plant.inputs
    labels = [*names, *(f"dead time of {inputs[j]}" for j in search.free)]
    fitted = dict(zip(labels, found.values.tolist(), strict=True))
    delays = zip(inputs, search.delays(found.values).tolist(), problem.delays[1], strict=True)
    fit = ParameterFit(
        copied(dict(params or {})) | {name: fitted[name] for name in names},
        names,
        doubt.covariance[: len(names), : len(names)],
        np.diag(doubt.noise**2),
        found.starts,
        found.noise,
        {name: delay for name, delay, most in delays if most or name in (input_delay or ())},
        fitted,
        problem.outputs,
        problem.logs,
        errors,
        search.bounds,
        doubt,
        not found.speed,
    )
    if doubt.confounded:
        warn(f"{fit._confusion()}; fix one in params, or log a richer input")
    # An output that only has noise is no fault, if the model does not move it either.
    unexplained = found.noise > _UNEXPLAINED * np.nanstd(search.measured, axis=0)
    moved = np.nanstd(search.measured - errors, axis=0) > found.noise / 2
    if (faulty := unexplained & (moved | unexplained.all())).any():
        warn(
            f"the fit explains no more of {listed(np.array(problem.outputs)[faulty].tolist())} "
            "than its mean does, so the parameters mean nothing; its sensor may be stuck, or the "
            "inputs may not be those that drove it"
        )
    return fit
