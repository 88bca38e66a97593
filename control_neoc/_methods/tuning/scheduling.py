"""A schedule that blends fresh designs at a few nodes."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from ..._errors import Infeasible, SynthesisError, assignments, listed, muted
from ..._problem.laws.feedback import Feedback
from ..._problem.regulator import OperatingPoint
from ..._runtime.links.horizon import Horizon
from ..._types import Array, Params, Tick
from .family import Family
from .schedules import MOST_PARAMETERS, Schedules

_SAFETY = 0.4  # the share of the tolerance that the test point of a cell may use
_AUDITED = 0.7  # the share of the tolerance that a random point of an audit may use
_PER_CELL = 6  # points of an audit, for each cell and parameter
_FEWEST = 48  # points of an audit, for one parameter
_MOST = 800  # points of an audit, in any case
_HALVING_GAIN = 16  # halving a cell is taken to divide its extra cost by this; in theory, 256
_SIZE = 2  # a node's slopes are found for changes of this many times a parameter's range

Location = tuple[float, ...]


class Blend(Feedback):
    """A weighted mean of laws about one trim."""

    def __init__(
        self,
        point: OperatingPoint,
        parts: Callable[[], list[tuple[float, Feedback]]],
        horizon: Horizon | None,
    ) -> None:
        self.point, self._make, self.horizon = point, parts, horizon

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

    def worst_disturbance(self, dx: Array) -> Array:
        return sum((weight * law.worst_disturbance(dx) for weight, law in self.parts), np.zeros(()))


class NodeSchedule(Schedules):
    """Places nodes until the blend inside each cell is as good as a fresh design."""

    def __init__(self, family: Family, ranges: Any, tol: float, tick: Tick) -> None:
        super().__init__(family, ranges, MOST_PARAMETERS, tol)
        self._require_room()
        # A node's value says nothing of how far a set point moves, but its range does.
        widths = _SIZE * np.diff(self.grid.ranges, axis=0)[0] * ~np.array(self.grid.logarithmic)
        self._sizes = dict(zip(self.names, widths.tolist(), strict=True))
        self._designs: dict[Location, Family] = {}
        self.excess = self._refine(tick)
        self.nodes = [self._designs[node] for node in self.grid.nodes]
        self.solves = len(self._designs)
        del self._designs

    def _design(self, location: Location, tick: Tick) -> Family:
        if location not in self._designs:
            done = len(self._designs)
            share = done / (done + 1 + 2 ** len(self.names) / (1 + done))
            activity = f"design {done + 1}, at {assignments(self.names, location)}"
            tick(share, activity)
            try:
                with muted():
                    self._designs[location] = self.family.redesigned(
                        self.params(location), self._sizes, lambda *_: tick(share, activity)
                    )
            except SynthesisError as error:
                raise Infeasible(
                    f"there is no design at {assignments(self.names, location)}: {error}"
                ) from None
        return self._designs[location]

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
                excess |= {self.grid.cell_of(location): value for location, value in faults.items()}
                worst = max(self.grid.cells, key=excess.__getitem__)
            j = self._least_predictable(worst)
            self.grid = self.grid.split(j, middle := self.grid.centre(worst)[j])
            for cell, known in list(excess.items()):
                # The halves of a cell that was good, or nearly so on one axis, wait for the audit.
                bound = known / (_HALVING_GAIN if len(cell) == 1 else 1)
                if cell[j] == worst[j] and bound <= _SAFETY * self.tol:
                    for half in ((cell[j][0], middle), (middle, cell[j][1])):
                        excess[(*cell[:j], half, *cell[j + 1 :])] = bound

    def _excess(self, location: Location, tick: Tick) -> float:
        return self._design(location, tick).excess(self.law(self.params(location)))

    def _local_excess(self, location: Location) -> float:
        try:
            with muted():
                return self.family.local_excess(self.law(self.params(location)))
        except SynthesisError as error:
            where = assignments(self.names, location)
            raise Infeasible(f"there is no design at {where}: {error}") from None

    def _audit(self, tick: Tick) -> dict[Location, float]:
        """Return the extra cost at the nominal point, and at new ones that placed no node.

        Many are judged near the trim, against LQR, and a few against a whole fresh design.
        """
        family, count = self.family, len(self.names)
        size = np.clip(_PER_CELL * count * len(self.grid.cells), _FEWEST * count**2, _MOST)
        locations, found = self.grid.scattered(size, len(self._designs)), {}
        if family.local:
            found = {location: self._local_excess(location) for location in locations}
        for location in sorted(locations, key=lambda location: -found.get(location, 0))[:count]:
            found[location] = max(found.get(location, 0), self._excess(location, tick))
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
                    offset = move * node.problem.parameters.direction(self.names[j])
                    laws.append(node.stepped(node.problem.nominal, offset))
                size = node.origin.largest(node.origin.inputs(laws[1])) or 1
                worst = max(worst, node.origin.distance(*laws) / size)
            # Ends that agree may still share a bend, so a wide cell counts for something.
            widths = np.diff(self.grid.ranges[:, j])[0]
            disagreements.append(worst + 0.01 * (edges[1] - edges[0]) / widths)
        return int(np.argmax(disagreements))

    def _law(self, params: Params, nearest: list[float]) -> Feedback:
        point = self.problem.at(params)
        # The copy keeps the nodes as they are now, while more are added.
        return self.family.blend(point, partial(copy.copy(self)._parts, point, nearest))

    def _parts(self, point: OperatingPoint, location: list[float]) -> list[tuple[float, Feedback]]:
        parts = []
        for node, weight, offset in self.grid.shares(np.array(location)[:, None]):
            own = self.nodes[node].problem.parameters  # which may vary set points too
            whole = own.offset(point.params)
            whole[[own.index[name] for name in self.names]] = offset[:, 0]
            parts.append((weight[0], self.nodes[node].stepped(point, whole)))
        return parts

    def complaints(self) -> list[str]:
        found = [
            f"at the node {assignments(self.names, location)}, {complaint}"
            for location, node in zip(self.grid.nodes, self.nodes, strict=True)
            for complaint in node.complaints()[:1]
        ]
        if self.excess > self.tol:
            cost = "loses states that are saved by"
            if np.isfinite(self.excess):
                cost = f"costs up to {self.excess:.2%} more than"
            found.append(
                f"after {self.solves} designs, the schedule still {cost} a fresh design "
                "between its nodes; narrow the ranges, or allow a larger tol"
            )
        return found

    def description(self) -> dict[str, str]:
        axes = zip(self.names, self.grid.axes, strict=True)
        nodes = {f"nodes in {k}": listed([f"{v:.4g}" for v in axis], 12) for k, axis in axes}
        return nodes | {
            "designs": f"{self.solves}, of which {len(self.nodes)} are nodes and the rest checks",
            "extra cost": f"about {max(self.excess, 0):.3%} at most, against a fresh design",
        }
