"""A task on some nodes as a nonlinear program, solved by IPOPT through CasADi."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._errors import Infeasible, SynthesisError, listed
from ..._model.kernels import LOCK, casadi
from ..._numerics.arrays import unbounded
from ..._types import Array
from .task import Nodes, Optimum, Task

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
}
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-9,
    "acceptable_tol": 1e-7,
    "bound_relax_factor": 1e-10,
}
_IPOPT |= {"acceptable_constr_viol_tol": 1e-7, "option_file_name": "", "mumps_pivot_order": 0}
_WARM = {
    "mu_init": 1e-5,
    "bound_push": 1e-5,
    "bound_frac": 1e-5,
    "bound_mult_init_method": "mu-based",
}


_FIRST_COST = 1e2  # what a guess costs, in the solver's unit
_STIFFEST = 1e4  # curvature of the scaled cost in one variable; beyond, its slope is all rounding
_WIDENING = 1e-9  # of an equality, where there are more of those than unknowns


def solve(
    task: Task, nodes: Nodes, guess: Array, scale: Array, cost: float | None = None, most: int = 500
) -> Optimum:
    """Return a stationary point near `guess`, (n + m, nodes). With a `cost`, that is a good one."""
    if (most := min(most, task.budget.allows(nodes.count))) < 1:
        raise SynthesisError("the solver has used all the work that it is allowed")
    options = _IPOPT | {"max_iter": most} | ({} if cost is None else _WARM)
    with LOCK, np.errstate(all="ignore"):
        program, ca = _Program(task, nodes, guess, scale, cost), casadi()
        functions = program.functions()
        x = ca.MX.sym("x", len(program.guess))
        problem = {"x": x, "f": functions["f"](x), "g": functions["g"](x)}
        derivatives = {name: functions[name] for name in ("grad_f", "jac_g", "hess_lag")}
        solver = ca.nlpsol("task", "ipopt", problem, _OPTIONS | derivatives | {"ipopt": options})
        (lbx, ubx), (lbg, ubg) = program.box / program.shrinks, program.bounds
        found = solver(x0=program.guess / program.shrinks, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        found = {name: value.full().ravel() for name, value in found.items()}
        found["x"] *= program.shrinks
        found["lam_x"] /= program.shrinks
    if program.interruption:
        raise program.interruption
    status = solver.stats()["return_status"]
    if status == "NonIpopt_Exception_Thrown":  # only a signal gets past our callbacks' `try`
        raise KeyboardInterrupt
    task.budget.spend(solver.stats()["iter_count"], nodes.count)
    if not solver.stats()["success"]:
        raise program.failure(status, found)
    return program.optimum(found)


def _size_or_one(size: Array) -> Array:
    return np.where(np.isfinite(size) & (size > 0), size, 1)


class _Program:
    """The variables are each node's scaled states and inputs in turn, and then the start.

    The constraints are the dynamics at each node, the path at each node, and the end. Each is
    in units of its own size, as is the cost, so the solver never sees the user's units. It gets
    the variables over their `shrinks`.
    """

    def __init__(
        self, task: Task, nodes: Nodes, guess: Array, scale: Array, cost: float | None
    ) -> None:
        self.task, self.nodes, self.scale = task, nodes, scale
        self.n, self.q, self.size = n, _, _ = len(task.start), task.path.shape[1], len(scale)
        self._given, self._steps = task.given(nodes.inner_times), task.steps(scale)
        self._latest: tuple[bytes, list[Array]] = b"", []
        self.interruption: BaseException | None = None
        self.guess = np.append(guess.T / scale, task.start / scale[:n])
        box = np.hstack([unbounded(n), task.box]) / scale
        start = np.array([task.start] * 2) if task.start_range is None else task.start_range
        self.box = np.hstack([np.tile(box, nodes.count), start / scale[:n]])

        along, end = (np.abs(slopes).sum(axis=2) for slopes in self._slopes(self.guess))
        self.unit = abs(cost or 1)
        if cost is None:
            change = along[:, n] @ nodes.weights + end[0, 0]
            size = np.abs(self._at(self.guess)[0][n]) @ nodes.weights
            size += abs(self._at(self.guess)[1][0, 0])
            self.unit = float(_size_or_one(size + change)) / _FIRST_COST
        units = np.tile(_size_or_one(along[:, n + 1 :].max(axis=0)), nodes.count)
        self._rows = np.concatenate([np.ones(nodes.count * n), units, _size_or_one(end[0, 1:])])

        path = np.repeat(task.path[:, None], nodes.count, axis=1)
        if not nodes.discrete:  # the last node is the one before it again
            path[:, -1] = [[-np.inf], [np.inf]]
        limits = np.hstack([path.reshape(2, -1), task.ends]) / self._rows[nodes.count * n :]
        unknowns = np.count_nonzero(np.less(*self.box)) - nodes.count * n
        if np.count_nonzero(equal := np.equal(*limits)) > unknowns:
            limits[:, equal] += [[-_WIDENING], [_WIDENING]]
        self.bounds = np.hstack([np.zeros((2, nodes.count * n)), limits])

        # A heavy weight magnifies the rounding of its variable past the solver's tolerance.
        bends = self._hessian(self.guess, np.ones(1), 0 * self._rows).diagonal(axis1=1, axis2=2)
        bends = np.append(np.abs(bends), np.zeros(n))
        self.shrinks = np.where(np.isfinite(bends), bends / _STIFFEST, 1).clip(1) ** -0.5

    def _by_node(self, x: Array) -> Array:
        return x[: -self.n].reshape(-1, self.size)

    def _arguments(self, x: Array) -> list[tuple[Any, list[Array]]]:
        both = [(self._by_node(x) * self.scale).T, self.task.theta[:, None], self._given]
        return [(self.task.stage, both), (self.task.final, [part[:, -1:] for part in both])]

    def _at(self, x: Array) -> list[Array]:
        """Return the values along the path and their slopes, then the same at the end."""
        if self._latest[0] != x.tobytes():
            values = [model.quickly(self.task.params, *rest) for model, rest in self._arguments(x)]
            self._latest = x.tobytes(), values
        return self._latest[1]

    def _slopes(self, x: Array) -> list[Array]:
        if len(known := self._at(x)) == 2:
            for model, rest in self._arguments(x):
                slopes = model.jacobian(self.task.params, self._steps, *rest)[1]
                known.append(slopes * self.scale)
        return known[2:]

    def _objective(self, x: Array) -> Array:
        along, end = self._at(x)[:2]
        running = along[self.n] + (self.task.damping[1] * self._off_centre(x) ** 2).sum(axis=1)
        return (running @ self.nodes.weights + end[0]) / self.unit

    def _off_centre(self, x: Array) -> Array:
        return (self._by_node(x) * self.scale)[:, self.n :] - self.task.damping[0]

    def _constraints(self, x: Array) -> Array:
        (along, end), n = self._at(x)[:2], self.n
        (states, updates, first), scale = self.nodes.equations, self.scale[:n]
        known = updates @ along[:n].T / scale + np.outer(first, x[-n:])
        defects = states @ self._by_node(x)[:, :n] - known
        return np.concatenate([defects.ravel(), along[n + 1 :].T.ravel(), end[1:, 0]]) / self._rows

    def _gradient(self, x: Array) -> Array:
        along, end = self._slopes(x)
        gradient = along[:, self.n].copy()
        gradient[:, self.n :] += (
            2 * self.task.damping[1] * self._off_centre(x) * self.scale[self.n :]
        )
        gradient *= self.nodes.weights[:, None]
        gradient[-1] += end[0, 0]
        return np.append(gradient, np.zeros(self.n)) / self.unit

    def _jacobian_places(self) -> list[tuple[Array, Array]]:
        n, q, count, ends = self.n, self.q, self.nodes.count, self.task.ends.shape[1]
        states, updates = (matrix.tocoo() for matrix in self.nodes.equations[:2])
        first = self.nodes.equations[2]
        opening = np.flatnonzero(first)
        self._couplings = (
            np.repeat(np.append(-first[opening], states.data), n),
            updates.col,
            -updates.data[:, None, None] / self.scale[:n, None],
        )

        def blocks(first: Array, rows: int, nodes: Array) -> tuple[Array, Array]:
            places = (
                first[:, None, None] + np.arange(rows)[:, None],
                nodes[:, None, None] * self.size + np.arange(self.size),
            )
            return tuple(part.ravel() for part in np.broadcast_arrays(*places))  # type: ignore[return-value]

        own, each = np.arange(n), np.arange(count)
        return [
            ((opening[:, None] * n + own).ravel(), np.tile(count * self.size + own, len(opening))),
            (
                (states.row[:, None] * n + own).ravel(),
                (states.col[:, None] * self.size + own).ravel(),
            ),
            blocks(updates.row * n, n, updates.col),
            blocks(count * n + each * q, q, each),
            blocks(np.array([count * (n + q)]), ends, each[-1:]),
        ]

    def _jacobian(self, x: Array) -> Array:
        (along, end), (constant, nodes, factors) = self._slopes(x), self._couplings
        parts = constant, along[nodes, : self.n] * factors, along[:, self.n + 1 :], end[:, 1:]
        return np.concatenate([part.ravel() for part in parts])

    def _multipliers(self, multipliers: Array) -> tuple[Array, Array, Array]:
        """Return those of the dynamics, of the path and of the end."""
        count = self.nodes.count
        costates, path, ends = np.split(multipliers, [count * self.n, count * (self.n + self.q)])
        costates = costates.reshape(count, -1) / self.scale[: self.n]
        return costates.T, path.reshape(count, self.q).T, ends

    def _hessian(self, x: Array, factor: Array, multipliers: Array) -> Array:
        (costates, path, ends), factor = (
            self._multipliers(multipliers / self._rows),
            factor / self.unit,
        )
        along = np.vstack([-costates @ self.nodes.equations[1], factor * self.nodes.weights, path])
        pairs = zip(self._arguments(x), (along, np.append(factor, ends)[:, None]), strict=True)
        hessians, last = (
            m.hessian(self.task.params, self._steps, w, *rest) for (m, rest), w in pairs
        )
        hessians[-1] += last[0]
        inputs = np.arange(self.n, self.size)
        hessians[:, inputs, inputs] += 2 * np.outer(along[self.n], self.task.damping[1])
        return hessians * np.outer(self.scale, self.scale)

    def functions(self) -> dict[str, Any]:
        ca, count = casadi(), self.nodes.count
        rows, columns = map(np.concatenate, zip(*self._jacobian_places(), strict=True))
        height, width = self.bounds.shape[1], len(self.guess)
        places, owners = np.unique(columns.astype(np.int64) * height + rows, return_inverse=True)
        starts = np.searchsorted(places // height, np.arange(width + 1))
        jacobian = ca.Sparsity(height, width, starts.tolist(), (places % height).tolist())
        hessian = ca.diagcat(*[ca.Sparsity.upper(self.size)] * count, ca.Sparsity(self.n, self.n))
        one, none, x, g = (ca.Sparsity.dense(size, 1) for size in (1, 0, width, height))

        factors, by_node = self.shrinks[columns] / self._rows[rows], self._by_node(self.shrinks)

        def cost_with_slopes(x: Array, _: Array) -> list[Array]:
            return [self._objective(x), self._gradient(x) * self.shrinks]

        def constraints_with_slopes(x: Array, _: Array) -> list[Array]:
            return [self._constraints(x), np.bincount(owners, self._jacobian(x) * factors)]

        def curvature(x: Array, _: Array, factor: Array, multipliers: Array) -> list[Array]:
            blocks = self._hessian(x, factor, multipliers) * by_node[:, None] * by_node[..., None]
            return [blocks[:, np.tri(self.size, dtype=bool)].ravel()]

        signatures: dict[str, tuple[list[Any], list[Any], Callable[..., list[Array]]]] = {
            "f": ([x], [one], lambda x: [self._objective(x)]),
            "g": ([x], [g], lambda x: [self._constraints(x)]),
            "grad_f": ([x, none], [one, x], cost_with_slopes),
            "jac_g": ([x, none], [g, jacobian], constraints_with_slopes),
            "hess_lag": ([x, none, one, g], [hessian], curvature),
        }
        return {name: _callback(self, name, *signature) for name, signature in signatures.items()}

    def optimum(self, found: dict[str, Array]) -> Optimum:
        x, n = found["x"], self.n
        w = (self._by_node(x) * self.scale).T
        w[n:] = w[n:].clip(*self.task.box[:, :, None])
        along, end = self._at(x)[:2]
        cost = float(along[n, :-1] @ self.nodes.weights[:-1] + end[0, 0])
        bounds = (self.unit * self._by_node(found["lam_x"]) / self.scale).T[n:]
        multipliers, task = self._multipliers(self.unit * found["lam_g"] / self._rows), self.task
        if task.start_range is not None:
            task = task._replace(start=(x[-n:] * self.scale[:n]).clip(*task.start_range))
        return Optimum(task, self.nodes, w, cost, *multipliers, bounds, self.scale, self.unit)

    def failure(self, status: str, found: dict[str, Array]) -> SynthesisError:
        """Name the constraints that are broken where the solver stopped, or that hold it there."""
        cause, last = status.replace("_", " ").lower(), self.optimum(found)
        excess = np.maximum(self.bounds[0] - found["g"], found["g"] - self.bounds[1])
        _, path, ends = self._multipliers(excess)
        broken = np.concatenate([path.max(axis=1), ends, 0 * self.task.box[0]]) > 1e-6
        pulls = (
            np.abs(last.path_multipliers).sum(axis=1),
            np.abs(last.end_multipliers),
            np.abs(last.input_multipliers).sum(axis=1),
        )
        pressed = np.concatenate(pulls) > 1e-4 * np.concatenate(pulls).max(initial=0)
        names = np.array(self.task.names)
        culprits = list(dict.fromkeys([*names[broken].tolist(), *names[pressed].tolist()]))
        if "infeasible" in cause:
            return Infeasible(
                f"the problem is infeasible: no trajectory near the guess meets {listed(culprits)} "
                "with the dynamics. Relax them, allow more time, or give a better initial_guess"
            )
        broke = f", with {listed(names[broken].tolist())} still broken" if broken.any() else ""
        return SynthesisError(
            f"the solver stalled ({cause}){broke}; the problem may be infeasible, unbounded or not "
            "smooth. Give a better initial_guess, or put a cost or limits on every input"
        )


def _callback(
    program: _Program,
    name: str,
    inputs: Sequence[Any],
    outputs: Sequence[Any],
    function: Callable[..., Any],
) -> Any:
    class Callback(casadi().Callback):  # type: ignore[misc]
        def get_n_in(self) -> int:
            return len(inputs)

        def get_n_out(self) -> int:
            return len(outputs)

        def get_sparsity_in(self, i: int) -> Any:
            return inputs[i]

        def get_sparsity_out(self, i: int) -> Any:
            return outputs[i]

        def has_eval_buffer(self) -> bool:
            return True

        def eval_buffer(self, arguments: Any, results: Any) -> int:
            values: list[Any] = [np.nan] * len(outputs)
            try:
                if not program.interruption:
                    x, *rest = (np.frombuffer(part or b"") for part in arguments)
                    values = function(x * program.shrinks, *rest)
            except BaseException as error:  # CasADi would print it, and go on
                program.interruption = error
            for result, value in zip(results, values, strict=True):
                if result:
                    np.frombuffer(result)[:] = value
            return 0

    callback = Callback()
    callback.construct(name, {})
    return callback
