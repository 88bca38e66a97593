"""Laws for a whole box of parameters, from fresh designs at a few nodes."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import combinations, product
from typing import Any

import numpy as np

from .._errors import Infeasible, SynthesisError, assignments, muted
from .._problem.condition import Condition
from .._reading.arguments import intervals
from .._reading.parameters import mapping
from .._runtime.foresight import Foresight
from .._types import Array, Params, Tick, no_tick
from .family import Family
from .feedback import Feedback
from .grid import Grid

MOST_PARAMETERS = 3  # a cell has a design at each corner, and its law evaluates them all
_SAFETY = 0.4  # of the tolerance, that a cell's test may use
_AUDITED = 0.7  # and that a point of an audit may
_PER_CELL, _FEWEST, _MOST = 6, 48, 800  # points of an audit, for one parameter, and in any case
_HALVING_GAIN = 16  # by which halving a cell lowers its extra cost; in the limit it is 256
_SIZE = 2  # ranges, which count as a large change for a node's slopes
_PIECES = 6  # of each path that looks for a loss of the trim or of stabilisability

Point = tuple[float, ...]


class Blend(Feedback):
    """A weighted mean of laws about one trim."""

    def __init__(
        self,
        condition: Condition,
        parts: Callable[[], list[tuple[float, Feedback]]],
        sight: Foresight | None,
    ) -> None:
        self.condition, self._make, self.sight = condition, parts, sight

    @cached_property
    def parts(self) -> list[tuple[float, Feedback]]:
        return self._make()

    @property
    def is_linear(self) -> bool:
        return all(law.is_linear for _, law in self.parts)

    @cached_property
    def limits(self) -> Array | None:
        return self.parts[0][1].limits

    def deviation(self, dx: Array) -> Array:
        return sum((weight * law.deviation(dx) for weight, law in self.parts), np.zeros(()))

    def value(self, dx: Array) -> Array:
        return sum((weight * law.value(dx) for weight, law in self.parts), np.zeros(()))


class Scheduling:
    """Places nodes until the blend inside each cell is as good as a fresh design."""

    def __init__(self, family: Family, ranges: Any, tol: float, tick: Tick) -> None:
        self.family, self.problem, self.tol = family, family.problem, tol
        self.names, edges = _read_ranges(ranges, family)
        self.grid = Grid.spanning(edges)
        self._ranges = dict(zip(self.names, edges.T.tolist(), strict=True))
        # A node's value says nothing of how far a set point moves, but its range does.
        widths = _SIZE * np.diff(edges, axis=0)[0] * ~np.array(self.grid.logarithmic)
        self._sizes = dict(zip(self.names, widths.tolist(), strict=True))
        self._require_passable()
        self._designs: dict[Point, Family] = {}
        self.excess = self._refine(tick)
        self.nodes = [self._designs[node] for node in self.grid.nodes]
        self.solves = len(self._designs)
        del self._designs

    def params(self, point: Sequence[float]) -> Params:
        return self.problem.parameters.nominal | dict(zip(self.names, point, strict=True))

    def _require_passable(self) -> None:
        """Follow LQR, which is cheap, from inside the box to its corners and along its edges."""
        parameters = self.problem.parameters
        if self.family.local is None:
            return
        nominal = np.array([parameters.nominal[name] for name in self.names], float)
        inside = tuple(nominal.clip(*self.grid.ranges).tolist())
        corners = self.grid.nodes
        edges = [
            (a, b) for a, b in combinations(corners, 2) if np.count_nonzero(np.subtract(a, b)) == 1
        ]
        try:
            reached = {inside: self.family.local_at(self.problem.at(self.params(inside)))}
            for start, end in [(inside, corner) for corner in corners] + edges * (len(corners) > 2):
                offset = parameters.offset(self.params(end)) - parameters.offset(self.params(start))
                solution = reached[start]
                for _ in range(_PIECES * offset.any()):
                    solution = solution.followed(offset / _PIECES, no_tick)
                reached[end] = solution
        except SynthesisError as error:
            raise Infeasible(f"the ranges cannot be scheduled: {error}") from None

    def _design(self, point: Point, tick: Tick) -> Family:
        if point not in self._designs:
            done = len(self._designs)
            share = done / (done + 1 + 2 ** len(self.names) / (1 + done))
            activity = f"design {done + 1}, at {assignments(self.names, point)}"
            tick(share, activity)
            try:
                with muted():
                    self._designs[point] = self.family.redesigned(
                        self.params(point), self._sizes, lambda *_: tick(share, activity)
                    )
            except SynthesisError as error:
                raise Infeasible(
                    f"there is no design at {assignments(self.names, point)}: {error}"
                ) from None
        return self._designs[point]

    def _refine(self, tick: Tick) -> float:
        """Split cells until an audit finds none at fault. Return the most extra cost in that."""
        excess: dict[Any, float] = {}
        share = 0.5 if len(self.names) == 1 else 0.3  # mixed terms do not show at the centre
        while True:
            self.nodes = [self._design(node, tick) for node in self.grid.nodes]
            for cell in self.grid.cells:
                if cell not in excess:
                    excess[cell] = self._excess(self.grid.centre(cell, share), tick)
            worst = max(self.grid.cells, key=excess.__getitem__)
            spent = len(self._designs) >= self.family.most_designs
            if spent or excess[worst] <= _SAFETY * self.tol:
                found = self._audit(tick)
                faults = {p: value for p, value in found.items() if value > _AUDITED * self.tol}
                if spent or not faults:
                    return max(excess[worst], *found.values())
                excess |= {self.grid.cell_of(point): value for point, value in faults.items()}
                worst = max(self.grid.cells, key=excess.__getitem__)
            j = self._least_predictable(worst)
            self.grid = self.grid.split(j, middle := self.grid.centre(worst)[j])
            for cell, known in list(excess.items()):
                # The halves of a cell that was good, or nearly so on one axis, wait for the audit.
                bound = known / (_HALVING_GAIN if len(cell) == 1 else 1)
                if cell[j] == worst[j] and bound <= _SAFETY * self.tol:
                    for half in ((cell[j][0], middle), (middle, cell[j][1])):
                        excess[(*cell[:j], half, *cell[j + 1 :])] = bound

    def _excess(self, point: Point, tick: Tick) -> float:
        return self._design(point, tick).excess(self.law(self.params(point)))

    def _audit(self, tick: Tick) -> dict[Point, float]:
        """Return the extra cost at the nominal point, and at new ones that placed no node.

        Many are judged near the trim, against LQR, and a few against a whole fresh design.
        """
        family, count = self.family, len(self.names)
        size = np.clip(_PER_CELL * count * len(self.grid.cells), _FEWEST * count**2, _MOST)
        points, found = self.grid.scattered(size, len(self._designs)), {}
        for point in points if family.local else ():
            try:
                with muted():
                    found[point] = family.local_excess(self.law(self.params(point)))
            except SynthesisError as error:
                where = assignments(self.names, point)
                raise Infeasible(f"there is no design at {where}: {error}") from None
        for point in sorted(points, key=lambda point: -found.get(point, 0))[:count]:
            found[point] = max(found.get(point, 0), self._excess(point, tick))
        nominal = tuple(float(self.problem.parameters.nominal[name]) for name in self.names)
        if not self.grid.outside(self.names, nominal):
            law = self.law(self.params(nominal))
            found[nominal] = max(
                family.excess(law), family.local_excess(law) if family.local else 0
            )
        return found

    def _least_predictable(self, cell: Sequence[tuple[float, float]]) -> int:
        """Return the axis along which the two ends of the cell's edges disagree the most."""
        corners, disagreements = list(product(*cell)), []
        for j, edges in enumerate(cell):
            worst = 0.0
            for corner in (corner for corner in corners if corner[j] == edges[0]):
                laws = []
                for end in edges:
                    node = self._designs[(*corner[:j], end, *corner[j + 1 :])]
                    middle = self.grid.between(j, *edges)
                    move = (
                        end * math.log(middle / end) if self.grid.logarithmic[j] else middle - end
                    )
                    laws.append(node.stepped(node.problem.nominal, move * np.eye(len(cell))[j]))
                worst = max(
                    worst,
                    node.origin.distance(*laws)
                    / (node.origin.largest(node.origin.inputs(laws[1])) or 1),
                )
            # Ends that agree may still share a bend, so a wide cell counts for something.
            widths = np.diff(self.grid.ranges[:, j])[0]
            disagreements.append(worst + 0.01 * (edges[1] - edges[0]) / widths)
        return int(np.argmax(disagreements))

    def law(self, given: Any, strict: bool = True) -> Feedback:
        """Return the law at these parameters; unless `strict`, the nearest edge's beyond them."""
        params, offset = self.problem.parameters.changed(given)
        point = [params[name] for name in self.names]
        nearest = [
            min(max(value, low), high)
            for value, (low, high) in zip(point, self._ranges.values(), strict=True)
        ]
        if strict and nearest != point and (fault := self.outside(params)):
            raise ValueError(fault)
        if len(offset) > len(point):
            for name in (
                name
                for name, move in zip(self.problem.parameters.varied, offset.tolist(), strict=True)
                if move and name not in self._ranges
            ):
                raise ValueError(f"the schedule does not cover {name!r}; add it to the ranges")
        condition = self.problem.at(params)
        return self.family.blend(
            condition, partial(self._parts, self.grid, self.nodes, condition, nearest)
        )

    @staticmethod
    def _parts(
        grid: Grid, nodes: list[Family], condition: Condition, point: list[float]
    ) -> list[tuple[float, Feedback]]:
        return [
            (weight, nodes[node].stepped(condition, offset))
            for node, weight, offset in grid.shares(point)
        ]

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
            for node in self.grid.nodes:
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


def _read_ranges(ranges: Any, family: Family) -> tuple[list[str], Array]:
    names = list(mapping(ranges, "ranges"))
    if not 0 < len(names) <= MOST_PARAMETERS:
        raise ValueError(
            f"ranges has {len(names)} parameters, but a schedule takes at least 1 and at most "
            f"{MOST_PARAMETERS}; leave the milder ones to neoc()"
        )
    for name in names:
        family.problem.parameters.direction(name)
    return names, np.hstack([intervals(ranges[name], "ranges", [name]) for name in names])
