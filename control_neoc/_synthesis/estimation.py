"""A design with a filter: its estimates, their ranges and drift, and the controllers of it."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._errors import SynthesisError, muted, warn
from .._export.exporting import exported_neoc, exported_schedule
from .._export.links import sensing_of
from .._export.servo import servo_tables
from .._methods.checks.observability import require_observable
from .._methods.tuning.family import Family
from .._methods.tuning.retuning import Retuning
from .._methods.tuning.schedules import Schedules
from .._model.reading.arguments import intervals, nearest
from .._numerics.arrays import unbounded
from .._problem.laws.controllers import Frozen, layout_of
from .._problem.laws.feedback import Feedback
from .._problem.sensors import Sensors
from .._runtime.controller import Controller, Estimator
from .._runtime.links.filter import UNBOUNDED, Filter
from .._runtime.portable.evaluator import controller_of
from .._runtime.portable.tables import Tables
from .._runtime.signals import scheduled_names
from .._types import Array, Params, Tick, no_tick
from .drift import chosen_disturbances, reserve
from .preview import previewed, previewing

TRIED = 3  # NEOC is tried this many standard deviations of P0 away
_NEEDED = 2  # the user is told if it does not hold for this many
_GUESSED = 0.5  # of its size: the range of a signal whose own is not known


class Estimation:
    """`kalman` and `margins` are replaced by those who tune them."""

    kalman: Filter
    unstable = False  # whether its loop is, on the model

    def __init__(
        self,
        family: Family,
        schedule: Schedules | None,
        estimate: Any,
        offset_free: bool,
        preview: int,
    ) -> None:
        self._design, self.family = family, family.previewing(preview)
        self.schedule = schedule and schedule.previewing(preview)
        self.preview = preview
        problem = family.problem
        own = problem.targets.ranges if problem.targets else {}
        self.setpoints = list(problem.targets.setpoints.ranges) if problem.targets else []
        followed = schedule.names if schedule else problem.parameters.varied
        self.followed = [name for name in followed if name not in own]
        self.parameters = names = [estimate] if isinstance(estimate, str) else list(estimate or ())
        self._asked, self._given = (estimate, offset_free), dict[str, Array]()
        if isinstance(estimate, Mapping):
            self._given = {k: intervals(v, "estimate", [k])[:, 0] for k, v in estimate.items()}
        for name in names:
            problem.parameters.direction(name)
            if name not in self.followed or names.count(name) > 1:
                raise ValueError(
                    f"estimate must name parameters that the law follows, each once, not {name!r}"
                    + nearest(name, self.followed)
                )
        self.disturbances = chosen_disturbances(problem, names) if offset_free else []
        self._reserve = reserve(problem, names) if offset_free and names else None
        estimated = [*names, *(each.name for each in self.disturbances)]
        self.sensors = Sensors(problem, estimated, self._given)
        self.sensors.examine()
        self.margins = np.zeros(len(problem.constraints.names))
        self._tables: dict[Any, Tables] = {}

    def measuring(self, scheduled: Any) -> "Estimation":
        """Return the same filter, on a design that follows any inputs among some signals."""
        if self.schedule or (family := self._design.measuring(scheduled)) is self._design:
            return self
        with muted():
            other = Estimation(family, None, *self._asked, self.preview)
        return other.tuned(self.kalman, self.margins)

    def tuned(self, kalman: Filter, margins: Array | None = None) -> "Estimation":
        other = copy.copy(self)
        other.kalman, other.margins = kalman, self.margins if margins is None else margins
        return other

    def adopt(self, first: Array, process: Array, noise: Array, tick: Tick) -> None:
        """Make the filter from these roots, and a law that covers the doubt in each parameter."""
        sensors = self.sensors
        problem = self.family.problem
        timebase = self.family.problem.nominal.timebase
        ranges = unbounded(len(sensors.estimated))
        period = timebase.period if timebase.sampled else 0
        roots, stepping = (first, process, noise), (period, sensors.substeps())
        self.kalman = kalman = Filter(sensors.start, *roots, ranges, *stepping, *sensors.turns())
        sensors.confirm(problem.nominal.params, *self.probes(0.01))
        require_observable(sensors, kalman, self.family.origin.law(), self.family.typical_points())
        ranges = np.hstack(
            [self._ranges(tick), np.outer([-UNBOUNDED, UNBOUNDED], np.ones(len(self.disturbances)))]
        )
        kalman = replace(kalman, ranges=ranges, substeps=sensors.substeps(self._corners(ranges)))
        self.kalman = replace(kalman, start=kalman.inside(kalman.start[:, None])[:, 0])
        sensors.confirm(problem.nominal.params, *self.probes(1))

    def _corners(self, ranges: Array) -> list[Any]:
        """Return operating points at the ends of the ranges, where the plant may be faster."""
        problem, points = self.family.problem, []
        ends = dict(zip(self.parameters, ranges.T, strict=False)) | self.family.ranges
        if self.schedule:
            ends |= dict(zip(self.schedule.names, self.schedule.grid.ranges.T, strict=True))
        for name, pair in ends.items():
            for value in pair.tolist():
                try:
                    points.append(problem.at(problem.nominal.params | {name: value}, strict=False))
                except SynthesisError:
                    continue
        return points

    def _ranges(self, tick: Tick) -> Array:
        """Return the schedule's ranges, or as much of P0's as a law can be made to hold in."""
        names, kalman, n = self.parameters, self.kalman, self.kalman.nplant
        given = np.reshape(list(self._given.values()), (-1, 2)).T
        if self.schedule:
            own = self.schedule.grid.ranges[:, [self.schedule.names.index(name) for name in names]]
            return given.clip(*own) if self._given else own
        values, doubts = kalman.start[n:][: len(names)], kalman.widest[: len(names), 0]
        wanted, needed = (values + np.outer([-size, size], doubts) for size in (TRIED, _NEEDED))
        if self._given:
            wanted = needed = given
        held = np.zeros((2, len(names)))
        for k, name in enumerate(names):
            tick(k / len(names), f"testing NEOC in {name}")
            held[:, k] = self.family.held_range(name, *wanted[:, k])

        def short() -> Array:
            return np.flatnonzero((held[0] > needed[0]) | (held[1] < needed[1]))

        if short().size and self.family.takes_ranges:
            pairs = zip(names, wanted.T, strict=True)
            reach = np.transpose([self.family.trimmed_range(name, *ends) for name, ends in pairs])
            if (np.abs(reach - held) > 0.2 * doubts).any():
                others = [name for name in self.followed if name not in names]
                self.family = self.family.ranged(
                    dict(zip(names, reach.T, strict=True)), others, None, tick
                )
                held = reach
                for complaint in self.family.complaints():
                    warn(complaint)
        for k in short():
            remedy = (
                "" if self.family.takes_ranges else "; for more, use schedule().output_feedback()"
            )
            cause = "there is a trim within the limits" if self.family.takes_ranges else "NEOC held"
            warn(
                f"{'estimate' if self._given else 'P0'} gives {names[k]} the range "
                f"({needed[0, k]:.4g}, {needed[1, k]:.4g}), but {cause} only in ({held[0, k]:.4g}, "
                f"{held[1, k]:.4g}), where the estimate will stay{remedy}"
            )
        return held

    def probes(self, reach: float) -> tuple[Array, Array]:
        """Return estimates and inputs across the domain, and that share of the ranges."""
        problem, kalman, z = self.family.problem, self.kalman, self.family.test_points()[:, :64]
        z = np.hstack([0 * z[:, :1], z])  # the trim is where a slope is most often singular
        states, n = problem.nominal.states_at(z), kalman.nplant
        doubts = np.append(
            kalman.widest[: len(self.parameters), 0],
            self.sensors.scale[n + len(self.parameters) :] / 20,
        )
        shares = np.random.default_rng(0).uniform(-TRIED, TRIED, (len(z.T), len(doubts)))
        values = (kalman.start[n:] + reach * shares * doubts).clip(*kalman.ranges)
        return np.vstack([states[:n], values.T]), self.family.origin.law()(states)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        pairs = zip(self.parameters, self.kalman.ranges.T.tolist(), strict=False)
        return {name: (low, high) for name, (low, high) in pairs}

    def signals(self, scheduled: Any) -> list[str]:
        """Return the parameters that arrive as signals, beside any set points."""
        others = [name for name in (*self.setpoints, *self.followed) if name not in self.parameters]
        names = scheduled_names(scheduled, others, self.sensors.outputs)
        return [name for name in names if name not in self.setpoints]

    def controller(self, scheduled: Any = None, applied: bool = False) -> Controller:
        names, problem = self.signals(scheduled), self.family.problem
        if problem.targets:
            ranges = {name: self._guessed(name) for name in names}
            guessed = tuple(name for name in names if name not in self.family.ranges)
            return controller_of(self.tables(ranges).sharing(unclamped=guessed), names, applied)
        sensors, nominal, given = self.sensors, problem.nominal, [*self.parameters, *names]
        laws: Any = Frozen(self._law({}))
        if given:
            laws = Retuning(
                self._law, nominal, self.followed, given, self._outside, self.parameters
            )
        estimator = Estimator(
            self.kalman, partial(sensors.model, names), sensors.outputs, sensors.estimated
        )
        layout = layout_of(
            self.schedule.usual if self.schedule else nominal, self.family.origin.law().plan_size
        )
        controller = Controller(layout, laws, names, estimator, applied=applied)
        return previewing(controller, problem, self.preview)

    def batched(self, tick: Tick = no_tick, scheduled: Any = None) -> Controller:
        """As `controller`, for many runs. Where each has its own law, arrays are far quicker."""
        problem, names = self.family.problem, self.signals(scheduled)
        by_run = self.margins.ndim > 1
        if problem.targets or not (
            by_run or ((self.parameters or names) and not problem.pointwise)
        ):
            return self.controller(scheduled)
        try:
            with muted():
                tables = self.tables(self._signal_ranges(scheduled), tick)
        except ValueError:  # it cannot be exported
            if by_run:
                raise
            return self.controller(scheduled)
        return controller_of(tables.sharing(compiled=True), names)

    def _signal_ranges(self, scheduled: Any) -> dict[str, tuple[float, float]]:
        given = scheduled if isinstance(scheduled, Mapping) else {}
        return {name: given.get(name) or self._guessed(name) for name in self.signals(scheduled)}

    def _guessed(self, name: str) -> tuple[float, float]:
        value = self.family.problem.parameters.nominal[name]
        low, high = self.family.held.get(name, (value, value))
        size = _GUESSED * (abs(value) or 1)
        return (low, high) if low < high else (value - size, value + size)

    def _law(self, params: Params) -> Feedback:
        law = self.schedule.law(params, strict=False) if self.schedule else self.family.neoc(params)
        return law.narrowed(self.margins) if self.margins.any() else law

    def _outside(self, params: Params) -> str:
        """Say which signal is beyond its range. An estimate has one of its own."""
        if self.schedule:
            return self.schedule.beyond(params)
        nominal = self.family.problem.nominal.params
        return self.family.untested(params | {name: nominal[name] for name in self.parameters})

    def tables(self, signals: Mapping[str, tuple[float, float]], tick: Tick = no_tick) -> Tables:
        """Return the controller as arrays, for signals with these ranges."""
        if (key := tuple(signals.items())) not in self._tables:
            self._tables[key] = self._exported(signals, tick)
        tables = self._tables[key]
        assert tables.sensing
        guarding = tables.guarding and replace(tables.guarding, margins=self.margins)
        sensing = replace(tables.sensing, filter=self._running)
        tables = tables.sharing(sensing=sensing, guarding=guarding)
        return previewed(tables, self.family.problem, self.preview)

    @property
    def _running(self) -> Filter:
        return self.kalman.with_reserve(*self._reserve[1:]) if self._reserve else self.kalman

    def _exported(self, signals: Mapping[str, Any], tick: Tick) -> Tables:
        family = self.family
        estimates = {
            k: (low, max(high, low + 1e-9 * (1 + abs(low))))
            for k, (low, high) in self.ranges.items()
        }
        if self.schedule and family.problem.targets:
            signals = {
                k: family.ranges.get(k, v)
                for k, v in zip(self.schedule.names, self.schedule.grid.ranges.T, strict=True)
                if k in self.followed and k not in estimates
            }
        if family.problem.targets:
            sensors, (x, u) = self.sensors, self.probes(1)
            if self._reserve:
                sensors = Sensors(family.problem, sensors.estimated + self._reserve[0], self._given)
                x = np.pad(x, ((0, len(self._reserve[0])), (0, 0)))
            first, last = (
                {name: family.ranges[name] for name in names}
                for names in (self.setpoints, sensors.estimated[len(estimates) :])
            )
            ranges = {**first, **signals, **estimates, **last}
            return servo_tables(family, ranges, (x, u), (sensors, self._running))
        if self.schedule:
            tables = exported_schedule(self.schedule, tick)
        else:
            tables = exported_neoc(family, {**signals, **estimates}, tick)
        return replace(
            tables, sensing=sensing_of(self.sensors, self.kalman, tables, self.probes(1))
        )
