"""What the shared algorithms need from the solution of one design problem."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._errors import SynthesisError
from ..._numerics.continuation import Stalled, follow
from ..._numerics.stencil import Stencil
from ..._problem.laws.feedback import Feedback, Terms
from ..._problem.regulator import OperatingPoint
from ..._types import Array, Tick
from .parameter_steps import ParameterSteps

_ALLOWED_CORRECTION = 0.1  # relative; a larger one might land on another branch
_UNUSED = np.zeros(0)


class Unknowns(NamedTuple):
    """What the design equations are solved for, or a derivative of that. Unused ones are empty."""

    K: Array = _UNUSED  # the LQR gain at the trim
    S: Array = _UNUSED  # and the Riccati solution
    value: Array = _UNUSED  # the weights of the value function's basis
    law: Array = _UNUSED  # the weights of the law's basis, where it has its own
    Kw: Array = _UNUSED  # the opponent's gain at the trim, row after row; empty outside a game


class Solution(ABC):
    """The unknowns of the design equations at `point`; exact or a trial."""

    point: OperatingPoint
    unknowns: Unknowns
    differencing: ParameterSteps
    longest_step = 1.0  # the share of a path that one step may cover

    @abstractmethod
    def variation(
        self, stencil: Stencil[OperatingPoint], first: Unknowns | None = None
    ) -> Unknowns:
        """Return the unknowns' Taylor coefficient of t along `stencil`; given that, of t**2."""

    @abstractmethod
    def trial(self, point: OperatingPoint, unknowns: Unknowns) -> "Solution":
        """Return other unknowns at another operating point; raise if they destabilise the trim."""

    @abstractmethod
    def corrected(self, precision: float) -> "Solution":
        """Take at least one Newton step, and go on to that relative precision."""

    @abstractmethod
    def relative(self, change: Unknowns, other: "Solution") -> float:
        """Return the size of a change of the unknowns, between here and `other`."""

    @abstractmethod
    def feedback(self, point: OperatingPoint, offset: Array | None, terms: Terms) -> Feedback:
        """Return the law with these terms, for `point`, which is `offset` from here."""

    @abstractmethod
    def inputs(self, feedback: Feedback) -> Array:
        """Return a law's deviations over the domain, in the form that `largest` measures."""

    @abstractmethod
    def largest(self, inputs: Array) -> float:
        """Return the largest input over the domain."""

    def steadied(self) -> "Solution":
        """Return this after an Euler step, corrected if the next slope needs that."""
        return self

    def walked(self, increment: Array, steps: int, slope: Unknowns, tick: Tick) -> "Solution":
        """Return the solution after so many Euler steps, the first of them along `slope`."""
        solution = self
        for k in range(1, steps + 1):
            tick(k / (steps + 1), "taking steps")
            point = self.differencing.moved(self.point, k * increment)
            try:
                slope = solution.slope(increment) if k > 1 else slope
                solution = solution.advanced(point, slope).steadied()
            except SynthesisError as error:
                raise SynthesisError(
                    f"step {k} of {steps + 1} is too long: at {point.description} {error}. "
                    "Use more steps, or tol= for steps that adapt"
                ) from None
        return solution

    def followed(self, offset: Array, tick: Tick) -> "Solution":
        """Return the solution at `offset` from here that is connected to this one."""
        return _tracked(self, offset, tick, self.longest_step)

    def law(self) -> Feedback:
        return self.extrapolated(self.point, None)

    def extrapolated(
        self, point: OperatingPoint, offset: Array | None, *terms: Unknowns
    ) -> Feedback:
        return self.feedback(point, offset, partial(column, [self.unknowns, *terms]))

    def slope(self, direction: Array) -> Unknowns:
        return self.variation(self.differencing.along(self.point, direction))

    def advanced(self, point: OperatingPoint, slope: Unknowns, step: float = 1) -> "Solution":
        return self.trial(point, combined(self.unknowns, slope, step))

    def distance(self, first: Feedback, second: Feedback) -> float:
        """Return the largest difference over the domain between two laws for one trim."""
        return self.largest(self.inputs(first) - self.inputs(second))

    def curvature(self, direction: Array) -> float:
        """Return the paper's M here: the largest second derivative of the law in `direction`."""
        # A direction of natural size keeps the term well above rounding.
        size = 300 * self.differencing.step(self.point, direction)
        stencil = self.differencing.along(self.point, size * direction)
        first = self.variation(stencil)
        terms = (first, self.variation(stencil, first))
        laws = (self.extrapolated(self.point, size * direction, *terms[:k]) for k in (1, 2))
        straight, curved = map(self.inputs, laws)
        bend = self.largest(curved - straight)
        return 2 * bend / size**2 if bend > 1e-8 * self.largest(straight) else 0.0


