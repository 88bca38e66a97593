"""The optimum's own linearised conditions: sensitivities, gains, and whether it is a minimum.

Each interval's states are eliminated by its dynamics, and a Riccati sweep does the rest. A
constraint enters as a barrier, with the curvature of its multiplier over its slack.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._errors import SynthesisError
from ..._types import Array
from .task import SLOPES, Optimum, ranges

# The most by which a constraint, passed by its range, multiplies the cost: in truth, and for a
# gain, which would otherwise have no bound on the way to a fixed end, or along a state's limit.
_RIGID, _AT_THE_END, _ALONG_THE_PATH = 1e9, 1e5, 1e3
# The share of the cost that is charged for moving an input by its range. The later ones serve a
# flat valley of optima, in which the solver's error can look like a saddle.
_FAINT = (1e-10, 1e-5, 1e-2)
_DAMPING = 2e-3  # the same, in the search itself, for an input that has no cost of its own
_RESTING = 1e-5  # of its size: a free start that is nearer to a bound rests on it
_NEGATIVE = 1e-6  # of the curvature: more than rounding, in a direction in which the cost falls


class ExtremalField(NamedTuple):
    """By the state at the start of each node's interval, and then by the parameters."""

    responses: Array  # (nodes, n + m, n + P)
    onward: Array  # (intervals, n + P, n + P): from one interval's start to the next
    curvature: Array  # of the whole cost, by the first state and the parameters
    later: Array  # (intervals, inputs in one): the curvature that each input gets from later costs


