"""Samples of a problem along lines in parameter space, for differencing."""

from collections.abc import Iterator
from numbers import Integral

import numpy as np

from ..._errors import listed, warn
from ..._numerics.stencil import Stencil, calibrate
from ..._problem.regulator import OperatingPoint, RegulatorProblem
from ..._types import Array, Params

RELATIVE_STEP = 1e-3


class ParameterSteps:
    """Knows a good step for each varied parameter. `units` balance the problem's states."""

    def __init__(self, problem: RegulatorProblem, units: Array) -> None:
        self.problem, self.units = problem, units
        parameters = problem.parameters
        pairs = zip(parameters.varied, parameters.values, strict=True)
        self.steps = {name: RELATIVE_STEP * (abs(value) or 1) for name, value in pairs}
        self.inert: list[str] = []  # without effect beside their nominal values
        self.untrimmed: list[str] = []  # beside whose nominal values there is no trim

    def calibrated(
        self, nominal: OperatingPoint, skipped: frozenset[str] = frozenset()
    ) -> Iterator[tuple[str, Stencil[OperatingPoint] | None]]:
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
        self, nominal: OperatingPoint, name: str, direction: Array
    ) -> Stencil[OperatingPoint] | None:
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
        elif not stencil.change:
            steps = [{name: value + 1}, {name: value - 1}] if isinstance(value, Integral) else []
            if any(self._matters(nominal, change) for change in steps):
                if not explicit:
                    return None
                warn(
                    f"{name!r} acts as a switch, so it has no sensitivity; use recalculate() for it"
                )
            elif explicit:
                warn(
                    f"parameter {name!r} in vary has no effect on the plant, the cost or the trim "
                    f"near {value}; check that the functions read it from their params argument"
                )
            self.inert.append(name)
        imbalance = max(sample.imbalance for sample in stencil.samples[::3]) - nominal.imbalance
        if imbalance > 1e-9 + 1e-4 * stencil.change:
            self.untrimmed.append(name)
        return stencil

    def _matters(self, nominal: OperatingPoint, change: Params) -> bool:
        """Return whether the problem is another one after this change."""
        try:
            with np.errstate(all="ignore"):
                changed = self.problem.at(nominal.params | change, strict=False).fingerprint(
                    self.units
                )
        except Exception:  # the user's functions may refuse a value in any way
            return True
        pairs = zip(changed, nominal.fingerprint(self.units), strict=True)
        return not all(np.abs(a - b).max() <= 1e-8 * np.abs(b).max() for a, b in pairs)

    def warn_if_inert(self, params: Params) -> None:
        """Warn of a change that the sensitivities cannot see, although it matters."""
        nominal = self.problem.nominal
        change = {name: params[name] for name in self.inert if params[name] != nominal.params[name]}
        if change and self._matters(nominal, change):
            warn(
                f"the law ignores the change of {listed(list(change))}, which has no effect near "
                "the nominal value but does here; use recalculate(), or design at a nearer value"
            )

    def step(self, point: OperatingPoint, direction: Array) -> float:
        """Return the multiple of `direction` that moves no parameter more than its own step."""
        parameters, result = self.problem.parameters, np.inf
        rows = zip(parameters.varied, parameters.values, direction.tolist(), strict=True)
        for name, nominal, increment in rows:
            if increment:
                ratio = max(abs(point.params[name] / nominal), 1e-3) if nominal else 1
                result = min(result, ratio * self.steps[name] / abs(increment))
        return result

    def moved(self, point: OperatingPoint, offset: Array, strict: bool = False) -> OperatingPoint:
        return self.problem.at(self.problem.parameters.moved(point.params, offset), strict)

    def along(self, point: OperatingPoint, direction: Array) -> Stencil[OperatingPoint]:
        return calibrate(
            lambda t: self.moved(point, t * direction),
            lambda sample: sample.fingerprint(self.units),
            point,
            self.step(point, direction),
        )
