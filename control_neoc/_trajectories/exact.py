"""Optimal runs with an input at every sample and hard limits, each at parameters of its own.

They are solved by fatrop, through CasADi, in scaled deviations z and scaled inputs v. A limit on
the state may be passed at a high price, so that a start which cannot keep it still has an answer.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._model.kernels import LOCK
from .._model.slopes import casadi, differentiable
from .._model.table import Table
from .._numerics.arrays import unbounded
from .._numerics.riccati import Riccati
from .._numerics.threads import allowed_threads
from .._problem.motion import Motion
from .._problem.operating_point import OperatingPoint
from .._types import Array

_PRICE = 1e3  # the cost of passing a limit by all of its room for a sample, over the run's own cost
_SINGLE = 40  # the first samples of a long horizon, which have an input each
_GROWTH = 1.12  # each later input is held this many times as long as the one before
MOST_SINGLE = 120  # a horizon of up to this many samples has an input at each
_INTEGRATION_ERROR = 5e-4
_BATCH = 32  # runs that the solver takes at a time
_OPEN = 1e6  # stands for an infinite bound
_GIVEN = ("x0", "p", "lbx", "ubx", "lbg", "ubg")
_FATROP = {"print_level": 0, "tol": 1e-6, "max_iter": 80, "mu_init": 0.1}


class Site(NamedTuple):
    """An operating point, with the LQR solution whose cost to go ends each run."""

    point: OperatingPoint
    riccati: Riccati


class ExactRuns(NamedTuple):
    """The last axis is the run."""

    sites: Array  # the index of each run's
    states: Array  # (N + 1, n, k)
    inputs: Array  # (N, m, k)
    costs: Array  # (N + 1, k): of each step, then the cost to go; NaN if the solver failed
    overshoot: Array  # (k,): by what share of its room each passes a limit; negative inside

    def take(self, runs: Array) -> "ExactRuns":
        return ExactRuns(*(part[..., runs] for part in self))


def stage_table(point: OperatingPoint, names: Sequence[str]) -> Table | None:
    """Return the trace of one step, if it has one in which the parameters `names` are symbols."""
    motion, step = _motion(point), point.problem.step
    if not (step and point.timebase.discrete) or any(m.differenced for m in point.problem.models):
        return None
    found = step.trace(
        point.params, motion.arguments(motion.setting[: len(point.centre)], point.u[:, None], 0)
    )
    return found.table if found and set(names) <= set(found.names) else None


def _motion(point: OperatingPoint) -> Motion:
    return Motion(point, point, point.centre, balanced=True)


def holds(point: OperatingPoint, samples: int) -> Array:
    """Return for how many samples each input of a horizon is held."""
    if samples <= MOST_SINGLE or point.timebase.stepping_plant or point.problem.memory.size:
        return np.ones(samples, int)
    # Without feedback inside a hold, an unstable mode must not grow much in one.
    growth = max(point.plant_poles.real.max() * point.timebase.period, 1e-9)
    lengths = [1] * _SINGLE
    while sum(lengths) < samples:
        lengths.append(max(int(min(_GROWTH ** (len(lengths) - _SINGLE + 1), 1 / growth)), 1))
    return np.array(lengths)


def _multiplied_out(stage: Callable[[Any], Any], size: int) -> Callable[[Any], Any]:
    """Return a stage as matrices, which all samples share, if it is linear with a quadratic cost.

    Its derivatives then cost a tenth of those through the integrator's steps.
    """
    ca = casadi()
    w = ca.SX.sym("w", size)
    rows = stage(w)
    slopes, hessian = ca.jacobian(rows, w), ca.hessian(rows[0], w)[0]
    if ca.depends_on(ca.vertcat(ca.vec(slopes[1:, :]), ca.vec(hessian)), w) or not rows.is_smooth():
        return stage
    rows, slopes = ca.cse(ca.substitute([rows, slopes], [w], [ca.SX.zeros(size)]))
    first = np.eye(rows.numel(), 1)
    return lambda w: rows + slopes @ w + first * (ca.bilin(hessian, w) / 2)


class ExactSolver:
    """One program serves every site and start. `starts` are typical ones."""

    def __init__(
        self, nominal: OperatingPoint, table: Table, lengths: Array, starts: Array
    ) -> None:
        self.lengths, self._problem, problem = lengths, nominal.problem, nominal.problem
        self._bounded = np.isfinite(nominal.limits.quantities)
        self._rated = nominal.steps is not None
        assert problem.step
        trace = problem.step.trace(
            nominal.params, _motion(nominal).arguments(starts, nominal.u[:, None], 0)
        )
        assert trace
        self._column = trace.column
        inputs = problem.nudged_inputs(nominal.u, starts.shape[1], 0.3)
        period, motion = nominal.timebase.period, _motion(nominal)
        self._substeps = {}
        for length in set(lengths.tolist()):
            h, tolerance = period * length, _INTEGRATION_ERROR * length**2
            self._substeps[length] = motion.substeps_needed(starts, inputs, h, tolerance)
        if nominal.timebase.sampled:
            for length in self._substeps:
                fastest = np.abs(nominal.plant_poles).max() * period * length
                self._substeps[length] = max(self._substeps[length], math.ceil(fastest / 1.5))
        with LOCK:
            self._build(table, nominal)

    def _setting(self, site: Site) -> list[Array]:
        """Return what the program must know of a site."""
        point, problem, motion = site.point, self._problem, _motion(site.point)
        _, _, held, setting = motion.arguments(
            point.centre, point.u[:, None], point.timebase.period
        )
        nearness = np.where(self._bounded, point.nearness[:, :, 0], 0)
        S = site.riccati.S * np.outer(problem.units, problem.units)
        trim = point.u[problem.controlled]
        parts = held, setting, self._column(point.params), trim, point.resting, nearness, S
        return [np.ravel(part) for part in parts]

    def _build(self, table: Table, nominal: OperatingPoint) -> None:
        ca, problem = casadi(), self._problem
        n, m, q = len(problem.states), len(problem.controls), len(problem.constraints.names)
        arguments = ca.SX.sym("a", table.width)
        step = ca.Function("step", [arguments], [differentiable(table, arguments)], {"cse": True})
        sizes = [len(problem.plant.inputs) + 1, n + len(nominal.x) + len(nominal.u) + 1]
        sizes += [len(self._column(nominal.params)), m, q, 2 * q, n * n, n, 1]
        given = [ca.SX.sym(f"p{i}", size) for i, size in enumerate(sizes)]
        held, setting, params, trim, resting, nearness, S, start, unit = given
        by_input, memory = problem.constraints.on_inputs, problem.memory
        soft = problem.constraints.on_states
        self._slacks = int(soft.any())
        z, variables, rows, kinds = ca.SX.sym("z", n), list[Any](), list[Any](), list[str]()
        costs, usages, penalty = [], [ca.SX(-1)], 0

        def constrain(expression: Any, kind: str) -> None:
            rows.append(expression)
            kinds.extend([kind] * expression.numel())

        def stage(length: int, w: Any) -> Any:
            """Return the end of a hold, its cost, and the quantities that are limited in it."""
            substeps, end, cost = self._substeps[length], w[:n], 0
            others = ca.vertcat(held[:-1], held[-1] * length / substeps, setting, params)
            for part in range(substeps):
                found = step(ca.vertcat(end, trim + problem.input_scale * w[n:], others))
                end, cost = found[:n], cost + found[2 * n]
                if part == 0:
                    first = found[2 * n + 1 :]
            limited = [first[j] if by_input[j] else found[2 * n + 1 + 2 * q + j] for j in range(q)]
            return ca.vertcat(cost, end, *limited)

        stages = {
            length: _multiplied_out(partial(stage, length), n + m) for length in self._substeps
        }
        for k, length in enumerate(self.lengths.tolist()):
            v, slack, following = ca.SX.sym("v", m), ca.SX.sym("s", self._slacks), ca.SX.sym("z", n)
            variables += [z, v, slack]
            rows_of_stage = stages[length](ca.vertcat(z, v))
            cost, end, limited = ca.vertsplit(rows_of_stage, [0, 1, 1 + n, 1 + n + q])
            if memory.size:  # the remembered inputs have the units of v
                end = ca.vertcat(
                    end[: n - memory.size], ca.vertcat(v, z[n - memory.size :])[: memory.size]
                )
            constrain(following - end, "equal")
            if k == 0:
                constrain(z - start, "equal")
            for side, j in np.argwhere(self._bounded).tolist():
                excess = (limited[j] - resting[j]) * nearness[side * q + j] - 1
                constrain(excess - slack if soft[j] else excess, "limit")
                usages.append(excess)
            if self._rated:
                constrain(v - z[n - memory.size :][:m], "rate")
            costs.append(cost)
            z, penalty = following, penalty + _PRICE * length * ca.sum1(slack)
        angles = [z[i] for i in range(n)]
        for i in problem.angles:
            angles[i] = ca.remainder(z[i], math.tau / problem.units[i])
        costs.append(ca.bilin(ca.reshape(S, n, n), ca.vertcat(*angles)))
        w, p, self._kinds = ca.vertcat(*variables, z), ca.vertcat(*given), np.array(kinds)
        program = {"x": w, "p": p, "f": sum(costs) / unit + penalty, "g": ca.vertcat(*rows)}
        options = {
            "structure_detection": "auto",
            "equality": (self._kinds == "equal").tolist(),
            "fatrop": _FATROP,
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "oracle_options": {"cse": True},
        }
        solver = ca.nlpsol("runs", "fatrop", program, options)
        symbols = {name: ca.MX.sym(name, solver.size1_in(name)) for name in _GIVEN}
        found = solver(**symbols)
        solver = ca.Function("run", list(symbols.values()), [found["x"], found["g"]])
        self._solver = solver.map(_BATCH, "thread", allowed_threads())
        self._outcome = ca.Function(
            "outcome", [w, p], [ca.vertcat(*costs), ca.mmax(ca.vertcat(*usages))]
        )

    def _bounds(self, point: OperatingPoint) -> list[Array]:
        """Return the low and high bounds of the variables, and those of the constraints."""
        problem, n, count = self._problem, len(point.centre), len(self.lengths)
        free = unbounded(n)
        slack = np.tile([[0], [np.inf]], self._slacks)
        stage = np.hstack([free, point.authority / problem.input_scale, slack])
        rows = np.zeros((2, len(self._kinds)))
        rows[0, self._kinds == "limit"] = -np.inf
        if point.steps is not None:
            rows[:, self._kinds == "rate"] = np.tile(point.steps / problem.input_scale, count).clip(
                -_OPEN, _OPEN
            )
        return [*np.hstack([np.tile(stage, count), free]), *rows]

    def _guess(self, site: Site, z: Array) -> Array:
        """Return the run of LQR on the linearisation, which ignores limits but always arrives."""
        problem, local, K = self._problem, site.point.local, site.riccati.K
        loop = (local.A - local.B @ K) * problem.units / problem.units[:, None]
        gain, rows = -K * problem.units / problem.input_scale[:, None], []
        low, high = (site.point.authority / problem.input_scale)[:, :, None]
        for length in self.lengths.tolist():
            inputs = (gain @ z).clip(0.9 * low, 0.9 * high)
            rows += [z, inputs, np.full((self._slacks, len(z.T)), 1e-3)]
            z = np.linalg.matrix_power(loop, length) @ z
        return np.vstack([*rows, z])

    def __call__(self, sites: Sequence[Site], owners: Array, starts: Array) -> ExactRuns:
        """Solve from the columns of `starts`, each at the site that `owners` gives."""
        (n, count), m, columns = starts.shape, len(self._problem.controls), list[Array]()
        for j in np.unique(owners):
            site, z = sites[j], starts[:, owners == j]
            setting = self._setting(site)
            unit = (
                np.einsum("ik,ik->k", z, setting[-1].reshape(n, n) @ z) + 1e-9 * setting[-1].max()
            )
            fixed = [np.concatenate(setting), *self._bounds(site.point)]
            fixed = [np.repeat(part[:, None], len(unit), axis=1) for part in fixed]
            parts = [self._guess(site, z), np.vstack([fixed[0], z, unit]), *fixed[1:]]
            columns.append(np.vstack(parts))
        given = np.empty((len(columns[0]), count))
        given[:, np.argsort(owners, kind="stable")] = np.hstack(columns)
        cuts, solutions, sound = np.cumsum([len(part) for part in parts])[:-1], [], []
        for first in range(0, count, _BATCH):
            batch = np.split(given[:, np.arange(first, first + _BATCH) % count], cuts)
            with LOCK:
                w, g = (part.full() for part in self._solver(*batch))
            solutions.append(w)
            sound.append(((batch[4] - 1e-5 <= g) & (g <= batch[5] + 1e-5)).all(axis=0))
        w = np.hstack(solutions)[:, :count]
        with LOCK:
            costs, overshoot = (part.full() for part in self._outcome(w, np.split(given, cuts)[1]))
        costs[:, ~np.concatenate(sound)[:count]] = np.nan
        stages = w[:-n].reshape(len(self.lengths), -1, count)
        states = np.concatenate([stages[:, :n], w[None, -n:]])
        return ExactRuns(owners, states, stages[:, n : n + m], costs, overshoot[0])
