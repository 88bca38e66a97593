"""The certificate of a law: a bound on the share of starts from which it does its job."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import beta

from ..._checks.trials import Trials
from ..._errors import assignments
from ..._reading.arguments import intervals, whole_number
from ..._reading.parameters import Parameters, is_real_scalar, mapping
from ..._types import Array, Params
from .tables import as_fields

CONFIDENCE = 0.99
_STREAM = 7919  # keeps the starts apart from those of any design, whatever the seed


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
        For each parameter that was drawn, its value on each of the `failures`.
    """

    runs: int
    failures: Array
    infeasible: Array
    failure_params: dict[str, Array]
    _labels: list[str]
    _remark: str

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
        if apart:
            fields["counted apart"] = (
                f"{apart}, from which no input was found that keeps the limits"
            )
        title = (
            f"With {CONFIDENCE:.0%} confidence, at least {np.floor(1e4 * self.share) / 100:.2f}%"
        )
        return as_fields(f"{title} of starts settle within the limits", fields)


def certificate(
    trials: Trials, draws: Mapping[str, Array], labels: list[str], remark: str = ""
) -> Certificate:
    states, failed, infeasible = trials
    drawn = {name: values[failed] for name, values in draws.items()}
    return Certificate(
        len(failed), states[:, failed], states[:, infeasible], drawn, list(labels), remark
    )


def generator(seed: Any) -> np.random.Generator:
    return np.random.default_rng([whole_number(seed, "seed", 0), _STREAM])


def split_ranges(given: Any, parameters: Parameters) -> tuple[Params, dict[str, Array]]:
    """Return the fixed values among some `params`, and the ranges of real ones."""
    fixed, ranges = dict(mapping(given, "params")), {}
    for name, value in list(fixed.items()):
        if is_real_scalar(parameters.nominal.get(name)) and np.ndim(value):
            ranges[name] = intervals(fixed.pop(name), "a range in params", [name])[:, 0]
    return fixed, ranges
