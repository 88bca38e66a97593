"""What becomes of each of many runs."""

from typing import NamedTuple

import numpy as np

from .._problem.constraints import SLACK
from .._types import Array

OUTCOMES = ("good", "unstable", "offset", "limit", "infeasible")
GOOD, UNSTABLE, OFFSET, LIMIT, INFEASIBLE = range(len(OUTCOMES))
RESTING = GOOD, OFFSET, LIMIT  # the runs that come to rest, from a start that can be saved


class Outcomes(NamedTuple):
    """Each has a last axis for the runs."""

    starts: Array  # the model's states
    kind: Array  # an index of OUTCOMES
    overshoot: Array  # past the worst limit, as a share of its distance from the trim
    offset: Array  # of a run that comes to rest, as a share of its range or of the domain

    @classmethod
    def joined(cls, parts: list["Outcomes"]) -> "Outcomes":
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


def classified(infeasible: Array, unstable: Array, overshoot: Array, off: Array) -> Array:
    """Return the kind of each run. Of several faults, the first in this order counts."""
    faults = [infeasible, unstable, overshoot > SLACK, off]
    return np.select(faults, [INFEASIBLE, UNSTABLE, LIMIT, OFFSET], GOOD)
