"""A regulator's problem as the online solver takes it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._errors import listed
from .._model.kernels import LOCK, table_from
from .._model.model import Model, part_of
from .._model.slopes import casadi, derivative, values
from .._model.table import Table
from .._model.tracing import Trace
from .._numerics.arrays import unbounded
from .._runtime.links.memory import Memory
from .._runtime.online.plan import BOX, MIXED, ON_INPUTS, ON_STATES, PlanModel, SparseFunction
from .._types import Array, Params
from .regulator import OperatingPoint, RegulatorProblem

MOST_STATES = 100  # a sweep's work is their cube
_MOST_OPERATIONS = 20_000  # of the model; compiling more would take minutes
_MOST_SUBSTEPS = 50  # of integration in one sample, for a stiff plant
_INSIDE_CLIP = 1e-7  # of an input's size, so that the solver never sees the flat side of a clip
_LEAST_ROOM = 0.05  # of what the domain moves a quantity by: the room of a limit beside the trim
# Where a receding cost may be flat in an input, each step is paid for by this much, over a plan.
_PROXIMAL = 1e-4


class Sample(NamedTuple):
    """Its table takes a scaled point and what is given; in a receding plan, the span among that.

    It gives the scaled update, the cost, the limited quantities, and any further rows of limits.
    """

    table: Table
    origin: Array
    scale: Array
    unit: float  # of cost
    period: float  # by which its rates are multiplied
    bounds: Array  # of the inputs, of their moves, and of the quantities
    rooms: Array  # the size of each of those
    move_weight: Array


def bounds_at(point: OperatingPoint) -> Array:
    """Return those of the inputs, of their moves in a sample, and of the limited quantities."""
    free = unbounded(len(point.problem.controls))
    parts = point.limits.inputs, point.steps
    return np.hstack([*(free if part is None else part for part in parts), point.limits.quantities])


def usable_inputs(point: OperatingPoint) -> Array:
    """Return the limits of the inputs, narrowed to where the plant stops answering them."""
    problem = point.problem
    limits = bounds_at(point)[:, : len(problem.controls)]
    inside = _INSIDE_CLIP * problem.input_scale * [[1], [-1]]
    reach = point.u[problem.controlled] + point.authority
    return np.where((reach - limits) * [[1], [-1]] > np.abs(inside), reach + inside, limits)


def _sample(problem: RegulatorProblem, origin: Array, scale: Array, *arguments: Any) -> Array:
    """Return the scaled update, the running cost and the limited quantities."""
    w, centre, inputs, drift, params = arguments
    n, size = len(drift), scale[:, None]
    both, away = origin[:, None] + size * w, size * (w - centre)
    held = inputs * (1 - problem.picks.sum(axis=1, keepdims=True))
    x, u = both[:n], held + problem.picks @ both[n:]
    update = problem.rates(params, x, u) - drift
    if problem.plant.discrete:
        update = update - origin[:n, None]
    # With the last inputs the same as these, their move costs nothing here.
    dx = np.concatenate([away[:n], *[away[n:]] * problem.memory.depth])
    cost = problem.running_cost(params)(dx, away[n:]).reshape(1, -1)
    return np.concatenate([update / size[:n], cost, problem.constraints.quantities(params, x, u)])


def _within_constraints(point: OperatingPoint, sizes: Array) -> Array:
    """Shrink the size of each input until half of it, one way, keeps those on the inputs alone."""
    problem = point.problem
    rows = problem.constraints.on_inputs & ~problem.constraints.on_states
    for _ in range(60 if rows.any() else 0):
        u = point.u[:, None] + np.hstack([problem.picks * sizes, -problem.picks * sizes]) / 2
        values = problem.constraints.quantities(point.params, point.x[:, None] + 0 * u[:1], u)
        if not (beyond := (point.usage(values)[rows] > 1).any(axis=0).reshape(2, -1).all(0)).any():
            break
        sizes = np.where(beyond, sizes / 2, sizes)
    return sizes


def sample_trace(point: OperatingPoint) -> tuple[Trace | None, Array, Array]:
    """Return the trace of a sample, if there is one, and the origin and scale of its points."""
    problem, n = point.problem, len(point.x)
    origin = np.append(point.x, point.u[problem.controlled])
    reach = np.ptp(usable_inputs(point), axis=0) / 2
    scale = np.append(
        problem.scale, _within_constraints(point, np.minimum(problem.input_scale, reach))
    )
    function, size = (
        partial(_sample, problem, origin, scale),
        n + 1 + len(problem.constraints.names),
    )
    model = Model(function, size, "a sample", problem.parameters.varied, True, problem.models)
    return model.trace(point.params, [origin, origin, point.u, point.x]), origin, scale


def hindrance(problem: RegulatorProblem) -> str:
    """Say why the online solver cannot take this problem, if it cannot."""
    nominal, n = problem.nominal, len(problem.scale)
    if not nominal.timebase.discrete:
        return "it plans at each sample, and this plant is continuous; give a sample_time"
    if n > MOST_STATES:
        return f"{n} states are past its size limit of {MOST_STATES}"
    trace = None if problem.pointwise else sample_trace(nominal)[0]
    if problem.pointwise or not trace:
        return f"the problem cannot be traced: {problem.pointwise or 'in its weights'}"
    if any(model.differenced for model in problem.models):
        return "the slopes of the plant's trace are not its own"
    if plain := [name for name in problem.parameters.varied if name not in trace.names]:
        return f"{listed(plain)} cannot be traced; leave that out of vary"
    if trace.table.work > _MOST_OPERATIONS:
        return f"the model is past its size limit of {_MOST_OPERATIONS} operations"
    pace = abs(nominal.plant_poles).max() * nominal.timebase.period
    if nominal.timebase.sampled and pace > _MOST_SUBSTEPS:
        return (
            "the plant is too stiff for its sample time; leave its fastest modes out of the model"
        )
    if nominal.dead_bands.any():
        return "an input has no effect until it moves some way, which no slope shows"
    return ""


def params_column(names: tuple[str, ...], params: Params) -> Array:
    return np.array([params[name] for name in names], float)[:, None]


def plan_model(point: OperatingPoint, unit: float) -> tuple[PlanModel, tuple[str, ...]]:
    """Return the model, with costs in this `unit`, and the parameters that it is given."""
    trace, origin, scale = sample_trace(point)
    assert trace
    problem, bounds, m = point.problem, bounds_at(point), len(point.problem.controls)
    bounds[:, :m] = usable_inputs(point)
    period = point.timebase.period if point.timebase.sampled else 1
    limits = bounds, _rooms(point, scale[-m:], bounds)
    sample = Sample(trace.table, origin, scale, unit, period, *limits, problem.move_weight)
    return derived_model(sample, problem.memory, point.timebase.stepping_plant), trace.names


def _rooms(point: OperatingPoint, scale: Array, bounds: Array) -> Array:
    """Return how far each bound is from the trim, within what the domain can reach."""
    problem = point.problem
    x = point.x[:, None] + problem.scale[:, None] * problem.probes
    u = problem.nudged_inputs(0 * point.u, x.shape[1], 1)
    u = point.u[:, None] + u * (problem.picks @ (scale / problem.input_scale))[:, None]
    moved = np.abs(problem.constraints.quantities(point.params, x, u) - point.resting[:, None])
    reach = np.concatenate([scale, scale, np.fmax.reduce(moved, axis=1, initial=0)])
    rooms = np.abs(bounds - np.concatenate([point.u[problem.controlled], 0 * scale, point.resting]))
    reach = np.where(reach > 0, reach, np.where(rooms.min(axis=0) > 0, rooms.min(axis=0), 1))
    return rooms.clip(_LEAST_ROOM * np.minimum(reach, rooms.sum(axis=0)), reach)


def derived_model(
    sample: Sample, memory: Memory, stepping: bool, receding: bool = False
) -> PlanModel:
    with LOCK:
        return _Derivation(sample, memory, receding).model(stepping)


class _Derivation:
    """Takes the derivatives of a sample's table, as tables of a node's arguments."""

    def __init__(self, sample: Sample, memory: Memory, receding: bool) -> None:
        ca, self._sample, self._memory, self._receding = casadi(), sample, memory, receding
        self._table, self._origin, self._scale = sample.table, sample.origin, sample.scale
        self._n, self._m = len(sample.origin) - memory.width, memory.width
        self._sides = np.argwhere(np.isfinite(sample.bounds).T)  # each a quantity, and its side
        self._quantities = sample.bounds.shape[1] - 2 * self._m
        self._further = len(sample.table.results) - self._n - 1 - self._quantities
        given = sample.table.width - len(sample.origin) - receding
        sizes = {"x": self._n, "last": self._m if memory.rated else 0, "u": self._m}
        sizes |= {"span": 1, "given": given, "bounds": sample.bounds.size}
        sizes["weights"] = max(self._n, len(self._sides) + self._further)
        self._symbols = symbols = {name: ca.SX.sym(name, size) for name, size in sizes.items()}
        self._both, known = ca.vertcat(symbols["x"], symbols["u"]), symbols["given"]
        if receding:  # the span comes after the centre, the inputs and the drift
            cut = 2 * len(sample.origin)
            known = ca.vertcat(known[:cut], symbols["span"], known[cut:])
        self._own = ca.vertcat(self._both, known)

    def _derived(self, of: Callable[[Any, Any], Any], table: Table | None = None) -> Any:
        table = table or self._table
        return casadi().sparsify(derivative(table, self._own, len(self._origin), of))

    def _as_table(self, *results: Any) -> Table:
        ca = casadi()
        arguments, rows = ca.vertcat(*self._symbols.values()), ca.vertcat(ca.SX(0, 1), *results)
        return table_from(ca.Function("plan", [arguments], [ca.densify(rows)], {"cse": True}))

    def _sparse(self, results: Any, matrix: Any) -> SparseFunction:
        matrix = casadi().sparsify(matrix)
        entries, places = matrix.nonzeros(), np.array(matrix.sparsity().get_triplet(), int)
        constant = np.array([entry.is_constant() for entry in entries], bool)
        order = np.lexsort((places[0], constant))
        table = self._as_table(results, *(entries[e] for e in order if not constant[e]))
        constants = np.array([float(entries[e]) for e in order if constant[e]])
        return SparseFunction(table, places[0, order], places[1, order], constants)

    def model(self, stepping: bool) -> PlanModel:
        ca, n, period, unit = casadi(), self._n, self._sample.period, self._sample.unit
        results, slopes = values(self._table, self._own), self._derived(ca.jacobian)
        motion = self._sparse(period * results[:n], period * slopes[:n, :])
        costates = period * self._symbols["weights"][:n]
        bends = self._derived(lambda f, w: ca.diag(ca.hessian(ca.dot(costates, f[:n]), w[n:])[0]))
        price = period / unit
        running = part_of(self._table, [n])  # a kink of the plant's must not move its minimum
        hessian = price * self._derived(lambda f, w: ca.hessian(f, w)[0], running)
        quadratic = not ca.depends_on(hessian, self._both)
        gradient = price * ca.vertcat(results[n], self._derived(ca.gradient, running))
        if self._receding:
            hessian, quadratic = self._made_definite(hessian, quadratic)
        elif not quadratic:
            hessian = _convex(hessian)
        cost = self._sparse(gradient, hessian)
        limits, kinds = self._limits(results[n + 1 :], slopes[n + 1 :, :])
        scale = self._scale[n:]
        return PlanModel(
            self._memory,
            stepping,
            self._origin,
            self._scale,
            unit,
            self._sample.move_weight * np.outer(scale, scale) / unit,
            motion,
            self._as_table(*[bends] if bends.nnz() else []),
            cost,
            limits,
            kinds,
            quadratic
            and not ca.depends_on(ca.vertcat(slopes[:n, :], slopes[n + 1 :, :]), self._both),
            self._symbols["given"].numel(),
            self._receding,
            np.zeros(n),
        )

    def _made_definite(self, hessian: Any, quadratic: bool) -> tuple[Any, bool]:
        """Return a Hessian with which every step has a minimum, and whether it is the exact one."""
        ca, span, inputs = casadi(), self._symbols["span"], np.arange(len(self._origin)) >= self._n
        running, final = (ca.substitute(hessian, span, value) for value in (1, 0))
        if quadratic and running.is_constant() and final.is_constant():
            running, final = (ca.evalf(each).full() for each in (running, final))
            lowest = min(
                np.linalg.eigvalsh(each)[0] / (np.abs(each).max() or 1) for each in (running, final)
            )
            least = np.linalg.eigvalsh(running[self._n :, self._n :])[0]
            if least > 0 and lowest > -1e-12:  # only the last input, which does nothing, is free
                return hessian + ca.diag(ca.DM(1e-6 * least * inputs)) * (span < 0.5), True
        return _convex(hessian) + ca.diag(ca.sparsify(ca.DM(_PROXIMAL * inputs))), False

    def _limits(self, quantities: Any, slopes: Any) -> tuple[SparseFunction, Array]:
        """Return a row for each side of each limit, as a share of its room, and its kind."""
        ca, n, m, symbols = casadi(), self._n, self._m, self._symbols
        u, last, scale = symbols["u"], symbols["last"], self._scale[n:]
        moves = scale * (u - last) / symbols["span"] if last.numel() else ca.SX(m, 1)
        plain = ca.vertcat(self._origin[n:] + scale * u, moves)
        point = ca.vertcat(symbols["x"], last, u)
        between = ca.SX(quantities.numel(), last.numel())  # no quantity reads the last inputs
        slopes = ca.vertcat(
            ca.jacobian(plain, point), ca.horzcat(slopes[:, :n], between, slopes[:, n:])
        )
        count, further = self._sample.bounds.shape[1], np.arange(self._further)
        which, side = self._sides.T
        factors = np.append((2 * side - 1) / self._sample.rooms[side, which], 1 + 0 * further)
        bounds = [symbols["bounds"][int(i)] for i in side * count + which]
        which, bounds = (
            np.append(which, count + further),
            ca.vertcat(*bounds, ca.SX(len(further), 1)),
        )
        picks = ca.sparsify(ca.DM(np.eye(count + len(further))[which] * factors[:, None]))
        rows = picks @ ca.vertcat(plain, quantities) - factors * bounds
        prices = (picks.T @ symbols["weights"][: len(which), :])[2 * m :, :]
        bends = self._derived(lambda f, w: ca.diag(ca.hessian(ca.dot(prices, f[n + 1 :, :]), w)[0]))
        if bends.nnz():
            rows = ca.vertcat(rows, bends[:n], ca.SX(last.numel(), 1), bends[n:])
        reads = np.array(ca.DM(slopes.sparsity(), 1)) > 0
        kinds = np.where(reads[:, -m:].any(axis=1), MIXED, ON_STATES)
        kinds[(kinds == MIXED) & ~reads[:, :n].any(axis=1)] = ON_INPUTS
        kinds[: 2 * m] = BOX
        return self._sparse(rows, picks @ slopes), kinds[which]


def _convex(hessian: Any) -> Any:
    """Add to the diagonal what makes a matrix positive semidefinite, as Gill and Murray do."""
    ca, size = casadi(), hessian.shape[0]
    rest, added = ca.SX(hessian), ca.SX(size, 1)
    largest = ca.mmax(ca.vertcat(1e-20, *map(ca.fabs, hessian.nonzeros())))
    for j in range(size):
        column = rest[j + 1 :, j] if j + 1 < size else ca.SX(0, 1)
        pivot = ca.fmax(rest[j, j], 0)
        if column.nnz():
            pivot = ca.fmax(pivot, ca.mmax(column**2) / largest)
            rest[j + 1 :, j + 1 :] -= column @ column.T / ca.fmax(pivot, 1e-20)
        added[j] = pivot - rest[j, j]
    return hessian + ca.diag(added)
