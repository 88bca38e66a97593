"""`OutputFeedback`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import control as ct
import numpy as np

from .._checks.observability import require_observable
from .._errors import listed, warn
from .._export.exporting import exported_neoc, exported_schedule
from .._export.links import sensing_of
from .._problem.sensors import Sensors
from .._reading.arguments import intervals, nearest
from .._runtime.filter import Filter, Sensed
from .._tuning.family import Family
from .._tuning.feedback import Feedback
from .._tuning.loop import Loop
from .._tuning.scheduling import Scheduling
from .._types import Array, Params, Tick
from .loops import estimating
from .loops.systems import Layout
from .loops.tuners import Retuning, scheduled_names
from .portable import PortableLaw
from .progress import working
from .reports.estimation import EstimationVerification, verify_estimation
from .reports.tables import as_fields

_TRIED, _NEEDED = 3, 2  # standard deviations of P0, at which NEOC is tried, and should hold


class OutputFeedback:
    """A controller that works from the plant's outputs, from `Design.output_feedback`.

    An extended Kalman filter estimates the states and some parameters, and at each step NEOC,
    or the schedule, moves the law and its trim to the estimate. Other parameters stay nominal.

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

    def __init__(
        self,
        family: Family,
        scheduling: Scheduling | None,
        covariances: tuple[Any, Any, Any],
        estimate: str | Sequence[str] | None,
        progress: bool | None,
    ) -> None:
        self._family, self._scheduling, problem = family, scheduling, family.problem
        self._followed = scheduling.names if scheduling else problem.parameters.varied
        names = [estimate] if isinstance(estimate, str) else list(estimate or ())
        for name in names:
            problem.parameters.direction(name)
            if name not in self._followed or names.count(name) > 1:
                raise ValueError(
                    f"estimate must name parameters that the law follows, each once, not {name!r}"
                    + nearest(name, self._followed)
                )
        self._sensors = sensors = Sensors(problem, names)
        (first, process, noise), timebase = sensors.roots(*covariances), problem.nominal.timebase
        with working("output_feedback", progress) as tick:
            period, unbounded = (
                timebase.period * timebase.sampled,
                np.outer([-np.inf, np.inf], np.ones(len(names))),
            )
            kalman = Filter(
                sensors.start, first, process, noise, unbounded, period, sensors.parts()
            )
            sensors.confirm(problem.nominal.params, *self._probes(kalman, 0.01))
            require_observable(sensors, kalman, family.origin.law(), family.typical_points())
            kalman = replace(kalman, ranges=self._ranges(kalman, tick))
            self._filter = replace(kalman, start=kalman.inside(kalman.start))
            sensors.confirm(problem.nominal.params, *self._probes(self._filter, 1))

    def _ranges(self, kalman: Filter, tick: Tick) -> Array:
        """Return the schedule's ranges, or those within P0's in which NEOC holds."""
        rows, sensors, n = [], self._sensors, kalman.nplant
        for k, name in enumerate(sensors.estimated):
            tick(k / len(sensors.estimated), f"testing NEOC in {name}")
            if self._scheduling:
                rows.append(self._scheduling.grid.ranges[:, self._followed.index(name)])
                continue
            value, doubt = kalman.start[n + k], kalman.widest[k]
            low, high = self._family.held_range(
                name, value - _TRIED * doubt, value + _TRIED * doubt
            )
            rows.append(np.array([low, high]))
            if min(value - low, high - value) < _NEEDED * doubt:
                warn(
                    f"P0 gives {name} the range ({value - _NEEDED * doubt:.4g}, "
                    f"{value + _NEEDED * doubt:.4g}), but NEOC held only in ({low:.4g}, "
                    f"{high:.4g}), where the estimate will stay; for more, use "
                    "schedule().output_feedback()"
                )
        return np.reshape(rows, (-1, 2)).T

    def _probes(self, kalman: Filter, reach: float) -> tuple[Array, Array]:
        """Return estimates and inputs across the domain, and that share of the ranges."""
        problem, n, z = self._family.problem, kalman.nplant, self._family.test_points()[:, :64]
        z = np.hstack([0 * z[:, :1], z])  # the trim is where a slope is most often singular
        states = problem.nominal.centre[:, None] + problem.units[:, None] * z
        shares = np.random.default_rng(0).uniform(-_TRIED, _TRIED, (len(z.T), len(kalman.widest)))
        values = (kalman.start[n:] + reach * shares * kalman.widest).clip(*kalman.ranges)
        return np.vstack([states[:n], values.T]), self._family.origin.law()(states)

    def __repr__(self) -> str:
        sensors, ranges = self._sensors, self.ranges.items()
        fields = {
            "measures": listed(sensors.outputs),
            "estimates": listed(
                [f"{name} in [{low:.4g}, {high:.4g}]" for name, (low, high) in ranges]
            ),
            "re-tuned by": "a schedule" if self._scheduling else "NEOC",
            "time": str(self._family.problem.nominal.timebase),
        }
        if why := next(filter(None, (model.pointwise for model in sensors.models)), ""):
            fields["plant calls"] = f"point by point, which is slow: {why}"
        return as_fields("Output feedback", fields)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The range within which each estimated parameter is kept."""
        pairs = zip(self._sensors.estimated, self._filter.ranges.T.tolist(), strict=True)
        return {name: (low, high) for name, (low, high) in pairs}

    def _signals(self, scheduled: Any) -> list[str]:
        others = [name for name in self._followed if name not in self._sensors.estimated]
        return scheduled_names(scheduled, others, self._sensors.outputs)

    def _model(self, signals: Params) -> Sensed:
        nominal = self._family.problem.nominal.params
        return self._sensors.model(nominal | signals if signals else nominal)

    def _outside(self, params: Params) -> str:
        """Say which signal is beyond its range. An estimate has one of its own."""
        if self._scheduling:
            return self._scheduling.beyond(params)
        nominal = self._family.problem.nominal.params
        return self._family.untested(
            params | {name: nominal[name] for name in self._sensors.estimated}
        )

    def _functions(self, scheduled: Any) -> estimating.Estimating:
        sensors, nominal, scheduling = self._sensors, self._family.problem.nominal, self._scheduling
        law: Callable[[Params], Feedback] = (
            partial(scheduling.law, strict=False) if scheduling else self._family.neoc
        )
        names = [*sensors.estimated, *self._signals(scheduled)]
        tuner = Retuning(
            law, nominal, self._followed, names, self._outside, tested=sensors.estimated
        )
        link = estimating.Link(self._filter, self._model, sensors.outputs, sensors.estimated)
        return estimating.Estimating(tuner, Layout.of(nominal), link)

    def controller(
        self, scheduled: str | Sequence[str] | None = None, *, name: str | None = None
    ) -> ct.NonlinearIOSystem:
        """Return the system from the plant's outputs to its inputs.

        Its zero state is the trim, the nominal parameters and ``P0``. It never reads the
        ``params=`` of a simulation. A measurement that is not finite is skipped.

        Parameters
        ----------
        scheduled : str or sequence of str, optional
            Parameters, such as a set point, that arrive as input signals after the outputs.
        name : str, optional
            Name of the system.
        """
        return estimating.controller(
            self._functions(scheduled), Layout.of(self._family.problem.nominal), name
        )

    def closed_loop(
        self, scheduled: str | Sequence[str] | None = None, *, name: str | None = None
    ) -> ct.NonlinearIOSystem:
        """Return the plant under `controller`. The ``params=`` of a simulation change the plant.

        Parameters
        ----------
        scheduled : str or sequence of str, optional
            Parameters that arrive as input signals, and set the value in the plant and the law.
        name : str, optional
            Name of the system.

        Returns
        -------
        NonlinearIOSystem
            Its inputs are disturbances of the plant's inputs, the noise on each output, and the
            signals. Its outputs are the plant's, the applied inputs, and ``estimate_NAME`` for
            each state and estimated parameter. The plant's states come first.
        """
        return estimating.closed_loop(self._functions(scheduled), self._family.problem, name)

    def verify(self, params: Params | None = None) -> EstimationVerification:
        """Simulate the loop under seeded measurement noise, from a few states of the domain.

        Parameters
        ----------
        params : dict, optional
            New values for the plant, of which the controller is not told.
        """
        family, problem = self._family, self._family.problem
        with working():
            target = problem.at(problem.parameters.updated(params))
            poles = Loop(family.origin.law(), problem.nominal.params).poles
            return verify_estimation(
                self._functions(None), self._sensors, target, poles, family.typical_points()
            )

    def export(self, scheduled: Mapping[str, tuple[float, float]] | None = None) -> PortableLaw:
        """Return the filter and the law as arrays that need no plant.

        Parameters
        ----------
        scheduled : dict, optional
            ``{name: (low, high)}`` for parameters that will arrive as signals. Those of a
            schedule are all that it covers and the filter does not estimate.
        """
        with working("export", None) as tick:
            if self._scheduling:
                self._signals(scheduled)
                tables = exported_schedule(self._scheduling, tick)
            else:
                if not (scheduled is None or isinstance(scheduled, Mapping)):
                    raise TypeError(
                        f"scheduled must be a dict, {{name: (low, high)}}, not {scheduled!r:.60}"
                    )
                ranges = {
                    name: tuple(intervals((scheduled or {})[name], "scheduled", [name])[:, 0])
                    for name in self._signals(scheduled)
                }
                for name, ends in ranges.items():
                    if (held := self._family.held_range(name, *ends)) != ends:
                        within = f"({held[0]:.4g}, {held[1]:.4g})"
                        warn(f"NEOC held only for {name} in {within}; use a schedule()")
                widened = {
                    k: (low, max(high, low + 1e-9 * (1 + abs(low))))
                    for k, (low, high) in self.ranges.items()
                }
                tables = exported_neoc(self._family, ranges | widened, tick)
            sensing = sensing_of(self._sensors, self._filter, tables, self._probes(self._filter, 1))
            return PortableLaw(replace(tables, sensing=sensing))