class Variations:
    def __init__(self, optimum: Optimum) -> None:
        task, nodes, w = optimum.task, optimum.nodes, optimum.w
        self.optimum, self._n, self._size, n = optimum, len(task.start), len(w), len(task.start)
        steps = task.steps(optimum.scale, by_theta=True)
        arguments = task.arguments(w, nodes.inner_times)
        last = [part[:, -1:] for part in arguments]
        self._along, self._slopes = task.stage.jacobian(task.params, steps, *arguments)
        self._end, self._end_slopes = task.final.jacobian(task.params, steps, *last)
        weights = np.vstack(
            [-optimum.costates @ nodes.equations[1], nodes.weights, optimum.path_multipliers]
        )
        self._hessians = task.stage.hessian(task.params, steps, weights, *arguments)
        self._hessians[-1] += task.final.hessian(
            task.params, steps, np.append(1, optimum.end_multipliers)[:, None], *last
        )[0]
        for part in (self._slopes, self._end_slopes, self._hessians):
            for node in np.argwhere(~np.isfinite(part))[:1, 0]:
                raise SynthesisError(
                    "the problem has no finite derivative on its optimum, near "
                    f"t={nodes.times[node if len(part) > 1 else -1]:.6g}, so there is no feedback "
                    "gain; smooth the plant, the cost and the constraints there"
                )
        inputs = np.arange(n, len(w))
        self._hessians[:, inputs, inputs] += 2 * np.outer(nodes.weights, task.damping[1])
        self.input_curvatures = self._hessians[:, inputs, inputs].T
        # What a move of any one input by its size costs, should the cost itself be nil.
        sizes = np.maximum(optimum.scale, np.abs(w).max(axis=1))[n:]
        bends = np.abs(self.input_curvatures.sum(axis=1)) * sizes**2
        least = 1e-3 * bends.min(initial=np.inf, where=bends > 0) if bends.any() else 0
        # Gains and losses may cancel in a cost that is linear.
        turnover = np.abs(self._along[n]) @ nodes.weights + abs(self._end[0, 0])
        slopes = np.abs(self._slopes[:, n, : len(w)]).T @ nodes.weights
        slopes += np.abs(self._end_slopes[0, 0, : len(w)])
        if not bends.any():
            least = 1e-2 * slopes @ optimum.scale
        self.unit = max(turnover, least) or 1.0
        reach = (np.abs(self._slopes[:, n + 1 :, : len(w)]) @ optimum.scale).max(axis=0)
        self.path_ranges = ranges(self._along[n + 1 :, :-1], np.where(reach > 0, reach, 1))
        self.end_ranges = np.abs(self._end_slopes[0, 1:, : len(w)]) @ optimum.scale + 1e-150
        self._input_stiffnesses = self._stiffnesses(
            w[n:], task.box, optimum.input_multipliers, optimum.scale[n:], _RIGID
        )

    @property
    def running(self) -> Array:
        """The running cost at each node."""
        return self._along[self._n]

    @property
    def uses_last_input(self) -> bool:
        return bool(
            self._end_slopes[0, :, self._n : self._size].any()
            or self.input_curvatures[:, -1].max() > 1e-6 * self.input_curvatures[:, :-1].mean()
        )

    def _stiffnesses(
        self, values: Array, bounds: Array, multipliers: Array, sizes: Array, most: Array | float
    ) -> Array:
        slack = np.minimum(values - bounds[0, :, None], bounds[1, :, None] - values).clip(0)
        multipliers = np.where((bounds[0] == bounds[1])[:, None], np.inf, np.abs(multipliers))
        with np.errstate(all="ignore"):
            stiffness = np.where(multipliers > 0, multipliers / slack, 0)
        return np.minimum(stiffness, most * self.unit / sizes[:, None] ** 2)

    def _path_stiffnesses(self, most: Array | float) -> Array:
        values, bounds = self._along[self._n + 1 :], self.optimum.task.path
        return self._stiffnesses(
            values, bounds, self.optimum.path_multipliers, self.path_ranges, most
        )

    def _stiffened(self, along: Array | float, end: float, faint: float) -> Array:
        """Return each node's Hessian, with the barriers no stiffer than these."""
        optimum, task, n, size = self.optimum, self.optimum.task, self._n, self._size
        hessians = self._hessians.copy()
        inputs = np.arange(n, size)
        path = self._slopes[:, n + 1 :]
        ends = self._end_slopes[0, 1:]
        shares = optimum.nodes.weights / optimum.nodes.weights.sum() + 1e-6
        damping = faint * self.unit / optimum.scale[n:, None] ** 2 * shares
        hessians[:, inputs, inputs] += (self._input_stiffnesses + damping).T
        stiffnesses = self._path_stiffnesses(along)
        if not optimum.nodes.discrete:
            stiffnesses[:, -1] = 0
        hessians += path.mT @ (stiffnesses.T[..., None] * path)
        stiffnesses = self._stiffnesses(
            self._end[1:], task.ends, optimum.end_multipliers[:, None], self.end_ranges, end
        )
        hessians[-1] += ends.T @ (stiffnesses * ends)
        return hessians

    @cached_property
    def _maps(self) -> tuple[Array, Array]:
        """Return how each node, and each next interval's state, follow an interval's variables.

        Those are its state, the parameters, and the inputs at its nodes.
        """
        nodes, n, size = self.optimum.nodes, self._n, self._size
        m, P, count = size - n, len(self.optimum.task.theta), len(nodes.lengths)
        width = n + P + nodes.each * m
        maps = np.zeros((count + 1, nodes.each, size + P, width))
        maps[:, :, size:, n : n + P] = np.eye(P)
        maps[:, :, n:size, n + P :] = np.eye(nodes.each * m).reshape(nodes.each, m, -1)
        updates = self._slopes[:-1, :n].reshape(count, nodes.each, n, -1)
        if nodes.discrete:
            maps[:, 0, :n, :n] = np.eye(n)
            following = updates[:, 0] @ maps[:-1, 0]
        else:
            updates = updates * nodes.lengths[:, None, None, None]
            right = (updates @ maps[:-1]).reshape(count, 3 * n, width) - np.kron(
                SLOPES[:, :1], np.eye(n, width)
            )
            left = np.kron(SLOPES[:, 1:], np.eye(n)) - np.einsum(
                "kjab,jl->kjalb", updates[..., :n], np.eye(3)
            ).reshape(count, 3 * n, -1)
            maps[:-1, :, :n] = np.linalg.solve(left, right).reshape(count, 3, n, width)
            maps[-1, :, :n, :n], following = np.eye(n), maps[:-1, -1, :n]
        return maps, np.concatenate([following, maps[:-1, 0, size:]], axis=1)

    def _sweep(self, hessians: Array) -> ExtremalField | None:
        """Return None if the cost falls in some direction that the barriers allow."""
        (maps, following), nodes, size = self._maps, self.optimum.nodes, self._size
        known, m = following.shape[1], size - self._n
        inner = maps[:-1].reshape(-1, *maps.shape[2:])
        stages = inner.mT @ hessians[:-1] @ inner
        stages = stages.reshape(len(following), nodes.each, -1, maps.shape[3]).sum(axis=1)
        last = maps[-1, 0, :, : known + m]
        policies, P = np.zeros((len(maps), maps.shape[3], known)), np.zeros((known, known))
        policies[:, :known] = np.eye(known)
        later = np.zeros((len(stages), maps.shape[3] - known))
        for k in reversed(range(len(maps))):
            if k < len(stages):
                to_go = following[k].T @ P @ following[k]
                H, later[k] = stages[k] + to_go, to_go.diagonal()[known:]
            else:
                H = last.T @ hessians[-1] @ last
            sizes = np.sqrt(np.abs(np.diag(H)[known:])) + 1e-150
            values, vectors = np.linalg.eigh(H[known:, known:] / np.outer(sizes, sizes))
            if values[0] < -_NEGATIVE and k < len(stages):
                return None
            vectors /= sizes[:, None]
            gain = -vectors / np.abs(values).clip(1e-14) @ (vectors.T @ H[known:, :known])
            policies[k, known : len(H)], P = gain, H[:known, :known] + H[:known, known:] @ gain
            P = (P + P.T) / 2
        responses = (maps[:, :, :size] @ policies[:, None]).reshape(-1, size, known)[: nodes.count]
        return ExtremalField(responses, following @ policies[:-1], P, later)

    @cached_property
    def _rigid(self) -> ExtremalField:
        for self._faint in _FAINT:
            if field := self._sweep(self._stiffened(_RIGID, _RIGID, self._faint)):
                return field
        raise SynthesisError(
            "the solver stopped at a stationary point that is no minimum, such as a saddle "
            "between two equally good ways; give an initial_guess that favours one of them"
        )

    def require_minimum(self) -> None:
        assert self._rigid

    @cached_property
    def completion(self) -> Array:
        """From a change of the start and the parameters to the same, with any free start moved.

        That moves to its new optimum, unless it rests on a bound.
        """
        task, curvature = self.optimum.task, self._rigid.curvature
        completion = np.eye(len(curvature))
        if task.start_range is None:
            return completion
        low, high = task.start_range
        room = np.minimum(task.start - low, high - task.start)
        completion[:, np.flatnonzero(low < high)] = 0
        free = np.flatnonzero(room > _RESTING * np.abs(task.start))
        own = curvature[np.ix_(free, free)]
        completion[free] = -np.linalg.pinv(own) @ curvature[free] @ completion
        return completion

    def released(self, change: Array) -> Array:
        """Return the share of each path constraint's multiplier that a change would reverse."""
        optimum, n = self.optimum, self._n
        moves = np.einsum("ijk,j->ki", self.sensitivities, change)
        moves = np.einsum("kqi,ki->qk", self._slopes[:, n + 1 :, : self._size], moves)
        stiffnesses = self._path_stiffnesses(_RIGID)
        before = optimum.path_multipliers.sum(axis=1)
        after = (optimum.path_multipliers + stiffnesses * moves).sum(axis=1)
        felt = (np.abs(before) * self.path_ranges > 1e-5 * self.unit) & np.less(*optimum.task.path)
        return np.where(felt, -after / np.where(felt, before, 1), 0)

    @cached_property
    def sensitivities(self) -> Array:
        """Of the states and inputs, by the start and the parameters: (n + m, n + P, nodes)."""
        field, nodes = self._rigid, self.optimum.nodes
        starts = [self.completion]
        for onward in field.onward:
            starts.append(onward @ starts[-1])
        return (field.responses @ np.repeat(starts, nodes.each, axis=0)[: nodes.count]).transpose(
            1, 2, 0
        )

    def cost(self, change: Array) -> float:
        """Return the optimal cost after a change of start and parameters, to second order."""
        moves, n = np.einsum("ijk,j->ki", self.sensitivities, change), self._n
        moves = np.hstack([moves, np.tile(change[n:], (len(moves), 1))])
        first = (self._slopes[:-1, n] * moves[:-1]).sum(axis=1) @ self.optimum.nodes.weights[:-1]
        first += self._end_slopes[0, 0] @ moves[-1]
        change = self.completion @ change
        return float(self.optimum.cost + first + change @ self._rigid.curvature @ change / 2)

    @cached_property
    def _yielding(self) -> Array:
        """One over each input's curvature, where it has one of its own; otherwise zero."""
        weights, scale = self.optimum.nodes.weights, self.optimum.scale[self._n :, None]
        least = 1e-7 * self.unit / scale**2 * weights / weights.sum()
        curved = (self.input_curvatures > least)[:, :-1].all(axis=1, keepdims=True) & (
            self.input_curvatures > 0
        )
        curved[:, -1] &= self.uses_last_input
        curvatures = self.input_curvatures.copy()
        if self.optimum.nodes.discrete:  # an input that lasts a whole step moves the later costs
            curvatures[:, :-1] += self._softened.later.T.clip(0)
        return curved / np.where(curved, curvatures, 1)

    @cached_property
    def demands(self) -> tuple[Array, Array]:
        """What each input would be but for its bounds, and the factor from its change to that's.

        This is smooth where the input has a corner, so the corner can lie anywhere in an interval.
        """
        inputs = self.optimum.w[self._n :] + self.optimum.input_multipliers * self._yielding
        return inputs, 1 + self._input_stiffnesses * self._yielding

    @cached_property
    def _softened(self) -> ExtremalField:
        """The field with constraints that give way, so that gains are bounded."""
        weights, rigid = self.optimum.nodes.weights, self._rigid
        along, end = _ALONG_THE_PATH * weights / weights.sum(), _AT_THE_END
        for factor in (1, 100, 1e4):  # only a constraint may be what makes it a minimum
            if field := self._sweep(self._stiffened(factor * along, factor * end, self._faint)):
                return field
        return rigid

    @cached_property
    def gains(self) -> Array:
        """Of the demands by the state, (m, n, nodes)."""
        n = self._n
        responses, scale = self._softened.responses[:, :, :n], self.optimum.scale[:n]
        inverse = np.linalg.pinv(responses[:, :n] * scale / scale[:, None], 1e-12)
        inverse = inverse * scale[:, None] / scale
        return (responses[:, n:] @ inverse).transpose(1, 2, 0) * self.demands[1][:, None]

    @cached_property
    def speeds(self) -> Array:
        """The fastest pole of each interval's Hamiltonian; zero where a limit rules the gain."""
        optimum, n, size = self.optimum, self._n, self._size
        nodes, scale = optimum.nodes, optimum.scale
        F = self._slopes[:-1, :n, :size] * scale / scale[:n, None]
        H = self._hessians[:-1, :size, :size] * np.outer(scale, scale) / self.unit
        free = (self._yielding / (1 + self._input_stiffnesses * self._yielding))[:, :-1].T
        free, weights = free * self.unit / scale[n:] ** 2, nodes.weights[:-1, None, None]
        A, B = F[:, :, :n], F[:, :, n:]
        G, Q = B * free[:, None] @ B.mT * weights, H[:, :n, :n] / weights
        poles = np.linalg.eigvals(np.block([[A, -G], [-Q, -A.mT]]))
        least = 1e-5 * self.unit * (nodes.weights[:-1, None] / nodes.weights.sum())
        pressed = np.abs(optimum.path_multipliers[:, :-1].T) * self.path_ranges > least
        speeds = np.abs(poles).max(axis=1) * (free.any(axis=1) & ~pressed.any(axis=1))
        return speeds.reshape(-1, nodes.each).min(axis=1)

    def damping(self) -> Array:
        """Return a `Task`'s, for the inputs in which the problem is flat."""
        optimum, n = self.optimum, self._n
        weights, scale = optimum.nodes.weights, optimum.scale[n:]
        wanted = _DAMPING * self.unit / (scale**2 * weights.sum())
        flat = np.median(self.input_curvatures / weights, axis=1) < 1e-3 * wanted
        return np.array([optimum.w[n:] @ weights / weights.sum(), np.where(flat, wanted, 0)])
