"""Laws for a whole box of parameters: what every kind of schedule shares, and that of one law."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ..._errors import Infeasible, SynthesisError, listed
from ..._model.reading.arguments import intervals
from ..._model.reading.parameters import mapping
from ..._numerics.approximation.grid import MOST_FOLLOWED, Grid
from ..._numerics.sampling import sobol
from ..._problem.laws.feedback import Feedback
from ..._problem.regulator import OperatingPoint
from ..._types import Array, Params, Tick, no_tick
from .family import Family

MOST_PARAMETERS = 3  # with nodes: a cell has a design at each corner, and its law evaluates all
_FAR = 4  # nodes are tried if one law misses the tolerance by this factor
_INNER = 256  # points of the box, at which the trim must be within the limits
_PIECES = 6  # of each path that looks for a loss of the trim or of stabilisability


class Schedules(ABC):
    excess: float  # the most extra cost that an audit on fresh points found

    def __init__(self, family: Family, ranges: Any, most: int, tol: float) -> None:
        self.family, self.problem, self.tol = family, family.problem, tol
        self.names, edges = _read_ranges(ranges, family, most)
        self.grid = Grid.spanning(edges)
        self._ranges = dict(zip(self.names, edges.T.tolist(), strict=True))
        self._require_passable()

    @abstractmethod
    def _law(self, params: Params, nearest: list[float]) -> Feedback:
        """Return the law about the trim of `params`, with the weights of the `nearest` values."""

    @abstractmethod
    def complaints(self) -> list[str]:
        """Return what the user must be told."""

    @abstractmethod
    def description(self) -> dict[str, str]:
        """Say how it was made."""

    def previewing(self, samples: int) -> "Schedules":
        other = copy.copy(self)
        other.family = self.family.previewing(samples)
        return other

    def params(self, location: Sequence[float]) -> Params:
        return self.problem.parameters.nominal | dict(zip(self.names, location, strict=True))

    def _require_passable(self) -> None:
        """Follow LQR, which is cheap, from inside the box to its corners and along its edges."""
        parameters = self.problem.parameters
        if self.family.local is None or len(self.names) > MOST_FOLLOWED:
            return
        nominal = np.array([parameters.nominal[name] for name in self.names], float)
        inside = tuple(nominal.clip(*self.grid.ranges).tolist())
        corners = [p for p in self.grid.checkpoints if p in self.grid.nodes]
        edges = [
            (a, b) for a, b in combinations(corners, 2) if np.count_nonzero(np.subtract(a, b)) == 1
        ]
        paths = [(inside, corner) for corner in corners]
        if len(corners) > 2:
            paths += edges
        try:
            reached = {inside: self.family.local_at(self.problem.at(self.params(inside)))}
            for start, end in paths:
                offset = parameters.offset(self.params(end)) - parameters.offset(self.params(start))
                solution = reached[start]
                if offset.any():
                    for _ in range(_PIECES):
                        solution = solution.followed(offset / _PIECES, no_tick)
                reached[end] = solution
        except SynthesisError as error:
            raise Infeasible(f"the ranges cannot be scheduled: {error}") from None

    def _require_room(self) -> None:
        """Look inside the box too: an explicit law has no answer where a limit covers its trim."""
        problem = self.problem
        if problem.targets or not problem.constraints.names:
            return
        for place in self.grid.unscaled(2 * sobol(len(self.names), _INNER, 0) - 1).T.tolist():
            try:
                problem.at(self.params(place))
            except SynthesisError as error:
                raise Infeasible(f"the ranges cannot be scheduled: {error}") from None

    def law(self, given: Any, strict: bool = True) -> Feedback:
        """Return the law at these parameters; unless `strict`, the nearest edge's beyond them."""
        params, offset = self.problem.parameters.changed(given)
        location = [params[name] for name in self.names]
        nearest = [
            min(max(value, low), high)
            for value, (low, high) in zip(location, self._ranges.values(), strict=True)
        ]
        if strict and nearest != location and (fault := self.outside(params)):
            raise ValueError(fault)
        if len(offset) > len(location):
            for name in (
                name
                for name, move in zip(self.problem.parameters.varied, offset.tolist(), strict=True)
                if move and name not in self._ranges
            ):
                raise ValueError(f"the schedule does not cover {name!r}; add it to the ranges")
        return self._law(params, nearest)

    @property
    def usual(self) -> OperatingPoint:
        """Where a controller starts: at the nominal parameters, or the nearest in the ranges."""
        nominal = np.array([self.problem.parameters.nominal[name] for name in self.names], float)
        return self.family.point_at(self.params(nominal.clip(*self.grid.ranges).tolist()))

    def outside(self, params: Params) -> str:
        return self.grid.outside(self.names, [params[name] for name in self.names])

    def beyond(self, params: Params) -> str:
        """As `outside`, in the words of a controller that goes on."""
        fault = self.outside(params)
        return fault and f"{fault}, so the controller keeps the weights of the nearest edge"

    def largest_steps(self) -> dict[str, float]:
        """Return the step of each parameter that leaves the old trim inside the new domain."""
        steps = {}
        for j, (name, (low, high)) in enumerate(self._ranges.items()):
            shares = [0.0]
            for node in self.grid.checkpoints if len(self.names) > 3 else self.grid.nodes:
                for end in {low, high} - {node[j]}:
                    old, new = (
                        self.problem.at(self.params(p))
                        for p in (node, (*node[:j], end, *node[j + 1 :]))
                    )
                    own = len(self.problem.own)
                    z = (new.deviation(old.centre) / self.problem.units)[:own]
                    reach = np.abs(np.where(z < 0, *self.problem.box[:, :own]))
                    shares.append((np.abs(z) / (reach + 1e-6)).max() / abs(end - node[j]))
            if max(shares) * (high - low) > 1e-3:
                steps[name] = 1 / max(shares)
        return steps