def combined(first: Unknowns, second: Unknowns, factor: float) -> Unknowns:
    return Unknowns(*(a + factor * b for a, b in zip(first, second, strict=True)))


def column(rows: list[Unknowns], name: str) -> list[Array]:
    return [getattr(row, name) for row in rows]


@dataclass(frozen=True)
class Iteration:
    """One step towards the nominal solution.

    Attributes
    ----------
    degree : int or None
        Degree of the polynomial basis; None for a `Basis` object or for extremals.
    residual : float
        Weighted r.m.s. HJB residual after the step, relative to the running cost. For
        extremals, the share of cost that the errors of the fit are expected to add.
    change : float
        Relative change of the value function's gradient in the step. For extremals, the
        share by which the law before the step cost more than extremals that it had not seen.
    """

    degree: int | None
    residual: float
    change: float


Node = tuple[Solution, Unknowns]


def _tracked(start: Solution, offset: Array, tick: Tick, longest: float) -> Solution:
    """Follow a solution through `offset` by predictor-corrector steps, or say where it ends."""
    differencing, causes = start.differencing, [""]

    def advance(node: Node, position: float, target: float) -> tuple[Node, float]:
        (solution, slope), step = node, target - position
        tick(position, "following the path")
        try:
            point = differencing.moved(start.point, target * offset, strict=True)
            with np.errstate(all="ignore"):
                predicted = solution.advanced(point, slope, step)
                corrected = predicted.corrected(1e-9 if target == 1 else 1e-6)
                error = solution.relative(
                    combined(corrected.unknowns, predicted.unknowns, -1), corrected
                )
                if target == 1 and error < _ALLOWED_CORRECTION / 2:
                    return (corrected, slope), 0
                new_slope = corrected.slope(offset)
        except (SynthesisError, ValueError, ArithmeticError, np.linalg.LinAlgError) as cause:
            causes.append(f" (just beyond it, {cause})")
            return node, np.inf
        turn = solution.relative(combined(new_slope, slope, -1), corrected)
        return (corrected, new_slope), max(error, step * turn / 2) / _ALLOWED_CORRECTION

    try:
        return follow((start, start.slope(offset)), advance, longest)[0]
    except Stalled as stall:
        game = "gamma is the least that works, " if start.point.problem.opponent else ""
        raise SynthesisError(
            f"the path cannot be followed past {_position(start, offset, stall.position)}: {game}"
            f"the plant loses its trim or stabilisability there, or the solution stops being "
            f"smooth{causes[-1]}. "
            "Stop short of that value, or make a new design on the far side"
        ) from None


def _position(start: Solution, offset: Array, share: float) -> str:
    """Name a point of the path, to about the accuracy with which a stall locates it."""
    parameters = start.point.problem.parameters
    params = parameters.moved(start.point.params, share * offset)
    return ", ".join(
        f"{name}={round(params[name], int(4 - np.log10(abs(change) * max(share, 1e-9)))) + 0:.6g}"
        for name, change in zip(parameters.varied, offset, strict=True)
        if change
    )
