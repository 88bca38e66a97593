"""A law on the design's own model: where it rests, and how it gets there.

It takes the very steps and cost that the optimal runs are solved on, so the two costs differ only
by the law's error. `simulation.py` has the loop of a whole controller on any plant.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._errors import SynthesisError, pole_text, warn
from .._model.reading.parameters import same
from .._numerics.arrays import increment, scattered
from .._numerics.differences import jacobian
from .._numerics.matrix_equations import Lyapunov
from .._numerics.modes import stability_margins
from .._numerics.runs import HOME, Runs, integrate, iterate
from .._numerics.sampling import quadratic_form
from .._numerics.steppers import Stepper
from .._problem.laws.feedback import Feedback, LinearFeedback, Opposed
from .._problem.laws.online import OnlineFeedback
from .._problem.motion import UNBOUNDED, Motion
from .._problem.regulator import OperatingPoint
from .._types import Array, Params

_LOST = 20  # a guarded run has failed once it costs this many times its prediction
_LOST_PLAN = 4  # the same for a law that plans, whose prediction knows of the limits
_BETWEEN = 8  # points in each step of a continuous run, at which a peak is sought
_CONFIRMED = 600  # points of the runs at which traces are compared with the user's functions
_WILD = 30  # none is taken this many domains out, where a run has failed anyway
_MANY_STATES = 16  # beyond this, stiff runs share one Jacobian, and it is found cheaply
# The tolerance of a run, how near the trim it ends, and the patience with stragglers.
_FINE, _ROUGH = (5e-6, HOME, np.inf), (2e-4, 8 * HOME, 4)
_NEAR_HOME = 30 * HOME
_GUARDED = 5e-5, 16  # the least tolerance and patience that a continuous guard needs


class ModelLoop:
    """`feedback` on the plant at `params`, studied near `near` or the law's own trim."""

    def __init__(self, feedback: Feedback, params: Params, near: Array | None = None) -> None:
        self.feedback, self.params = feedback, params
        law = feedback.point
        self.problem = problem = law.problem
        self.near = law.centre if near is None else near
        self.discrete = law.timebase.discrete
        self.is_linear = problem.linear and isinstance(feedback, (LinearFeedback, Opposed))
        self.is_linear &= feedback.is_linear
        plant = law if same(params, law.params) else type(law)(problem, params, law.x, law.u)
        self._motion = Motion(plant, law, self.near)
        # Of an online law's latest runs, at each sample: which were going, their states and
        # inputs, and its Newton steps.
        self._samples: list[tuple[Array, ...]] = []

    @property
    def newton_steps(self) -> Array:
        """Two rows: a run, and the steps of one of its samples."""
        found = [np.array([runs, steps]) for runs, _, _, steps in self._samples]
        return np.hstack(found or [np.array([[0], [1]])])

    def _update(self, z: Array) -> Array:
        """Return the update of scaled deviations from `near`."""
        return self._motion(z, self.feedback(self._motion.states(z)))[:-1]

    def _jacobian(self, z: Array) -> Array:
        problem, n = self.problem, len(z)
        scale = np.concatenate([problem.scale, np.ones(len(problem.integrated))])
        scale = np.append(scale, problem.memory.of(problem.units))
        scale = np.maximum(scale, 1e-3 * np.abs(self.near)) / problem.units
        if not (self.is_linear or self.feedback.plan_size) and n <= _MANY_STATES:
            return jacobian(self._update, z, scale).slopes
        steps = np.full(n, 0.5) if self.is_linear else 1e-6 * scale
        ahead, behind = (self._update(z[:, None] + sign * np.diag(steps)) for sign in (1, -1))
        return (ahead - behind) / (2 * steps)

    @cached_property
    def _rest(self) -> tuple[Array | None, Array]:
        """The loop's equilibrium, by Newton's method, and the Jacobian there, in scaled states."""
        z = np.zeros(len(self.near))
        with np.errstate(all="ignore"):
            beside = 1e-3 * scattered(len(z), 8)
            if self._motion.timebase.sampled:
                self._motion.calibrate(beside, self.feedback(self._motion.states(beside)))
            first = self._jacobian(z)
            for iteration in range(10):
                matrix = self._jacobian(z) if iteration else first
                residual = increment(self._update(z[:, None])[:, 0], z, self.discrete)
                if not residual.any():
                    return z, matrix
                try:
                    step = np.linalg.solve(
                        increment(matrix, np.eye(len(z)), self.discrete), residual
                    )
                except np.linalg.LinAlgError:
                    break
                z = z - step
                if np.abs(step).max() < 1e-7:
                    return z, matrix
        if not np.isfinite(first).all():
            where = self.problem.parameters.describe(self.params)
            raise SynthesisError(f"the loop has no finite slope beside its trim at {where}")
        return None, first

    @cached_property
    def _margins(self) -> tuple[Array, Array, Array]:
        poles, growth, doubt = stability_margins(self._rest[1], self.discrete)
        if self.is_linear:
            return poles, growth, doubt
        with np.errstate(all="ignore"):  # differences carry the rounding of the update's terms
            terms = self._update(scattered(len(poles), 6) / 4)
        size = np.median(np.abs(terms).max(axis=0, initial=0, where=np.isfinite(terms)))
        return poles, growth, doubt + 1e-12 * size

    @property
    def poles(self) -> Array:
        return self._margins[0]

    @cached_property
    def unstable_pole(self) -> complex | None:
        """A pole that rules out settling. On the boundary, nonlinear terms may still manage it."""
        poles, growth, doubt = self._margins
        bad = growth >= -doubt if self.is_linear else growth > doubt
        return poles[np.where(bad, growth, -np.inf).argmax()] if bad.any() else None

    def instability(self) -> str:
        """Describe a pole that is not stable, unless the law counts on nonlinear terms for it."""
        poles, growth, doubt = self._margins
        unstable = (growth > doubt).any()
        worst = (growth - doubt if unstable else growth + doubt).argmax()
        straight = self.feedback.is_linear or isinstance(self.feedback, LinearFeedback)
        marginal = growth[worst] >= -doubt[worst] and (poles[worst].imag or straight)
        if not (unstable or marginal):
            return ""
        state = "locally unstable" if unstable else "locally unstable or undamped"
        where = self.problem.parameters.describe(self.params)
        return f"{state} at {where}, with a pole at {pole_text(poles[worst])}"

    def warn_if_unstable(self, what: str) -> bool:
        """Return whether there was cause to warn."""
        if fault := self.instability():
            warn(
                f"{what} is {fault}; for a change this large use homotopy(), "
                "recalculate() or schedule()"
            )
        return bool(fault)

    def _centre(self, actual: OperatingPoint) -> Array:
        rest = self._rest[0]
        return actual.centre if rest is None else self.near + self.problem.units * rest

    def offset(self, actual: OperatingPoint) -> Array:
        """Return where the plant's states rest relative to the trim; NaN if nowhere near."""
        offset = actual.deviation(self._centre(actual))[: len(actual.x)]
        return np.nan * offset if self._rest[0] is None else offset

    def motion(self, actual: OperatingPoint, starts: Array) -> Motion:
        """Return the plant and cost about the rest state, fit to be run from `starts`."""
        motion = Motion(actual, self.feedback.point, self._centre(actual))
        if motion.timebase.sampled:
            motion.calibrate(starts, self.feedback(motion.states(starts)))
        return motion

    def run(self, actual: OperatingPoint, starts: Array, rough: bool = False) -> Runs:
        """Run from `starts`. Only coming to rest at the trim of `actual` counts as settling.

        `rough` runs only guide other work: they end sooner, and give up on stragglers.
        """
        tolerance, home, patience = _ROUGH if rough else _FINE
        if rough and self.feedback.plan_size:  # a plan knows what the rest will cost
            home, patience = _NEAR_HOME, np.inf
        if self.feedback.horizon and not self.discrete:  # a run that rides a limit takes many steps
            tolerance, patience = min(tolerance, _GUARDED[0]), max(patience, _GUARDED[1])
        problem = self.problem
        offset = np.abs(self.offset(actual) / problem.units[: len(actual.x)]).max()
        if not offset < HOME or self.unstable_pole is not None:
            return Runs.without_history(starts, np.full(starts.shape[1], np.inf), False)
        motion = self.motion(actual, starts)
        flow = motion.quickly if self.feedback.laborious else motion

        def update(z: Array) -> Array:
            return flow(z, self.feedback(motion.states(z)))

        plans = np.zeros((self.feedback.plan_size, starts.shape[1]))
        self._samples = []

        def sample(z: Array, runs: Array) -> Array:
            """An online law goes on from its last plan, as in a controller."""
            if not isinstance(law := self.feedback, OnlineFeedback):
                return update(z)
            x = motion.states(z)
            found = law.planned(law.trim.states + law.point.deviation(x), plans[:, runs])
            u, plans[:, runs] = (
                law.point.held[:, None] + problem.picks @ found.inputs,
                found.carried,
            )
            self._samples.append((runs, x, u, found.steps))
            return flow(z, u)

        ceiling: Array | float = np.inf
        if self.feedback.horizon or plans.size:  # either keeps a lost run from ever escaping
            predicted = self.feedback.value(problem.wrap(problem.units[:, None] * starts))
            ceiling = (_LOST_PLAN if plans.size else _LOST) * (predicted + np.median(predicted))
        if self.discrete:
            period = actual.timebase.period
            runs = iterate(
                sample, starts, self.poles, period, ceiling, home, problem.fold, patience
            )
        else:
            shared = Stepper(self._rest[1], self.poles) if len(starts) > _MANY_STATES else None
            runs = integrate(
                update, starts, self.poles, tolerance, ceiling, home, problem.fold, shared, patience
            )
        rest = self.feedback.value(problem.wrap(problem.units[:, None] * runs.ends))
        cost = runs.cost + rest  # a NaN becomes infinite
        return replace(runs, cost=np.where(np.abs(cost) < UNBOUNDED**0.5, cost, np.inf))

    def extremes(self, actual: OperatingPoint, runs: Runs) -> Array:
        """Return the least and the greatest of each limited quantity on each run, (2, q, k)."""
        problem, by_inputs = self.problem, bool(self.problem.constraints.on_inputs.any())
        if not problem.constraints.names:
            return np.zeros((2, 0, len(runs.cost)))
        if by_inputs and self._samples:
            owners, x, inputs, _ = (np.concatenate(p, -1) for p in zip(*self._samples, strict=True))
            least, most = np.tile(actual.resting[:, None], (2, 1, len(runs.cost)))
            with np.errstate(all="ignore"):
                values = problem.watched(actual.params, x, inputs).T
            np.fmin.at(least.T, owners, values)
            np.fmax.at(most.T, owners, values)
            return np.array([least, most])
        z, firsts = runs.between(_BETWEEN // 4 if by_inputs else _BETWEEN)  # a law takes time
        x = actual.states_at(z)
        with np.errstate(all="ignore"):
            inputs = self.feedback(x) if by_inputs else np.repeat(actual.u[:, None], len(z.T), 1)
            values = problem.watched(actual.params, x, inputs)
        return np.array([side.reduceat(values, firsts, axis=1) for side in (np.fmin, np.fmax)])

    def overshoots(self, actual: OperatingPoint, runs: Runs) -> Array:
        """Return by what share of its room each run passes each limit, (q, k); negative inside."""
        return actual.usage(self.extremes(actual, runs)).max(axis=0) - 1

    def confirm(self, actual: OperatingPoint, runs: Runs) -> bool:
        """Return whether, along these runs, the user's functions are what their traces say."""
        problem = self.problem
        z = np.hstack([runs.starts, runs.visited(np.ones_like(runs.settled), _CONFIRMED)])
        x = actual.states_at(z[:, np.abs(z).max(axis=0) < _WILD])
        with np.errstate(all="ignore"):
            u = self.feedback(x)
            agreed = problem.confirm(actual, x, u)
            return agreed and (not self.feedback.laborious or problem.confirm_slopes(actual, x, u))

    def outcome(self, actual: OperatingPoint, starts: Array, rough: bool = False) -> Runs:
        """As `run`, but without the histories where a linear loop needs none."""
        problem = self.problem
        exact = self.is_linear and problem.quadratic_cost and not problem.constraints.names
        exact = exact and self.unstable_pole is None
        if not (
            exact and np.abs(self.offset(actual) / problem.units[: len(actual.x)]).max() < HOME
        ):
            return self.run(actual, starts, rough)
        identity, local = np.eye(len(starts)), actual.local
        closing = np.vstack([identity, self.feedback.deviation(identity)])
        if isinstance(self.feedback, Opposed):
            closing = np.vstack([closing, self.feedback.worst_disturbance(identity)])
            local = actual.saddle
        P = Lyapunov(local.Z @ closing, self.discrete)(closing.T @ local.W @ closing)
        cost = quadratic_form(P, problem.units[:, None] * starts)
        return Runs.without_history(starts, np.nan_to_num(cost, nan=np.inf), True)
