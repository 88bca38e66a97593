"""Newton's method on a plan, in NumPy, for many runs at once. `newton.c.in` is the same in C.

Each step is a neighbouring extremal: the plan is linearised by multiple shooting, and the
linear-quadratic problem is solved by Riccati sweeps. The limits that were active last are tried
first. If they are the wrong ones, an interior-point method finds the right ones.

Arrays are (runs, nodes, ...). A matrix has one more column, for its constant term.
"""

import copy

import numpy as np

from ..._types import Array
from .plan import (
    GUESSED,
    HARD,
    LEAST_SHARE,
    MOST_SWEEPS,
    ON_INPUTS,
    ON_STATES,
    SOFT,
    TRIES,
    NewtonEffort,
    PlanModel,
    Plans,
    SparseFunction,
    Stages,
)

HALVINGS = 24  # of the way to an input that is known to be allowed
TINY = 1e-12
ASTRAY = 1000  # units: an unconverged plan that reaches further is a worse guess than none
# The interior-point method starts each slack at no less than the first of these. It aims at a
# share of its gap between the next two, and goes the last one's share of the way to a boundary.
LEAST_SLACK, FIRST_CENTRING, LEAST_CENTRING, BOUNDARY = 0.1, 0.2, 0.02, 0.99
_AHEAD = (0, 0.5, 0.5, 1)  # of a Runge-Kutta step, at which its rates are taken
# Their weights for the step's end, and for the point two thirds along it.
WHOLE, INNER = np.array([1, 2, 2, 1]) / 6, np.array([16, 20, 20, -2]) / 81


def solve(
    model: PlanModel,
    stages: Stages,
    effort: NewtonEffort,
    x: Array,
    given: Array,
    weights: Array,
    carried: Array,
) -> Plans:
    """Take each run's states, the (samples, rows) that it is given, weights and plan, by rows."""
    with np.errstate(all="ignore"):
        plan = _Plan(model, stages, effort.precision, given, weights)
        waiting = plan.begin(x, carried)
        steps, converged = plan.improve(effort)
        usable = np.isfinite(plan.point.sum(axis=(1, 2))) & (steps > 0)
        kept = np.concatenate([plan.point, plan.multiplier, plan.costate], axis=2)
        near = _largest(plan.point - plan.start[:, None]) < ASTRAY
        worthy = usable & np.isfinite(kept.sum(axis=(1, 2))) & (converged | near)
        kept = np.where(worthy[:, None], kept.reshape(len(x), -1), 0)
        costs = np.where(usable, np.vstack([waiting, plan.value.T]), np.inf)
        return Plans(plan.first_input(x, usable).T, kept.T, costs, steps, converged & usable)


def first_stage(model: PlanModel, stages: Stages, given: Array, root: Array) -> list[Array]:
    """Return how the slope of a plan's cost by its first input follows that, and the states.

    That is at the trim, and without limits.
    """
    weights = np.append(root, np.zeros((model.m, model.nx)))[None]
    plan = _Plan(model, stages, 0, given.T[None], weights)
    with np.errstate(all="ignore"):
        plan.rest()
        plan.linearise()
        plan.sweep(0 * plan.excess, 0 * plan.excess)
    return [plan.first[0, model.nx :, model.nx : model.nz], plan.first[0, model.nx :, : model.nx]]


def fastest_pole(model: PlanModel, points: Array, given: Array) -> float:
    """Return the largest pole of the motion, at some columns of its states and inputs."""
    arguments = np.zeros((points.shape[1], model.motion.table.width))
    arguments[:, model.places] = points.T
    arguments[:, model.nz], arguments[:, model.nz + 1 :][:, : model.ngiven] = 1, given.T
    slopes = _evaluated(model.motion, arguments, (model.n, len(points)))[1][..., : model.n]
    return float(
        np.abs(np.linalg.eigvals(slopes[np.isfinite(slopes).all(axis=(1, 2))])).max(initial=0)
    )


def _evaluated(function: SparseFunction, arguments: Array, shape: tuple[int, int]) -> list[Array]:
    """Return the values and the matrix, at arguments that lie along the last axis."""
    lead, size = arguments.shape[:-1], function.size
    results = function.table(arguments.reshape(-1, arguments.shape[-1]).T).T.reshape(*lead, -1)
    matrix, varying = np.zeros((*lead, *shape)), results.shape[-1] - size
    matrix[..., function.rows[:varying], function.columns[:varying]] = results[..., size:]
    matrix[..., function.rows[varying:], function.columns[varying:]] = function.constants
    return [results[..., :size], matrix]


