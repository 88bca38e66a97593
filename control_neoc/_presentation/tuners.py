"""What supplies a python-control system with its law, as parameters and signals change."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import control as ct
import numpy as np

from .._checks.loop import Loop
from .._errors import SynthesisError, muted, warn
from .._problem.regulator import Condition
from .._reading.arguments import nearest
from .._reading.parameters import same
from .._tuning.feedback import Feedback
from .._types import Array, Params

_RECHECK = 0.01  # the relative move of a scheduled parameter after which stability is checked again


class Frozen:
    """Supplies the same law whatever the parameters of the simulation."""

    scheduled: Sequence[str] = ()

    def __init__(self, feedback: Feedback) -> None:
        self.feedback, self.condition = feedback, feedback.condition

    def __call__(self, params: Params, signals: Array) -> Feedback:
        return self.feedback


def scheduled_names(scheduled: Any, followed: Sequence[str], states: Sequence[str]) -> list[str]:
    names = [scheduled] if isinstance(scheduled, str) else list(scheduled or ())
    for name in names:
        if name not in followed:
            raise ValueError(
                f"scheduled names {name!r}, which the law does not follow{nearest(name, followed)}"
            )
        if names.count(name) > 1 or name in states:
            raise ValueError(f"scheduled would make two signals named {name!r}; rename one")
    return names


class Placeholders:
    """An interconnection first calls each subsystem with zero on its internal signals."""

    def __init__(self) -> None:
        self._in_a_row = 0

    def possible(self, zeros: bool) -> bool:
        """Return whether a call, with or without zeros among its signals, may be such a one."""
        self._in_a_row = self._in_a_row + 1 if zeros else 0
        return 0 < self._in_a_row <= _passes() if zeros else False


class Retuning:
    """Supplies `law(params)` for the parameters of the simulation and the scheduled signals."""

    def __init__(
        self,
        law: Callable[[Params], Feedback],
        nominal: Condition,
        followed: Sequence[str],
        scheduled: Any,
    ) -> None:
        self._law, self.condition, self._followed = law, nominal, followed
        self._parameters = nominal.problem.parameters
        for name in [scheduled] if isinstance(scheduled, str) else scheduled or ():
            self._parameters.direction(name)
        self.scheduled = scheduled_names(scheduled, followed, nominal.problem.states)
        self._latest: tuple[list[Any], Feedback] | None = None
        self._stable: set[tuple[int, ...]] = set()
        self._warned, self._placeholders = False, Placeholders()

    def __call__(self, params: Params, signals: Array) -> Feedback:
        nominal = self._parameters.nominal
        values = {name: params.get(name, nominal[name]) for name in self._followed}
        values.update(zip(self.scheduled, signals.tolist(), strict=True))
        others = (name for name in nominal if name in params and name not in values)
        ignored = [name for name in others if not same(params[name], nominal[name])]
        key, latest = [*values.values(), *ignored], self._latest
        known = latest if latest and latest[0] == key else None
        zeros = {
            name: nominal[name] for name in self.scheduled if values[name] == 0 != nominal[name]
        }
        if self._placeholders.possible(bool(zeros) and not known):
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
        with np.errstate(all="ignore"):
            feedback = self._law(values)
        timebase, own = feedback.condition.timebase, self.condition.timebase
        if timebase != own:
            raise ValueError(
                f"at {feedback.condition.description} the sample time is {timebase.dt}, but this "
                f"system's dt is {own.dt}, and cannot change; use neoc(params).closed_loop()"
            )
        nominal = self._parameters.nominal
        cell = tuple(
            round(math.asinh(10 * v / (nominal[k] or 1)) / _RECHECK) for k, v in values.items()
        )
        if not (ignored or (self.scheduled and (self._warned or cell in self._stable))):
            self._warned = Loop(feedback, feedback.condition.params).warn_if_unstable(
                "the re-tuned loop"
            )
            self._stable.add(cell)
        return feedback


def _passes() -> int:
    """Return how often the interconnections now being evaluated may call one subsystem in a row."""
    frame, systems = inspect.currentframe(), {}
    while frame := frame.f_back if frame else None:
        if frame.f_globals.get("__name__", "").startswith("control."):
            caller = frame.f_locals.get("self")
            if isinstance(caller, ct.InterconnectedSystem):
                systems[id(caller)] = len(caller.syslist) + 2
    return math.prod(systems.values()) if systems else 0


Tuner = Frozen | Retuning
