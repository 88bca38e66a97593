"""Samples of a problem along lines in parameter space, for differencing."""

from collections.abc import Iterator

import numpy as np

from .._errors import warn
from .._numerics.stencil import Stencil, calibrate
from .._problem.regulator import Condition, Regulator
from .._types import Array

RELATIVE_STEP = 1e-3


class ParameterSteps:
    """Knows a good step for each varied parameter. `units` balance the problem's states."""

    def __init__(self, problem: Regulator, units: Array) -> None:
        self.problem, self.units = problem, units
        parameters = problem.parameters
        pairs = zip(parameters.varied, parameters.values, strict=True)
        self.steps = {name: RELATIVE_STEP * (abs(value) or 1) for name, value in pairs}

    def calibrated(
        self, nominal: Condition, skipped: frozenset[str] = frozenset()
    ) -> Iterator[tuple[str, Stencil[Condition] | None]]:
        """Yield a stencil for each parameter not `skipped`.

        Parameters that are varied only by default, and turn out to be switches, counts or
        indices, are dropped from the varied ones.
        """
        parameters, kept = self.problem.parameters, []
        for name, direction in zip(parameters.varied, np.eye(len(self.steps)), strict=True):
            stencil = None
            if name not in skipped:
                stencil = self._examine(nominal, name, direction)
                if stencil is None:
                    continue
                self.steps[name] = stencil.step
            kept.append(name)
            yield name, stencil
        parameters.restrict(kept)

    def _examine(
        self, nominal: Condition, name: str, direction: Array
    ) -> Stencil[Condition] | None:
        explicit, value = self.problem.parameters.explicit, nominal.params[name]
        try:
            stencil = self.along(nominal, direction)
        except Exception as error:
            if not explicit:
                return None
            raise ValueError(
                f"cannot differentiate by {name!r}: values beside {value} fail with {error!r}. "
                "The model must accept real values on both sides; or leave it out of vary"
            ) from error
        if stencil.change and not stencil.smooth:
            if not explicit:
                return None
            warn(
                f"the problem is not smooth in {name!r} at {value}, so its sensitivity is an "
                "average of both sides; move the nominal value, or use recalculate()"
            )
        elif explicit and not stencil.change:
            warn(
                f"parameter {name!r} in vary has no effect on the plant, the cost or the trim; "
                "check that the functions read it from their params argument"
            )
        return stencil

    def step(self, condition: Condition, direction: Array) -> float:
        """Return the multiple of `direction` that moves no parameter more than its own step."""
        parameters, result = self.problem.parameters, np.inf
        rows = zip(parameters.varied, parameters.values, direction.tolist(), strict=True)
        for name, nominal, increment in rows:
            if increment:
                ratio = max(abs(condition.params[name] / nominal), 1e-3) if nominal else 1
                result = min(result, ratio * self.steps[name] / abs(increment))
        return result

    def moved(self, condition: Condition, offset: Array, strict: bool = False) -> Condition:
        return self.problem.at(self.problem.parameters.moved(condition.params, offset), strict)

    def along(self, condition: Condition, direction: Array) -> Stencil[Condition]:
        return calibrate(
            lambda t: self.moved(condition, t * direction),
            lambda sample: sample.fingerprint(self.units),
            condition,
            self.step(condition, direction),
        )
