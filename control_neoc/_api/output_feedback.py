"""`OutputFeedback`."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._errors import assignments, listed, warn
from .._export.servo import signal_ranges, with_error
from .._methods.tuning.family import Family
from .._methods.tuning.schedules import Schedules
from .._model.reading.arguments import choice, positive_number
from .._model.reading.logs import read_log
from .._runtime.systems import controller_system
from .._simulation.replaying import replayed
from .._simulation.subject import Bench, Subject
from .._synthesis.estimation import Estimation
from .._synthesis.filtering import designed_filter, read_margins
from .._synthesis.preview import read_preview
from .._synthesis.robustifying import robustified
from .._synthesis.subjects import subject_of
from .._types import Params, no_tick
from .portable import PortableLaw
from .progress import working
from .reports.certificate import Certificate, certify
from .reports.estimation import RUNS, EstimationVerification, Replay, verify_estimation
from .reports.tables import as_fields
from .reviewed import Reviewed, retuned_loop, told_ranges

_FRESH_RUNS = 1000  # runs that judge what `robustify` chose
_FRESH_SEED = 3  # differs from the seeds of its search


class FilterOptions(NamedTuple):
    """The arguments of `Design.output_feedback`."""

    QN: Any
    RN: Any
    P0: Any
    estimate: Any
    offset_free: bool | None
    preview: int
    margin: Any
    filter_speed: float | None = None


class OutputFeedback(Reviewed):
    """A controller that works from the plant's outputs, from `Design.output_feedback`.

    An extended Kalman filter estimates the states and some parameters, and at each step NEOC,
    or the schedule, moves the law and its trim to the estimate. Other parameters stay nominal.
    With set points it estimates disturbances too, and the trim is solved for at each step.

    Attributes
    ----------
    certificate : Certificate or None
        After `robustify`, that of fresh runs.

    Examples
    --------
    >>> import control as ct
    >>> from control_neoc import lqr_sensitivity
    >>> def tank(t, x, u, params):
    ...     return u - x - params["leak"]
    >>> plant = ct.nlsys(tank, None, states=1, inputs=1, params={"leak": 0.0})
    >>> design = lqr_sensitivity(plant, 1, 1, sample_time=0.1)
    >>> adaptive = design.output_feedback(1e-6, 1e-4, estimate="leak")
    >>> adaptive.verify({"leak": 0.2}).stable
    True
    """

    __module__ = "control_neoc"

    certificate: Certificate | None = None

    def __init__(
        self,
        family: Family,
        schedule: Schedules | None,
        options: FilterOptions,
        progress: bool | None,
    ) -> None:
        problem, self._progress, self._tuning = family.problem, progress, dict[str, str]()
        preview = read_preview(options.preview, problem)
        offset_free = choice(options.offset_free, "offset_free", (None, True, False))
        speed = options.filter_speed
        self._chosen, speed = (
            speed is None,
            None if speed is None else positive_number(speed, "filter_speed"),
        )
        if offset_free and not problem.targets:
            raise ValueError("offset_free needs a design with setpoints= when it is scheduled")
        with working("output_feedback", progress) as tick:
            offset_free = bool(problem.targets) and offset_free is not False
            estimation = Estimation(family, schedule, options.estimate, offset_free, preview)
            estimation, self._speed = designed_filter(
                estimation, options.QN, options.RN, options.P0, speed, tick
            )
            self._estimation = estimation.tuned(
                estimation.kalman, read_margins(estimation, options.margin)
            )

    def __repr__(self) -> str:
        estimation, problem = self._estimation, self._estimation.family.problem
        sensors, kalman, ranges = estimation.sensors, estimation.kalman, self.ranges.items()
        first = len(kalman.start) - len(estimation.disturbances)
        drifts = zip(
            estimation.disturbances,
            np.linalg.norm(kalman.process_root[first:], axis=1),
            strict=True,
        )
        per = "a sample" if problem.nominal.timebase.discrete else "in a unit of time"
        tuner = "a schedule" if estimation.schedule else "NEOC"
        followed = {*estimation.parameters, *estimation.setpoints}
        if not estimation.schedule and followed & set(estimation.family.ranges):
            tuner = "a law for the whole range"
        if estimation.family.origin.law().plan_size:
            tuner = "its plan, which runs on the estimates"
        margins = assignments(problem.constraints.names, estimation.margins)
        how = "chosen" if self._chosen else "given"
        fields = {
            "measures": listed(sensors.outputs),
            "set points": ", ".join(estimation.setpoints),
            "estimates": listed([f"{k} in [{low:.4g}, {high:.4g}]" for k, (low, high) in ranges]),
            "disturbances": "; ".join(f"on {k}, drifting by {v:.3g} {per}" for k, v in drifts),
            "filter speed": "" if self._speed is None else f"{self._speed:.3g} ({how})",
            "preview": f"{estimation.preview} samples" if estimation.preview else "",
            "margins": margins if estimation.margins.any() else "",
            "re-tuned by": tuner,
            "time": str(problem.nominal.timebase),
        }
        if why := next(filter(None, (model.pointwise for model in sensors.models)), ""):
            fields["plant calls"] = f"point by point, which is slow: {why}"
        return as_fields("Output feedback", {k: v for k, v in (fields | self._tuning).items() if v})

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The range within which each estimated parameter is kept."""
        return self._estimation.ranges

    def _subject(self, many: bool = False, scheduled: Any = None) -> Subject:
        estimation = self._estimation.measuring(scheduled)
        controller = estimation.batched(no_tick, scheduled) if many else estimation.controller()
        return subject_of(estimation.family, estimation.family.origin.law(), controller)

    def controller(
        self,
        scheduled: str | Sequence[str] | None = None,
        *,
        applied: bool = False,
        name: str | None = None,
    ) -> ct.NonlinearIOSystem:
        """Return the system from the plant's outputs, any set points and signals, to its inputs.

        With set points, its zero state means "not started": the first measurement places the
        estimate at the steady state that explains it. Otherwise, and in continuous time, it is
        the trim, the nominal parameters and ``P0``. It never reads the ``params=`` of a
        simulation. A measurement that is not finite is skipped.

        Parameters
        ----------
        scheduled : str or sequence of str, optional
            Parameters, or inputs that are not controlled, that arrive as signals after the set
            points. With ``preview=N``, each signal is N + 1 values, the present one first.
        applied : bool
            Take, last, the inputs that really acted in the last sample. The estimate then follows
            whatever drives the plant, so that a hand-over has no bump, and spare inputs take over
            from one that is stuck.
        name : str, optional
            Name of the system.
        """
        with working():
            estimation = self._estimation.measuring(scheduled)
            return controller_system(estimation.controller(scheduled, applied), name)

    def closed_loop(
        self,
        scheduled: str | Sequence[str] | None = None,
        *,
        plant: Any = None,
        name: str | None = None,
    ) -> ct.NonlinearIOSystem:
        """Return the plant under `controller`. The ``params=`` of a simulation change the plant.

        Parameters
        ----------
        scheduled : str or sequence of str, optional
            Parameters that arrive as input signals, and set the value in the plant and the law.
        plant : InputOutputSystem, optional
            The true plant, in place of the model.
        name : str, optional
            Name of the system.

        Returns
        -------
        NonlinearIOSystem
            Its inputs are disturbances of the plant's inputs, the noise on each output, any set
            points, and the signals. Its outputs are the plant's, the applied inputs, and
            ``estimate_NAME`` for each estimate. The plant's states come first.
        """
        with working():
            estimation = self._estimation.measuring(scheduled)
            return retuned_loop(estimation.family, estimation.controller(scheduled), plant, name)

    def verify(self, params: Params | None = None, *, plant: Any = None) -> EstimationVerification:
        """Simulate a few runs under seeded noise: from across the domain, or between set points.

        Parameters
        ----------
        params : dict, optional
            New values for the plant, of which the controller is not told.
        plant : InputOutputSystem, optional
            The true plant, in place of the model. `params` are then its own.
        """
        family, problem = self._estimation.family, self._estimation.family.problem
        starts = (problem.units[:, None] * family.typical_points())[: len(problem.scale)]
        with working():
            bench = Bench(self._subject(), params, plant)
            if plant is None and not problem.targets:
                problem.at(bench.params)  # which refuses a plant that has no trim
            return verify_estimation(
                bench,
                None if self._estimation.setpoints else starts[:, np.arange(RUNS) % len(starts.T)],
            )

    def certify(
        self,
        params: Mapping[str, Any] | None = None,
        *,
        plant: Any = None,
        scheduled: Any = None,
        runs: int = 1000,
        seed: int = 0,
    ) -> Certificate:
        """Bound the share of noisy runs that settle where they should, and keep every limit.

        The runs start from across the domain or, with set points, take three steps between
        random ones.

        Parameters
        ----------
        params : dict, optional
            New values for the plant. A ``(low, high)`` range is drawn for each run, and each step.
        plant : InputOutputSystem, optional
            The true plant, in place of the model. `params` are then its own.
        scheduled : str, sequence of str or dict, optional
            The parameters or inputs of which the controller is told, as signals. A dict gives
            their ranges, as for `export`.
        runs : int
            How many to make. 1000 without a failure show 99.5%.
        seed : int
            Of the draws and the noise.
        """
        with working("certify", self._progress) as tick:
            return certify(self._bench(params, plant, scheduled), runs, seed, tick)

    def robustify(
        self,
        params: Mapping[str, Any] | None,
        *,
        plant: Any = None,
        scheduled: Any = None,
        share: float = 0.99,
    ) -> "OutputFeedback":
        """Return this controller with margins and a filter speed that were chosen by simulation.

        They make this `share` of the runs of `certify` good, at the least cost. Printing the
        result shows what was chosen, and what fresh runs then gave. Warns if no choice will do.

        Parameters
        ----------
        params, plant, scheduled
            As for `certify`.
        share : float
            Of the runs that should be good.
        """
        if not positive_number(share, "share") < 1:
            raise ValueError(f"share must be below 1, not {share}")
        with working("robustify", self._progress) as tick:
            bench, other = self._bench(params, plant, scheduled), copy.copy(self)
            estimation, told = self._estimation.measuring(scheduled), told_ranges(params, scheduled)
            best, speed, price = robustified(estimation, bench, share, told, tick)
            other._estimation = self._estimation.tuned(best.kalman, best.margins)
            other._speed = self._speed and self._speed * speed
            runs = _FRESH_RUNS // 5 if bench.plant.pointwise else _FRESH_RUNS
            bench = other._bench(params, plant, scheduled)
            other.certificate = found = certify(
                bench, runs, _FRESH_SEED, lambda s, _: tick(0.75 + s / 4, "fresh runs")
            )
        counted, failed = found.runs - found.counts["infeasible"], found.failures.shape[1]
        other._tuning = {
            "robustified": f"the filter {speed:.3g} times as fast, at {price:+.1%} of the cost",
            "fresh runs": f"{counted - failed} of {counted} are good: at least {found.share:.2%}",
        }
        if failed > (1 - share) * counted or not counted:
            left = [
                f"{count} {kind}"
                for kind, count in found.counts.items()
                if count and kind != "good"
            ]
            drawn = found.failure_params.items()
            where = [f"{k} in [{v.min():.4g}, {v.max():.4g}]" for k, v in drawn if len(v)]
            with_params = f", with {listed(where)}" if where else ""
            warn(
                f"no margin and filter speed make {share:.1%} of the runs good: of {found.runs} "
                f"there remain {listed(left)}{with_params}. See the result's certificate, and "
                "narrow the ranges, improve the model, or raise R"
            )
        return other

    def replay(self, t: ArrayLike, u: ArrayLike, y: ArrayLike) -> Replay:
        """Run the filter alone over a log.

        Parameters
        ----------
        t : array_like
            The times of the samples: whole sample times apart, unless the filter is continuous.
        u, y : array_like
            The inputs as they acted, each held until the next sample, and the measurements. NaN
            marks a gap in those.
        """
        with working():
            subject = self._subject()
            log = read_log((t, u, y), subject.controller.layout.inputs, subject.controller.measured)
            return Replay(log.t, subject.controller.estimated, *replayed(subject, log))

    def export(self, scheduled: Mapping[str, tuple[float, float]] | None = None) -> PortableLaw:
        """Return the filter and the law as arrays that need no plant.

        Parameters
        ----------
        scheduled : dict, optional
            ``{name: (low, high)}`` for parameters that will arrive as signals, after any set
            points. Those of a schedule are all that it covers and the filter does not estimate.
        """
        with working("export", None) as tick:
            estimation, ranges = self._estimation.measuring(scheduled), {}
            if self._estimation.unstable:
                warn("this controller is exported, but its loop is unstable on its own model")
            signals = estimation.signals(scheduled)
            if not estimation.schedule:
                ranges = signal_ranges(estimation.family, scheduled, signals)
            tables = estimation.tables(ranges, tick)
            if tables.untraced:
                why = estimation.family.problem.pointwise or estimation.sensors.models[1].pointwise
                raise ValueError(
                    "a filter is exported with its model, and this one cannot be traced: "
                    + (why or "it needs a parameter as a plain number")
                )
            if tables.targeting:
                tables = with_error(tables, estimation.family)
            return PortableLaw(tables.sharing(compiled=False))
