"""What supplies a controller with the law of a design, as parameters and signals change."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._errors import SynthesisError, TrimError, muted, warn
from ..._model.reading.parameters import same
from ..._problem.laws.controllers import layout_of
from ..._problem.laws.feedback import Feedback
from ..._problem.regulator import OperatingPoint
from ..._runtime.controller import Call, Controller
from ..._runtime.links.policy import PerRun, Policy
from ..._runtime.signals import Placeholders, scheduled_names
from ..._simulation.model_loop import ModelLoop
from ..._types import Array, Params

_RECHECK = 0.01  # the relative move of a scheduled parameter after which stability is checked again
_HALVINGS = 16  # of the way to a trim that cannot be held


class Retuning:
    """Supplies `law(params)` for the parameters of the simulation and the scheduled signals.

    It goes on whatever they are, and warns once. `outside` says what is wrong with their range.
    """

    def __init__(
        self,
        law: Callable[[Params], Feedback],
        nominal: OperatingPoint,
        followed: Sequence[str],
        scheduled: Any,
        outside: Callable[[Params], str],
        tested: Sequence[str] = (),
    ) -> None:
        """The loop is known to be stable at any value that the `tested` parameters will take."""
        self._tested = tested
        self._law, self.point, self._followed, self._outside = law, nominal, followed, outside
        self._parameters = nominal.problem.parameters
        for name in [scheduled] if isinstance(scheduled, str) else scheduled or ():
            self._parameters.direction(name)
        self.scheduled = scheduled_names(scheduled, followed, nominal.problem.states)
        self._latest: tuple[list[Any], Feedback] | None = None
        self._stable: set[tuple[int, ...]] = set()
        self._warned, self._told, self._placeholders = False, False, Placeholders()

    def __call__(self, values: Array, call: Call) -> Policy:
        if values.shape[1] == 1 or (values == values[:, :1]).all():
            return self._one(values[:, 0], call)
        distinct, places = np.unique(values, axis=1, return_inverse=True)
        laws = [self._one(column, call) for column in distinct.T]
        return PerRun([laws[place] for place in places.ravel()])

    def _one(self, signals: Array, call: Call) -> Feedback:
        nominal, params = self._parameters.nominal, call.params
        values = {name: params.get(name, nominal[name]) for name in self._followed}
        for name, value in zip(self.scheduled, signals.tolist(), strict=True):
            values[name] = value if math.isfinite(value) else nominal[name]
        others = (name for name in nominal if name in params and name not in values)
        ignored = [name for name in others if not same(params[name], nominal[name])]
        key, latest = [*values.values(), *ignored], self._latest
        known = latest if latest and latest[0] == key else None
        zeros = {
            name: nominal[name] for name in self.scheduled if values[name] == 0 != nominal[name]
        }
        if self._placeholders.possible(bool(zeros) and not known, call):
            return self._provisional_law(values, zeros)
        self._latest = known = known or (key, self._checked(values, ignored))
        return known[1]

    def _provisional_law(self, values: Params, nominal: Params) -> Feedback:
        """Return a law for signals that may be placeholders, without a word about them."""
        try:
            with np.errstate(all="ignore"), muted():
                return self._law(values)
        except (ValueError, ArithmeticError, SynthesisError):
            return self._latest[1] if self._latest else self._law(values | nominal)

    def _checked(self, values: Params, ignored: list[str]) -> Feedback:
        if ignored:
            warn(
                f"the simulation changes {ignored}, which the controller cannot follow; "
                "add them to vary= when making the design, and to the ranges of a schedule"
            )
        feedback, fault = nearest_law(self._law, values, self._parameters.nominal, self.scheduled)
        if (fault := fault or self._outside(feedback.point.params)) and not self._told:
            self._told = warn(fault)
        timebase, own = feedback.point.timebase, self.point.timebase
        if timebase != own:
            raise ValueError(
                f"at {feedback.point.description} the sample time is {timebase.dt}, but this "
                f"system's dt is {own.dt}, and cannot change; use neoc(params).closed_loop()"
            )
        nominal = self._parameters.nominal
        ratios = (v / (nominal[k] or 1) for k, v in values.items() if k not in self._tested)
        cell = tuple(round(math.asinh(10 * ratio) / _RECHECK) for ratio in ratios)
        # A plan runs on the model at these very values, and may rest on a limit that moves.
        known = self._warned or cell in self._stable or feedback.plan_size
        if not (ignored or fault or (self.scheduled and known)):
            self._warned = ModelLoop(feedback, feedback.point.params).warn_if_unstable(
                "the re-tuned loop"
            )
            self._stable.add(cell)
        return feedback


def retuning(
    law: Callable[[Params], Feedback],
    nominal: OperatingPoint,
    followed: Sequence[str],
    scheduled: Any,
    outside: Callable[[Params], str],
    plan: int,
) -> Controller:
    """Return the state feedback that re-tunes itself. Its signals start with any set points."""
    named = [scheduled] if isinstance(scheduled, str) else list(scheduled or ())
    setpoints = nominal.problem.targets.setpoints.ranges if nominal.problem.targets else ()
    first = [name for name in setpoints if name in followed]
    laws = Retuning(
        law, nominal, followed, first + [name for name in named if name not in first], outside
    )
    return Controller(layout_of(nominal, plan), laws, laws.scheduled)


def nearest_law(
    law: Callable[[Params], Feedback], values: Params, nominal: Params, signals: Sequence[str]
) -> tuple[Feedback, str]:
    """Return the law at `values` or, with the reason, the last one on the way there with a trim.

    The way starts from nominal `signals` or, if even those have no trim, from nominal values.
    """

    def attempt(start: Params, share: float) -> Feedback | None:
        try:
            with muted():
                return law({k: start[k] + share * (values[k] - start[k]) for k in values})
        except TrimError:
            return None

    with np.errstate(all="ignore"):
        try:
            return law(values), ""
        except TrimError as error:
            fault = f"{error}. The controller goes on at the nearest trim that it can hold"
        start = values | {name: nominal[name] for name in signals}
        start = start if attempt(start, 0) else nominal
        low, high = 0.0, 1.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if attempt(start, middle) else (low, middle)
        found = attempt(start, low)
    assert found
    return found, fault
