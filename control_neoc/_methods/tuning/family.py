"""The optimal laws of one problem, for all parameters, as seen from the nominal one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, ClassVar

import numpy as np

from ..._errors import SynthesisError, muted
from ..._numerics.threads import single_blas_thread
from ..._problem.laws.feedback import Feedback
from ..._problem.regulator import OperatingPoint, RegulatorProblem
from ..._simulation.model_loop import ModelLoop
from ..._types import Array, Params, Tick, no_tick
from .solution import Solution, Unknowns, combined

_TYPICAL = 20
_SHARES = (1, 0.7, 0.45, 0.25, 0.1)  # of the way to the end of a range, at which NEOC is tried


class Family(ABC):
    """A nominal solution with its derivatives: the first at once, the second on demand."""

    local: Solution | None  # the nominal LQR problem, if it has a solution
    audited = 0.0  # for a law that takes parameters, its extra cost on fresh points
    jumps = False  # whether the optimal law switches between routes
    most_designs: ClassVar[int]  # that a schedule may spend

    def __init__(self, problem: RegulatorProblem, origin: Solution, slopes: list[Unknowns]) -> None:
        self.problem, self.origin = problem, origin
        self.slopes = Unknowns._make(  # one row per varied parameter
            np.array([slope[i].ravel() for slope in slopes]).reshape(len(slopes), part.size)
            for i, part in enumerate(origin.unknowns)
        )
        self.held: dict[str, tuple[float, float]] = {}  # where it was tested, by parameter
        self._measuring: dict[tuple[str, ...], Family] = {}
        self._second: dict[tuple[int, int], Unknowns] = {}

    @abstractmethod
    def solve(self, point: OperatingPoint, tick: Tick) -> Solution:
        """Solve the design equations again."""

    @abstractmethod
    def review(self, feedback: Feedback, what: str) -> None:
        """Warn if a law that took real work to make does not do its job."""

    @abstractmethod
    def test_points(self) -> Array:
        """Return the initial deviations, in the problem's units, from which laws are tested."""

    @abstractmethod
    def random_points(self, rng: np.random.Generator, count: int) -> Array:
        """Return independent initial deviations from across the domain."""

    @abstractmethod
    def input_error(self, feedback: Feedback, reference: Feedback) -> float:
        """Return the largest difference of two laws over the domain of `reference`."""

    @abstractmethod
    def redesigned(self, params: Params, sizes: dict[str, float], tick: Tick) -> "Family":
        """Return a fresh design at `params`, with its slopes by those in `sizes`."""

    @abstractmethod
    def reposed(self, problem: Any, tick: Tick) -> "Family":
        """Return a fresh design, made as this one was, for a problem that is nearly the same."""

    @abstractmethod
    def excess(self, feedback: Feedback) -> float:
        """Return the share by which a law costs more than the nominal one, on the same plant."""

    @abstractmethod
    def blend(
        self, point: OperatingPoint, parts: Callable[[], list[tuple[float, Feedback]]]
    ) -> Feedback:
        """Return the weighted mean of some laws, which are only made when it is used."""

    @abstractmethod
    def local_at(self, point: OperatingPoint) -> Any:
        """Return the solution of the LQR problem at another operating point."""

    @property
    def ranges(self) -> dict[str, Array]:
        """The parameters that the law itself takes, each with the range that it covers."""
        return self.problem.targets.ranges if self.problem.targets else {}

    @property
    def takes_ranges(self) -> bool:
        """Whether `ranged` can fit one law to whole ranges of parameters."""
        return False

    def ranged(
        self, ranges: dict[str, Array], others: Sequence[str], tol: float | None, tick: Tick
    ) -> "Family":
        """Return a design whose law takes these parameters, with slopes by the `others`."""
        raise NotImplementedError

    def local_excess(self, feedback: Feedback) -> float:
        """Return the most by which a law, near its trim, costs more than LQR does there."""
        return self.local_at(feedback.point).excess(feedback)

    def complaints(self) -> list[str]:
        """Return what the user must be told about the nominal law."""
        return []

    def point_at(self, params: Params) -> OperatingPoint:
        """Return the problem at parameters for which a law is wanted."""
        return self.problem.at(params)

    def measuring(self, scheduled: Any, tick: Tick = no_tick) -> "Family":
        """Return the design that follows any inputs among some signals."""
        named = [scheduled] if isinstance(scheduled, str) else list(scheduled or ())
        if not (names := tuple(name for name in self.problem.unmeasured if name in named)):
            return self
        if names not in self._measuring:
            self._measuring[names] = self.reposed(self.problem.measuring(names), tick)
        return self._measuring[names]

    def previewing(self, samples: int) -> "Family":
        """Return the design for a controller that knows its signals so many samples ahead."""
        return self

    def stepped(self, point: OperatingPoint, offset: Array, order: int = 1) -> Feedback:
        """Return the Taylor polynomial at `offset`, as a law about the trim of `point`."""
        return self.origin.feedback(point, offset, partial(self._terms, offset, order))

    def cover(self) -> Array:
        """Return deviations among which a difference of laws is near its largest."""
        return self.test_points()

    def typical_points(self) -> Array:
        """Return a few of the test points, leaving out the first quarter, which are extreme."""
        points = self.test_points()
        first = points.shape[1] // 4 if points.shape[1] > 2 * _TYPICAL else 0
        return points[:, first : first + _TYPICAL]

    def neoc(self, params: Any, order: int = 1) -> Feedback:
        params, offset = self.problem.parameters.changed(params)
        point = self.point_at(params)
        if self.origin.differencing.inert:
            self.origin.differencing.warn_if_inert(params)
        if order == 2:
            self._prepare_second(offset)
        return self.stepped(point, offset, order)

    def held_range(self, name: str, low: float, high: float) -> tuple[float, float]:
        """Return how far towards these values simulation shows NEOC to hold."""
        nominal, ends = self.problem.parameters.nominal[name], []
        for end in (low, high):
            values = (end + (1 - share) * (nominal - end) for share in _SHARES)
            ends.append(next((value for value in values if self._holds({name: value})), nominal))
        return ends[0], ends[1]

    def trimmed_range(self, name: str, low: float, high: float) -> tuple[float, float]:
        """Return how far towards these values there is a trim, with room for a law to act."""
        nominal, ends = self.problem.parameters.nominal, []
        for end in (low, high):
            value, shares = nominal[name], np.linspace(1, 0, 21)
            fitting = (s for s in shares if self._has_room({name: value + 1.1 * s * (end - value)}))
            ends.append(float(value + next(fitting, 0) * (end - value)))
        return ends[0], ends[1]

    def _has_room(self, params: Params) -> bool:
        try:
            with muted():
                self.local_at(self.problem.at(self.problem.parameters.nominal | params))
        except (SynthesisError, ValueError, ArithmeticError):
            return False
        return True

    def _holds(self, params: Params) -> bool:
        try:
            with muted(), np.errstate(all="ignore"):
                return self.works(self.neoc(params))
        except (SynthesisError, ValueError, ArithmeticError):
            return False

    def works(self, feedback: Feedback) -> bool:
        """Return whether a re-tuned law does its job."""
        return not ModelLoop(feedback, feedback.point.params).instability()

    def untested(self, params: Params) -> str:
        """Say which parameter is beyond the range in which NEOC is known to hold, if any."""
        for name, (low, high) in self.held.items():
            if not low <= params[name] <= high:
                return (
                    f"{name}={params[name]:.6g} is beyond ({low:.4g}, {high:.4g}), the range in "
                    "which simulation showed NEOC to hold; verify() this law, or use schedule()"
                )
        return ""

    def slope(self, offset: Array) -> Unknowns:
        return Unknowns(*(self._terms(offset, 1, name)[1] for name in Unknowns._fields))

    def _terms(self, offset: Array, order: int, name: str) -> list[Array]:
        part = getattr(self.origin.unknowns, name)
        terms = [part, offset.dot(getattr(self.slopes, name)).reshape(part.shape)]
        if order == 2:
            products = (
                offset[i] * offset[j] * getattr(self._second[i, j], name) for i, j in _pairs(offset)
            )
            terms.append(sum(products, np.zeros_like(part)))
        return terms

    def _prepare_second(self, offset: Array) -> None:
        """Find the missing coefficients of the products of offsets, mixed ones by polarisation."""
        missing = [pair for pair in _pairs(offset) if pair not in self._second]
        if not missing:
            return
        origin, axes = self.origin, np.eye(len(offset))
        steps = [origin.differencing.steps[name] for name in self.problem.parameters.varied]
        with single_blas_thread():
            for i, j in sorted(missing, key=lambda pair: pair[0] != pair[1]):
                direction = steps[i] * axes[i]
                if i != j:
                    direction = direction + steps[j] * axes[j]
                stencil = origin.differencing.along(origin.point, direction)
                term = origin.variation(stencil, self.slope(direction))
                if i != j:
                    for k in (i, j):
                        term = combined(term, self._second[k, k], -(steps[k] ** 2))
                self._second[i, j] = Unknowns(*(part / (steps[i] * steps[j]) for part in term))


def _pairs(offset: Array) -> list[tuple[int, int]]:
    return [(i, j) for i, j in combinations_with_replacement(np.flatnonzero(offset).tolist(), 2)]
