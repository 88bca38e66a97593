"""`Schedule`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc

from .._errors import assignments, warn
from .._export.exporting import exported_schedule
from .._methods.checks.verdicts import on_one_plant
from .._methods.tuning.retuning import retuning
from .._methods.tuning.schedules import Schedules
from .._model.plant import read_system
from .._model.reading.arguments import whole_number
from .._model.reading.parameters import mapping
from .._runtime.controller import Controller
from .._runtime.portable.evaluator import controller_of
from .._runtime.systems import controller_system
from .._simulation.scenarios import generator
from .._simulation.subject import Bench
from .._simulation.trial import Outcomes
from .._synthesis.subjects import subject_of
from .._types import Params, no_tick
from .law import Law
from .output_feedback import FilterOptions, OutputFeedback
from .portable import PortableLaw
from .progress import working
from .reports.certificate import Certificate, certificate, certify, split_ranges
from .reports.tables import as_fields
from .reports.verification import ScheduleVerification
from .reviewed import retuned_loop

L = TypeVar("L", bound=Law)


_PLANTS = 16  # at which a certificate's runs are made


class Schedule(Generic[L]):
    """Near-optimal laws for a box of parameters, from `Design.schedule`.

    Printing it shows how it was made, and how large a step of a set point it covers.

    Examples
    --------
    >>> from control_neoc import lqr_sensitivity
    >>> design = lqr_sensitivity([[0]], lambda p: p["b"], 1, 1, params={"b": 1.0})
    >>> design.schedule({"b": (0.5, 3)}).law({"b": 2}).S.round(1)
    array([[0.5]])
    """

    def __init__(self, scheduling: Schedules, law: type[L]) -> None:
        self._scheduling, self._law = scheduling, law
        for complaint in scheduling.complaints():
            warn(complaint)

    def __repr__(self) -> str:
        scheduling, fields = self._scheduling, self._scheduling.description()
        for name, step in scheduling.largest_steps().items():
            fields[f"steps in {name}"] = f"the domain covers up to {step:.3g} at once"
        return as_fields("Schedule", fields)

    def law(self, params: Params) -> L:
        """Return the law at these parameters, by arithmetic and re-trimming only.

        Parameters
        ----------
        params : dict
            Values of scheduled parameters; those left out are nominal.

        Raises
        ------
        ValueError
            Outside the ranges.
        """
        return self._law(self._scheduling.family, self._scheduling.law(params), "scheduled")

    def _controller(self, scheduled: Any) -> Controller:
        scheduling, plan = self._scheduling, self._scheduling.family.origin.law().plan_size
        law, beyond = partial(scheduling.law, strict=False), scheduling.beyond
        return retuning(law, scheduling.usual, scheduling.names, scheduled, beyond, plan)

    def controller(
        self, scheduled: str | Sequence[str] | None = None, *, name: str | None = None
    ) -> ct.NonlinearIOSystem:
        """As `Design.controller`. Outside the ranges it warns, and keeps the edge's weights."""
        return controller_system(self._controller(scheduled), name)

    def closed_loop(
        self,
        scheduled: str | Sequence[str] | None = None,
        *,
        plant: Any = None,
        name: str | None = None,
    ) -> ct.NonlinearIOSystem:
        """As `Design.closed_loop`, under this schedule's `controller`."""
        return retuned_loop(self._scheduling.family, self._controller(scheduled), plant, name)

    def verify(self, *, plant: Any = None) -> ScheduleVerification:
        """Simulate the loop at the corners or nodes, and between them.

        Parameters
        ----------
        plant : InputOutputSystem, optional
            The true plant, in place of the model. It gets those scheduled values that it has.
        """
        scheduling, checks = self._scheduling, []
        locations = scheduling.grid.checkpoints
        known = {} if plant is None else read_system(plant, 1, 1).params
        with working("verify", None) as tick:
            for k, location in enumerate(locations):
                tick(k / len(locations), assignments(scheduling.names, location))
                values = dict(zip(scheduling.names, location, strict=True))
                own = {name: value for name, value in values.items() if name in known}
                checks.append(self.law(scheduling.params(location)).verify(own, plant=plant))
        return ScheduleVerification(list(scheduling.names), np.array(locations).T, checks)

    def certify(
        self,
        params: Mapping[str, Any] | None = None,
        *,
        plant: Any = None,
        runs: int = 5000,
        seed: int = 0,
    ) -> Certificate:
        """As `Law.certify`, with each run under the schedule's law for its plant.

        Scheduled parameters that `params` leaves out range over the whole schedule. The runs
        are shared between 16 plants from across the ranges, and the bound is for those. On a
        `plant`, each run has values of its own, of which the law is told the scheduled ones.
        """
        if plant is not None:
            return self._certify_on(plant, params, runs, seed)
        scheduling = self._scheduling
        rng = generator(whole_number(seed, "seed", 0))
        count = whole_number(runs, "runs", 1)
        problem, parts, replays = scheduling.problem, [], []
        fixed, ranges = split_ranges(params, problem.parameters)
        whole = zip(scheduling.names, scheduling.grid.ranges.T, strict=True)
        ranges = {name: ends for name, ends in whole if name not in fixed} | ranges
        groups = np.array_split(np.arange(count), min(_PLANTS, count) if ranges else 1)
        shares = qmc.LatinHypercube(len(ranges) or 1, seed=rng).random(len(groups)).T
        values = {
            k: low + s * (high - low)
            for (k, (low, high)), s in zip(ranges.items(), shares, strict=False)
        }
        with working("certify", None) as tick:
            for k, group in enumerate(groups):
                tick(k / len(groups), f"plant {k + 1}")
                own = problem.parameters.updated(
                    fixed | {name: float(v[k]) for name, v in values.items()}
                )
                law = scheduling.law({name: own[name] for name in scheduling.names})
                starts = scheduling.family.random_points(rng, len(group))
                parts.append(on_one_plant(law, law.point.problem.at(own), starts, no_tick))
                replays += [
                    partial(self._law(scheduling.family, law, "")._replay, own, z[:, None])
                    for z in starts.T
                ]
        draws = {name: np.repeat(v, list(map(len, groups))) for name, v in values.items()}
        remark = f", on {len(groups)} plants from across the ranges" if ranges else ""
        return certificate(
            Outcomes.joined(parts), draws, problem.own, lambda k: replays[k](), remark
        )

    def _certify_on(self, plant: Any, params: Any, runs: int, seed: int) -> Certificate:
        scheduling, family = self._scheduling, self._scheduling.family
        with working("certify", None) as tick:
            tables = exported_schedule(scheduling, tick).sharing(compiled=True)
            subject = subject_of(
                family, family.origin.law(), controller_of(tables, scheduling.names)
            )
            whole = dict(zip(scheduling.names, scheduling.grid.ranges.T, strict=True))
            return certify(
                Bench(subject, whole | dict(mapping(params, "params")), plant), runs, seed, tick
            )

    def output_feedback(
        self,
        QN: ArrayLike | None = None,
        RN: ArrayLike | None = None,
        *,
        P0: ArrayLike | None = None,
        estimate: str | Sequence[str] | Mapping[str, tuple[float, float]] = (),
        offset_free: bool | None = None,
        preview: int = 0,
        margin: float | Mapping[str, float] = 0,
        filter_speed: float | None = None,
    ) -> OutputFeedback:
        """As `Design.output_feedback`, with the estimates kept within the schedule's ranges."""
        options = FilterOptions(QN, RN, P0, estimate, offset_free, preview, margin, filter_speed)
        return OutputFeedback(self._scheduling.family, self._scheduling, options, None)

    def export(self) -> PortableLaw:
        """Return the schedule as arrays that need no plant. Warns if that costs accuracy."""
        with working("export", None) as tick:
            return PortableLaw(exported_schedule(self._scheduling, tick))
