"""The certificate of a law: a bound on the share of starts from which it does its job."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import control as ct
import numpy as np
from scipy.stats import beta

from ..._errors import assignments
from ..._model.reading.arguments import intervals, whole_number
from ..._model.reading.parameters import Parameters, is_real_scalar, mapping
from ..._simulation.scenarios import Scenarios
from ..._simulation.subject import Bench
from ..._simulation.trial import INFEASIBLE, LIMIT, OFFSET, OUTCOMES, RESTING, UNSTABLE, Outcomes
from ..._types import Array, Params, Tick
from ..progress import working
from .tables import as_fields

CONFIDENCE = 0.99


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """What runs from random starts show of a law.

    Attributes
    ----------
    runs : int
        How many were made.
    failures : (n, k) ndarray
        The starts from which the law does not settle, or passes a limit by over 0.1% of its
        distance from the trim, though some input would do better.
    infeasible : (n, k) ndarray
        The starts from which no input was found that keeps the limits. They are counted apart.
    failure_params : dict of ndarray
        For each parameter that was drawn, its value on each of the `failures`. Where it is drawn
        again at each step of a set point, that in the step that failed.
    counts : dict of int
        The runs by outcome: ``"good"``; ``"unstable"``, which never come to rest, or rest where the
        loop has an unstable pole; ``"offset"``,
        which rest in the wrong place; ``"limit"``; and ``"infeasible"``, which includes a set
        point that the plant cannot hold within its limits, if the run comes about as near.
    worst_overshoot : float
        The most by which a run that comes to rest passes a limit, as a share of its distance from
        the trim; negative if all stay inside.
    worst_offset : float
        The furthest that a run rests from where it should, as a share of the set point's range or
        of the domain.
    """

    runs: int
    failures: Array
    infeasible: Array
    failure_params: dict[str, Array]
    counts: dict[str, int]
    worst_overshoot: float
    worst_offset: float
    _labels: list[str]
    _remark: str
    _replay: Callable[[int], ct.TimeResponseData] | None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_replay": None}

    def replay(self, failure: int = 0) -> ct.TimeResponseData:
        """Make one of the `failures` again, with its parameters, set points and noise.

        Parameters
        ----------
        failure : int
            Its column in `failures`.

        Returns
        -------
        TimeResponseData
            Its outputs are any measured ones and the limited quantities; ``.plot()`` draws them.
        """
        count = self.failures.shape[1]
        if not -count <= whole_number(failure, "failure", -(10**9)) < count:
            raise ValueError(f"failure={failure} is out of range: {count} runs failed")
        if not self._replay:
            raise ValueError("a certificate that has been pickled cannot replay; certify again")
        return self._replay(failure % count)

    @property
    def share(self) -> float:
        """The Clopper-Pearson lower bound, at 99% confidence, on the share that succeed."""
        failed = self.failures.shape[1]
        good = self.runs - self.infeasible.shape[1] - failed
        return float(beta.ppf(1 - CONFIDENCE, good, failed + 1)) if good else 0.0

    def __repr__(self) -> str:
        failed, apart = self.failures.shape[1], self.infeasible.shape[1]
        fields = {"runs": f"{self.runs}{self._remark}", "failures": str(failed)}
        if failed:
            drawn = [values[0] for values in self.failure_params.values()]
            first = assignments(
                [*self._labels, *self.failure_params], [*self.failures[:, 0], *drawn]
            )
            fields["failures"] += f", the first from {first}"
        if self.counts["unstable"]:
            fields["unstable"] = f"{self.counts['unstable']}, which never come to rest"
        if self.counts["offset"]:
            fields["offset"] = (
                f"{self.counts['offset']}, by up to {self.worst_offset:.2%} of the range"
            )
        if self.counts["limit"]:
            fields["limit"] = (
                f"{self.counts['limit']}, by up to {self.worst_overshoot:.2%} of its distance "
                "from the trim"
            )
        if apart:
            fields["counted apart"] = (
                f"{apart}, from which no input was found that keeps the limits"
            )
        title = (
            f"With {CONFIDENCE:.0%} confidence, at least {np.floor(1e4 * self.share) / 100:.2f}%"
        )
        return as_fields(f"{title} of starts settle within the limits", fields)


def certificate(
    outcomes: Outcomes,
    draws: Mapping[str, Array],
    labels: Sequence[str],
    replay: Callable[[int], ct.TimeResponseData],
    remark: str = "",
) -> Certificate:
    """`replay` takes the number of a run."""
    states, kind, overshoot, offset = outcomes
    failed = np.flatnonzero(np.isin(kind, (UNSTABLE, OFFSET, LIMIT)))
    resting = np.isin(kind, RESTING)
    return Certificate(
        len(kind),
        states[:, failed],
        states[:, kind == INFEASIBLE],
        {name: values[failed] for name, values in draws.items()},
        dict(zip(OUTCOMES, np.bincount(kind, minlength=len(OUTCOMES)).tolist(), strict=True)),
        float(overshoot[resting].max(initial=-1)),
        float(offset[resting].max(initial=0)),
        list(labels),
        remark,
        lambda failure: replay(int(failed[failure])),
    )


def certify(bench: Bench, runs: int, seed: int, tick: Tick) -> Certificate:
    """Return the certificate of any controller on any plant."""
    scenarios = Scenarios(bench, whole_number(runs, "runs", 1), whole_number(seed, "seed", 0))
    (found, draws), layout = scenarios.survey(tick), bench.subject.controller.layout
    starts = np.pad(found.starts, ((0, len(layout.integrated)), (0, 0)))  # integrators start at 0
    labels = layout.states[: len(starts)]
    remark, subject = "", bench.subject
    if (found.kind == LIMIT).any() and not (bench.on_model or subject.setpoints):
        remark = "; on this plant nothing shows which starts cannot be saved, so all count"
    replay = partial(replayed, scenarios)
    return certificate(found._replace(starts=starts), draws, labels, replay, remark)


def replayed(scenarios: Scenarios, run: int) -> ct.TimeResponseData:
    bench, subject = scenarios.bench, scenarios.bench.subject
    with working():
        rollouts, _, quantities = scenarios.trial(runs=np.array([run]), record=True).record
        states, inputs, outputs = (part[..., 0] for part in rollouts[1:4])
        x, controller = states[bench.wiring.states], subject.controller
        shown = dict(zip(controller.measured, outputs if controller.estimator else x, strict=True))
        shown |= dict(zip(subject.limited.names, quantities[..., 0], strict=True))
    return ct.TimeResponseData(
        rollouts.times,
        np.array(list(shown.values())),
        states,
        inputs,
        issiso=False,
        title=f"Run {run}",
        output_labels=list(shown),
        state_labels=bench.wiring.plant.states,
        input_labels=controller.layout.inputs,
    )


def split_ranges(given: Any, parameters: Parameters) -> tuple[Params, dict[str, Array]]:
    """Return the fixed values among some `params`, and the ranges of real ones."""
    fixed, ranges = dict(mapping(given, "params")), {}
    for name, value in list(fixed.items()):
        if is_real_scalar(parameters.nominal.get(name)) and np.ndim(value):
            ranges[name] = intervals(fixed.pop(name), "a range in params", [name])[:, 0]
    return fixed, ranges