class OneLaw(Schedules):
    """A law that takes the parameters as further inputs."""

    def __init__(
        self, family: Family, ranges: Any, tol: float, aim: float | None, tick: Tick
    ) -> None:
        super().__init__(family, ranges, MOST_FOLLOWED, tol)
        self._require_room()
        self.family = family.ranged(
            dict(zip(self.names, self.grid.ranges.T, strict=True)), (), aim, tick
        )
        self.excess = self.family.audited

    @property
    def needs_nodes(self) -> bool:
        """Whether the law is far from its tolerance, and fresh designs could take its place."""
        possible = len(self.names) <= MOST_PARAMETERS and not self.family.problem.targets
        return possible and self.excess > _FAR * self.tol

    def _law(self, params: Params, nearest: list[float]) -> Feedback:
        own = self.family.problem.parameters
        return self.family.stepped(self.family.problem.at(params), np.zeros(len(own.varied)))

    def complaints(self) -> list[str]:
        found = self.family.complaints()[:1]
        if self.excess > self.tol:
            found.append(
                f"on fresh points, the schedule still costs {self.excess:.2%} more than "
                "the optimum; narrow the ranges, or allow a larger tol"
            )
        return found

    def description(self) -> dict[str, str]:
        ranges = [
            f"{name} in [{low:.4g}, {high:.4g}]" for name, (low, high) in self._ranges.items()
        ]
        return {
            "one law for": listed(ranges),
            "extra cost": f"about {max(self.excess, 0):.3%} on average, at fresh points",
        }


def _read_ranges(ranges: Any, family: Family, most: int) -> tuple[list[str], Array]:
    names = list(mapping(ranges, "ranges"))
    if not 0 < len(names) <= most:
        raise ValueError(
            f"ranges has {len(names)} parameters, but a schedule takes at least 1 and at most "
            f"{most}; leave the milder ones to neoc()"
        )
    for name in names:
        family.problem.parameters.direction(name)
    return names, np.hstack([intervals(ranges[name], "ranges", [name]) for name in names])