def _times(matrix: Array, vector: Array) -> Array:
    """Multiply by a matrix whose last column is a constant term."""
    return (matrix[..., :-1] @ vector[..., None])[..., 0] + matrix[..., -1]


def _largest(values: Array) -> Array:
    return np.abs(values).max(axis=tuple(range(1, values.ndim)), initial=0)


class _Plan:
    _BY_RUN = (
        *("arguments", "root", "start", "size", "skew", "point", "multiplier", "costate"),
        *("step", "motion", "cost", "value", "excess", "slopes", "curvature"),
    )

    def __init__(
        self, model: PlanModel, stages: Stages, precision: float, given: Array, weights: Array
    ) -> None:
        self.model, self.stages, self._precision, self._given = model, stages, precision, given
        runs, nodes, nx, nz = len(given), len(stages.lengths) + 1, model.nx, model.nz
        self.root = weights[:, : nx * nx].reshape(runs, nx, nx).copy()
        self._correction = weights[:, nx * nx :].reshape(runs, model.m, nx)
        samples = (model.memory.delay + stages.starts).clip(0, given.shape[1] - 1)
        self.arguments = np.zeros((runs, nodes, model.motion.table.width))
        lengths = np.concatenate([[1], stages.lengths, [1]])
        self.arguments[..., nz] = (lengths[1:] + lengths[:-1]) / 2
        if model.receding:
            self.arguments[..., nz] = (1 + stages.starts) * (np.arange(nodes) != nodes - 2)
        self.arguments[..., nz + 1 :][..., : model.ngiven] = given[:, samples]
        self.step, self.value = np.zeros((runs, nodes, nz)), np.zeros((runs, nodes))
        self.motion = np.zeros((runs, nodes - 1, nx, nz + 1))
        self.cost = np.zeros((runs, nodes, nz, nz + 1))
        rows, node = len(model.kinds), np.arange(nodes)[:, None]
        self.excess, self.curvature = np.zeros((runs, nodes, rows)), np.zeros((runs, nodes, nz))
        self.slopes = np.zeros((runs, nodes, rows, nz))
        self._live = np.where(model.kinds == ON_STATES, node > 0, node < nodes - 1)
        self._hard = model.kinds >= ON_INPUTS

    def take(self, runs: Array) -> "_Plan":
        other = copy.copy(self)
        vars(other).update({name: getattr(self, name)[runs] for name in self._BY_RUN})
        return other

    def put(self, runs: Array, other: "_Plan") -> None:
        for name in self._BY_RUN:
            getattr(self, name)[runs] = getattr(other, name)

    def _centre(self, node: int) -> Array:
        """Return the trim as a point."""
        model = self.model
        trim = self.arguments[:, node, model.nz + 1 :][:, : model.n + model.m]
        return np.hstack([trim[:, : model.nx], trim[:, model.n :]])

    def _bounds(self) -> tuple[Array, Array]:
        """Return the present ones of the inputs, and then of their moves."""
        model = self.model
        count = (self._given.shape[2] - model.first_bound) // 2
        low, high = self._given[:, 0, model.first_bound :].reshape(-1, 2, count).transpose(1, 0, 2)
        return low[:, : 2 * model.m], high[:, : 2 * model.m]

    def begin(self, x: Array, carried: Array) -> Array:
        """Go through any delay, and move the last plan on by a sample. Return the delay's cost."""
        model, n, m, nx = self.model, self.model.n, self.model.m, self.model.nx
        start, waiting = np.zeros((len(x), model.nz)), np.zeros(len(x))
        start[:, :n] = (x[:, :n] - model.origin[:n]) / model.scale[:n]
        for sample in range(model.memory.delay):
            acting = x[:, n + (model.memory.delay - 1 - sample) * m :][:, :m]
            start[:, nx:] = (acting - model.origin[n:]) / model.scale[n:]
            arguments = self.arguments[:, :1].copy()
            known = self._given[:, min(sample, self._given.shape[1] - 1)]
            arguments[:, 0, model.nz + 1 :][:, : model.ngiven] = known
            ends, _, value = self._integrated(start[:, None], arguments, self.stages.substeps[:1])
            start[:, :n], waiting = ends[:, 0, :, -1], waiting + value[:, 0]
        centre = self._centre(0)
        start[:, nx:] = centre[:, nx:]
        if model.memory.rated:  # from further outside its limits, no move would be allowed
            low, high = self._bounds()
            last = x[:, n : n + m].clip(low[:, :m] - high[:, m:], high[:, :m] - low[:, m:])
            start[:, n:nx] = start[:, nx:] = (last - model.origin[n:]) / model.scale[n:]
        self.start, away = start, (start - centre)[:, :nx, None]
        self.skew = (self._correction @ away)[..., 0]
        self.size = ((self.root @ away) ** 2).sum(axis=(1, 2))
        self.size += (
            LEAST_SHARE * ((self.root**2).sum(axis=(1, 2)) / nx + LEAST_SHARE) + model.receding
        )

        kept = carried.reshape(len(x), len(self.stages.lengths) + 1, -1).copy()
        cold = _largest(kept) == 0
        share = (1 / self.stages.lengths)[:, None] + np.zeros(kept.shape[2])
        share[:, model.nz :] = np.floor(share[:, model.nz :])  # a limit is active or it is not
        share[-1, nx:] = 0
        kept[:, :-1] += share * np.diff(kept, axis=1)
        self.point, self.multiplier, self.costate = np.split(
            kept, [model.nz, model.nz + len(model.kinds)], axis=2
        )
        self.multiplier *= self._live
        turns = (start[:, :n] - self.point[:, 0, :n]) / np.where(model.turns, model.turns, np.inf)
        start[:, :n] -= model.turns * np.floor(turns + 0.5) * ~cold[:, None]
        self._restart(cold, start)
        return waiting

    def rest(self) -> None:
        """Put every node at the trim."""
        self.point = self._centre(0)[:, None] + 0 * self.step
        self.multiplier, self.skew = 0 * self.excess, np.zeros((len(self.step), self.model.m))
        self.costate = np.zeros((*self.step.shape[:2], self.model.ncostates))

    def _restart(self, runs: Array, point: Array) -> None:
        self.point[runs] = point[runs, None]
        self.multiplier[runs] = self.costate[runs] = 0
        self.point[:, 0, : self.model.nx] = self.start[:, : self.model.nx]

    def _integrated(self, point: Array, arguments: Array, substeps: Array) -> list[Array]:
        """Return some stages' ends with their slopes, and their costs with their expansions."""
        model, n, nz, places = self.model, self.model.n, self.model.nz, self.model.places
        flow = np.zeros((*point.shape[:2], len(places), nz + 1))
        flow[..., range(len(places)), places], flow[..., -1] = 1, point[..., places]
        cost, value = np.zeros((*point.shape[:2], nz, nz + 1)), np.zeros(point.shape[:2])
        lengths = self.stages.lengths[: len(substeps)] / substeps

        def at(function: SparseFunction, rows: int, flow: Array, nodes: Array) -> list[Array]:
            given = arguments[:, nodes]
            given[..., places] = flow[..., -1]
            return _evaluated(function, given, (rows, len(places)))

        def rate(flow: Array, nodes: Array) -> Array:
            values, slopes = at(model.motion, n, flow, nodes)
            return np.concatenate([slopes @ flow[..., :-1], values[..., None]], axis=-1)

        def pay(flow: Array, nodes: Array, weight: Array) -> None:
            values, hessian = at(model.cost, len(places), flow, nodes)
            right = np.concatenate([hessian @ flow[..., :-1], values[..., 1:, None]], axis=-1)
            cost[:, nodes] += weight * (flow[..., :-1].mT @ right)
            value[:, nodes] += weight[:, 0, 0] * values[..., 0]

        def moved(flow: Array, change: Array) -> Array:
            return np.concatenate([flow[..., :n, :] + change, flow[..., n:, :]], axis=-2)

        for part in range(substeps.max()):
            nodes = np.flatnonzero(substeps > part)
            here, h = flow[:, nodes], lengths[nodes, None, None]
            if model.stepping:
                pay(here, nodes, h)
                flow[:, nodes, :n] = rate(here, nodes)
                continue
            rates = [rate(here, nodes)]
            for ahead in _AHEAD[1:]:
                rates.append(rate(moved(here, ahead * h * rates[-1]), nodes))
            pay(here, nodes, h / 4)  # Radau's rule, of the third order
            pay(moved(here, h * np.tensordot(INNER, rates, 1)), nodes, 3 * h / 4)
            flow[:, nodes] = moved(here, h * np.tensordot(WHOLE, rates, 1))
        return [flow[..., :n, :], cost, value]

    def linearise(self) -> Array:
        """Return each run's largest gap between stages; NaN if it has left the model's domain."""
        model, n, m, nx, nz = self.model, self.model.n, self.model.m, self.model.nx, self.model.nz
        point, inputs = self.point, np.arange(nx, nz)
        self.motion[:, :, :n], self.cost[:, :-1], self.value[:, :-1] = self._integrated(
            point[:, :-1], self.arguments[:, :-1], self.stages.substeps
        )
        if model.memory.rated:
            self.motion[:, :, n:, nx:nz], self.motion[:, :, n:, nz] = np.eye(m), point[:, :-1, nx:]
            move = np.eye(m, nz, nx) - np.eye(m, nz, n)
            bend = 2 * move.T @ model.move_weight @ move / self.arguments[:, :-1, nz, None, None]
            pull = (bend @ point[:, :-1, :, None])[..., 0]
            self.cost[:, :-1] += np.concatenate([bend, pull[..., None]], axis=-1)
            self.value[:, :-1] += (pull * point[:, :-1]).sum(axis=-1) / 2
        self.motion[..., nz] -= point[:, 1:, :nx]
        if model.ncostates:
            given = self.arguments[:, :-1].copy()
            given[..., :nz] = point[:, :-1]
            given[..., -model.nweights :][..., :n] = self.costate[:, :-1]
            bends = model.bend(given.reshape(-1, given.shape[-1]).T).T.reshape(len(point), -1, m)
            self.cost[:, :-1, inputs, inputs] += self.stages.lengths[:, None] * np.fmax(bends, 0)
        self.cost[:, 0, nx:, nz] += self.skew
        away = self.root @ (point[:, -1] - self._centre(-1))[:, :nx, None]
        self.cost[:, -1, :nx, :nx] = 2 * self.root.mT @ self.root
        self.cost[:, -1, :nx, nz:] = 2 * self.root.mT @ away
        self.value[:, -1] = (away**2).sum(axis=(1, 2))
        self.step[:] = 0
        self._expand_limits()
        sums = (self.motion, self.cost, self.excess * self._live)
        return _largest(self.motion[..., nz]) + 0 * sum(map(_largest, sums))

    def _expand_limits(self) -> None:
        """About the end of the step, since a circle has no slope at its centre."""
        model, rows, given = self.model, len(self.model.kinds), self.arguments.copy()
        given[..., : model.nz] = self.point + self.step
        given[..., -model.nweights :][..., :rows] = self.multiplier
        values, self.slopes = _evaluated(model.limits, given, (rows, model.nz))
        self.excess = np.where(self._live, values[..., :rows], -1)
        self.slopes[:, ~self._live] = 0
        if values.shape[-1] > rows:
            self.curvature = np.fmax(values[..., rows:], 0)

    def sweep(self, weight: Array, force: Array) -> tuple[Array, Array]:
        """Minimise with each limit's multiplier taken as  force + weight * (its change).

        Return the new step, and by how much it changes each limit from the last.
        """
        nx, nz, step = self.model.nx, self.model.nz, self.step
        stiff = self.slopes.mT @ (weight[..., None] * self.slopes)
        stiff[..., range(nz), range(nz)] += self.curvature
        stages = self.cost.copy()
        stages[..., :nz] += stiff
        stages[..., nz:] += self.slopes.mT @ force[..., None] - stiff @ step[..., None]
        gains, value = [], stages[:, -1, :nx][..., np.r_[:nx, nz]]
        for k in reversed(range(len(self.stages.lengths))):
            later = value[..., :nx] @ self.motion[:, k]
            later[..., nz] += value[..., nx]
            self.first = both = stages[:, k] + self.motion[:, k, :, :nz].mT @ later
            for j in reversed(range(nx, nz)):
                pivot = both[:, j, j, None]
                gains.append(both[:, j] / np.where(pivot > TINY, pivot, np.inf))
                both = both[:, :j] - both[:, :j, j, None] * gains[-1][:, None]
            value = np.concatenate([(both[..., :nx] + both[..., :nx].mT) / 2, both[..., nz:]], 2)
        new = np.zeros_like(step)
        for k in range(len(self.stages.lengths)):
            for j in range(nx, nz):
                gain = gains.pop()
                new[:, k, j] = -(gain[:, :j] * new[:, k, :j]).sum(axis=1) - gain[:, nz]
            new[:, k + 1, :nx] = _times(self.motion[:, k], new[:, k])
        return new, (self.slopes @ (new - step)[..., None])[..., 0]

    def _softness(self) -> Array:
        return 1 / (np.where(self._hard, HARD, SOFT) * self.size[:, None, None])

    def _guess(self) -> Array:
        """Sweep with the limits that seem active. Return the runs for which they were right."""
        softness, slip = self._softness(), 1 / (GUESSED * self.size[:, None, None])
        active = self.multiplier > 0
        weight = active / (softness + slip)
        force = weight * (slip * self.multiplier + self.excess)
        self.step, change = self.sweep(weight, force)
        pressed = force + weight * change
        self.multiplier = np.fmax(pressed, 0)
        self._expand_limits()
        beyond = self.excess - softness * self.multiplier
        wrong = np.where(active, np.fmax(np.abs(beyond), -pressed * slip * GUESSED), beyond)
        joining = ~active & (beyond > self._precision)
        self.multiplier[joining] = TINY
        return _largest(np.maximum(wrong, 0)) + 0 * _largest(self.step) <= self._precision

    def _interior_point(self) -> Array:
        """Return the runs that converge."""
        live, softness, count = self._live, self._softness(), max(self._live.sum(), 1)
        self.step[:] = self.multiplier[:] = 0
        self._expand_limits()
        slack = np.maximum(-self.excess, LEAST_SLACK)
        self.multiplier = live * self.size[:, None, None] / count / slack
        left, centring = np.ones(len(slack)), np.full(len(slack), FIRST_CENTRING)
        for sweep in range(MOST_SWEEPS + 1):
            y = self.multiplier
            gap, cost = (
                (slack * y).sum(axis=(1, 2)),
                self.size + (softness * y * y).sum(axis=(1, 2)),
            )
            done = (gap < self._precision * cost) & (left < self._precision)
            if done.all() or sweep == MOST_SWEEPS:
                break
            self._expand_limits()
            share = live / (slack + softness * y)
            target = (centring * gap / count)[:, None, None]
            force = share * (y * (self.excess + slack) + target)
            new, change = self.sweep(share * y, force)
            pressed = force + share * y * change
            dy, ds = pressed - y, live * (softness * pressed - self.excess - change - slack)
            nearness = np.fmax(-ds / slack, -dy / np.where(live, y, 1)).max(axis=(1, 2), initial=0)
            length = np.where(done, 0, BOUNDARY / np.maximum(nearness, BOUNDARY))
            along = length[:, None, None]
            slack, self.multiplier = slack + along * ds, y + along * dy
            self.step = self.step + along * (new - self.step)
            left, centring = left * (1 - length), np.maximum(LEAST_CENTRING, (1 - length) ** 2)
        self.multiplier *= self.multiplier * count > slack * self.size[:, None, None]
        return done

    def _find_step(self) -> Array:
        """Return the runs whose linear-quadratic problem is solved."""
        solved = self._guess()
        for method in [_Plan._guess] * (TRIES - 1) + [_Plan._interior_point]:
            if (runs := np.flatnonzero(~solved)).size:
                part = self.take(runs)
                solved[runs] = method(part)
                self.put(runs, part)
        return solved

    def _advance(self, length: Array) -> None:
        """Take that share of the step, and predict the costs and the costates after it."""
        n, nx, nz = self.model.n, self.model.nx, self.model.nz
        if self.model.ncostates:
            pulls = _times(self.cost, self.step)
            pulls += (self.slopes.mT @ self.multiplier[..., None])[..., 0]
            costate = pulls[:, -1, :nx, None]
            for k in reversed(range(len(self.stages.lengths))):
                self.costate[:, k] = costate[:, :n, 0]
                costate = pulls[:, k, :nx, None] + self.motion[:, k, :, :nx].mT @ costate
        step = length[:, None, None] * self.step
        self.value += (_times(self.cost, step / 2) * step).sum(axis=2)
        self.value[:, 0] -= (self.skew * step[:, 0, nx:nz]).sum(axis=1)
        self.point += step

    def improve(self, effort: NewtonEffort) -> tuple[Array, Array]:
        """Return how many steps each run takes, and whether its last is within the tolerance."""
        gap = self.linearise()
        for point in (self.start, self._centre(0)):
            if (lost := np.isnan(gap)).any():
                self._restart(lost, point)
                gap = self.linearise()
        count = len(gap)
        steps, converged, busy = np.zeros(count, int), np.zeros(count, bool), ~np.isnan(gap)
        length, last, sound = np.ones(count), np.zeros_like(self.step), np.ones(count, bool)
        for number in range(effort.steps):
            if not (runs := np.flatnonzero(busy)).size:
                break
            steps[runs] += 1
            if number:
                part = self.take(runs)
                new = part.linearise()
                # A step that opens gaps as large as itself has gone past where it means anything.
                allowed = gap[runs] + length[runs] * _largest(last[runs]) / 2 + effort.tolerance
                sound[runs] = new <= allowed
                runs, back = runs[sound[runs]], runs[~sound[runs]]
                self.put(runs, part.take(new <= allowed))
                gap[runs], length[back] = new[new <= allowed], length[back] / 2
                self.point[back] -= length[back, None, None] * last[back]
                if not runs.size:
                    continue
            part = self.take(runs)
            solved, size = part._find_step(), _largest(part.step)
            final = (size <= effort.tolerance) | self.model.linear | np.isnan(size)
            # A step that turns back on the last one is part of a swing, whose middle is the answer.
            before = last[runs]
            turn = (part.step * before).sum(axis=(1, 2)) / ((before**2).sum(axis=(1, 2)) + TINY**2)
            growth = np.where(turn < -0.25, 1 / (1 - turn), 2)
            length[runs] = np.where(final, 1, np.minimum(growth * length[runs], 1))
            part._advance(length[runs])
            self.put(runs, part)
            last[runs], busy[runs], converged[runs] = part.step, ~final, final & solved
        return steps, converged

    def first_input(self, x: Array, usable: Array) -> Array:
        """Return the plan's, or else the trim's, put exactly within the limits on the inputs."""
        model, n, m, nx = self.model, self.model.n, self.model.m, self.model.nx
        origin, scale, (low, high) = model.origin[n:], model.scale[n:], self._bounds()
        trim = origin + scale * self._given[:, 0, n : n + m]
        u = np.where(usable[:, None], origin + scale * self.point[:, 0, nx:], trim)
        least, most, anchor = low[:, :m], high[:, :m], trim
        if model.memory.rated:
            last = np.where(np.isfinite(x[:, n : n + m]), x[:, n : n + m], trim)
            anchor = self._drawn(last.clip(least, most), trim)
            least, most = ((last + move[:, m:]).clip(least, most) for move in (low, high))
        return self._drawn(u.clip(least, most), anchor).clip(least, most)

    def _drawn(self, u: Array, anchor: Array) -> Array:
        """Return the input nearest to `u`, on the way from `anchor`, that keeps its constraints."""
        model, n = self.model, self.model.n
        if not (rows := np.flatnonzero(model.kinds == ON_INPUTS)).size:
            return u
        given = np.zeros_like(self.arguments[:, 0])
        given[:, model.nz + 1 :][:, : model.ngiven] = self._given[:, 0]

        def allowed(u: Array) -> Array:
            given[:, model.nx : model.nz] = (u - model.origin[n:]) / model.scale[n:]
            return model.limits.table(given.T)[rows].max(axis=0)[:, None] <= -TINY

        fine, good, bad = allowed(u), anchor, u
        for _ in range(0 if fine.all() else HALVINGS):
            kept = allowed(middle := (good + bad) / 2)
            good, bad = np.where(kept, middle, good), np.where(kept, bad, middle)
        return np.where(fine, u, good)
