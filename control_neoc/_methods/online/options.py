"""The options that steer the online method."""

from typing import Any, NamedTuple

from ..._model.reading.arguments import positive_number, whole_number

MOST_STAGES, _MOST_SAMPLES = 2000, 100_000


class PlanOptions(NamedTuple):
    samples: int | None = None  # of the horizon
    stages: int | None = None

    @property
    def given(self) -> bool:
        return self != (None, None)


def read_plan_options(horizon: Any, stages: Any, period: float) -> PlanOptions:
    if stages is not None and whole_number(stages, "stages", 2) > MOST_STAGES:
        raise ValueError(f"stages={stages} is past the size limit of {MOST_STAGES}")
    if horizon is None:
        return PlanOptions(None, stages)
    horizon = positive_number(horizon, "horizon")
    samples = round(horizon / period) if period else 1
    if not 1 <= samples <= _MOST_SAMPLES:
        raise ValueError(
            f"horizon={horizon:g} is {horizon / period:.3g} samples of {period:g}, but must be "
            f"1 to {_MOST_SAMPLES}; it is in the plant's unit of time"
        )
    if period and stages and stages > samples:
        raise ValueError(
            f"stages={stages} is more than the {samples} samples of horizon={horizon:g}; a stage "
            "lasts at least one"
        )
    return PlanOptions(samples, stages)
