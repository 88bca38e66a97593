"""`Schedule`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc

from .._checks.trials import Trials, on_one_plant
from .._errors import assignments, listed, warn
from .._export.exporting import exported_schedule
from .._reading.arguments import whole_number
from .._tuning.scheduling import Scheduling
from .._types import Params, no_tick
from .law import Law
from .loops import systems
from .loops.tuners import Retuning
from .output_feedback import OutputFeedback
from .portable import PortableLaw
from .progress import working
from .reports.certificate import Certificate, certificate, generator, split_ranges
from .reports.schedule_verification import ScheduleVerification
from .reports.tables import as_fields

L = TypeVar("L", bound=Law)


_PLANTS = 16  # at which a certificate's runs are made


class Schedule(Generic[L]):
    """Near-optimal laws for a box of parameters, from `Design.schedule`.

    Printing it shows its nodes, and how large a step of a set point the design's domain covers.

    Examples
    --------
    >>> from control_neoc import lqr_sensitivity
    >>> design = lqr_sensitivity([[0]], lambda p: p["b"], 1, 1, params={"b": 1.0})
    >>> design.schedule({"b": (0.5, 3)}).law({"b": 2}).S.round(1)
    array([[0.5]])
    """

    def __init__(self, scheduling: Scheduling, law: type[L]) -> None:
        self._scheduling, self._law = scheduling, law
        for point, node in zip(scheduling.grid.nodes, scheduling.nodes, strict=True):
            for complaint in node.complaints()[:1]:
                warn(f"at the node {assignments(scheduling.names, point)}, {complaint}")
        if scheduling.excess > scheduling.tol:
            cost = (
                f"costs up to {scheduling.excess:.2%} more than"
                if np.isfinite(scheduling.excess)
                else "loses states that are saved by"
            )
            warn(
                f"after {scheduling.solves} designs, the schedule still {cost} a fresh design "
                "between its nodes; narrow the ranges, or allow a larger tol"
            )

    def __repr__(self) -> str:
        scheduling = self._scheduling
        axes = zip(scheduling.names, scheduling.grid.axes, strict=True)
        fields = {
            f"nodes in {name}": listed([f"{value:.4g}" for value in axis], 12)
            for name, axis in axes
        }
        fields["designs"] = (
            f"{scheduling.solves}, of which {len(scheduling.nodes)} are nodes and the rest checks"
        )
        fields["extra cost"] = (
            f"about {max(scheduling.excess, 0):.3%} at most, against a fresh design"
        )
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

    def _tuner(self, scheduled: Any) -> Retuning:
        scheduling = self._scheduling
        law, beyond = partial(scheduling.law, strict=False), scheduling.beyond
        return Retuning(law, scheduling.problem.nominal, scheduling.names, scheduled, beyond)

    def controller(
        self, scheduled: str | Sequence[str] | None = None, *, name: str | None = None
    ) -> ct.NonlinearIOSystem:
        """As `Design.controller`. Outside the ranges it warns, and keeps the edge's weights."""
        return systems.controller(self._tuner(scheduled), name)

    def closed_loop(
        self, scheduled: str | Sequence[str] | None = None, *, name: str | None = None
    ) -> ct.NonlinearIOSystem:
        """As `Design.closed_loop`, under this schedule's `controller`."""
        return systems.closed_loop(
            self._tuner(scheduled), self._scheduling.problem.parameters.nominal, name
        )

    def verify(self) -> ScheduleVerification:
        """Simulate the loop at the nodes, and between them."""
        scheduling, checks = self._scheduling, []
        points = scheduling.grid.checkpoints
        with working("verify", None) as tick:
            for k, point in enumerate(points):
                tick(k / len(points), assignments(scheduling.names, point))
                checks.append(self.law(scheduling.params(point)).verify())
        return ScheduleVerification(list(scheduling.names), np.array(points).T, checks)

    def certify(
        self, params: Mapping[str, Any] | None = None, *, runs: int = 5000, seed: int = 0
    ) -> Certificate:
        """As `Law.certify`, with each run under the schedule's law for its plant.

        Scheduled parameters that `params` leaves out range over the whole schedule. The runs
        are shared between 16 plants from across the ranges, and the bound is for those.
        """
        scheduling, rng, count = self._scheduling, generator(seed), whole_number(runs, "runs", 1)
        problem, parts = scheduling.problem, []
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
                plant = problem.parameters.updated(
                    fixed | {name: float(v[k]) for name, v in values.items()}
                )
                law = scheduling.law({name: plant[name] for name in scheduling.names})
                starts = scheduling.family.random_points(rng, len(group))
                parts.append(on_one_plant(law, problem.at(plant), starts, no_tick))
        draws = {name: np.repeat(v, list(map(len, groups))) for name, v in values.items()}
        remark = f", on {len(groups)} plants from across the ranges" * bool(ranges)
        return certificate(Trials.joined(parts), draws, problem.own, remark)

    def output_feedback(
        self,
        QN: ArrayLike,
        RN: ArrayLike,
        *,
        P0: ArrayLike | None = None,
        estimate: str | Sequence[str] = (),
    ) -> OutputFeedback:
        """As `Design.output_feedback`, with the estimates kept within the schedule's ranges."""
        return OutputFeedback(
            self._scheduling.family, self._scheduling, (QN, RN, P0), estimate, None
        )

    def export(self) -> PortableLaw:
        """Return the schedule as arrays that need no plant. Warns if that costs accuracy."""
        with working("export", None) as tick:
            return PortableLaw(exported_schedule(self._scheduling, tick))
