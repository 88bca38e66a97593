"""How far a problem's guard can look ahead, and the guard itself at any condition."""

from functools import partial

import numpy as np

from .._model.model import Model
from .._runtime.foresight import Foresight, look_ahead, runge_kutta
from .._runtime.guard import Guard
from .._types import Array, Params
from .condition import Condition
from .regulator import Regulator

_SAMPLES = (1, 1, 1, 1, 2, 2, 4, 4, 8, 8, 16, 16)  # in each step, for a sampled plant
_SPANS = (1, 1, 2, 4, 8, 16)  # of the shortest look ahead, for a continuous one
_MOST_STEPS = 24  # of a discrete plant
_FEW = 16  # states, for which the overhead of each step outweighs its arithmetic
_MOST_POINTS = 4  # that a continuous law watches; nearer ones would only make its loop stiff
_REACH = 1.2  # of a step times the plant's fastest pole
_PROPORTIONAL = 0.4  # of its effect after two steps, an input has after one if it acts directly


def _rates(problem: Regulator, params: Params, held: Array, x: Array, controls: Array) -> Array:
    return problem.rates(params, x, held + problem.picks @ controls)


def _measure(problem: Regulator, params: Params, held: Array, x: Array, controls: Array) -> Array:
    return problem.constraints.quantities(params, x, held + problem.picks @ controls)


def _step(problem: Regulator, x: Array, controls: Array, held: Array, params: Params) -> Array:
    """`held` has the other inputs, and then the length of the step."""
    rates = partial(_rates, problem, params, held[:-1])
    return (
        rates(x, controls) if problem.plant.discrete else runge_kutta(rates, x, controls, held[-1])
    )


class Outlook:
    """The steps that a guard may take, and for each quantity the first that an input affects.

    `shortest` is the least time over which a continuous law may look ahead.
    """

    def __init__(self, problem: Regulator, shortest: float) -> None:
        self.problem, nominal, names = problem, problem.nominal, problem.rates.names
        timebase, delay, n = nominal.timebase, problem.memory.delay, len(nominal.x)
        self._step = Model(partial(_step, problem), n, "a step", names, True, problem.models)
        self._looks: dict[int, Model] = {}
        later = _SAMPLES if timebase.sampled else shortest * np.array(_SPANS)
        later = [1] * _MOST_STEPS if timebase.stepping_plant else later
        self.lengths = np.append(np.ones(delay), later)
        fastest = np.abs(np.linalg.eigvals(nominal.plain.A)).max() * (timebase.period or 1)
        self.parts = np.ones(len(self.lengths), int)
        if not timebase.stepping_plant:
            self.parts = np.ceil(self.lengths * fastest / _REACH).astype(int).clip(1)
        self.exact = problem.constraints.on_inputs & ~problem.constraints.on_states
        self.first, self.direct = self._responses(nominal)

    def _responses(self, nominal: Condition) -> tuple[Array, Array]:
        """Return the first point at which an input moves each quantity, and if it does at once."""
        problem, q = self.problem, len(self.exact)
        x = np.tile(nominal.x[:, None] + problem.scale[:, None] * problem.probes / 3, 2)
        u = problem.nudged_inputs(nominal.u, x.shape[1], 1e-4)[problem.controlled]
        past = np.tile(nominal.centre[len(x) :, None], x.shape[1])
        whole = Foresight(self.lengths, self.parts, *np.zeros((3, q), int))
        values = self._ahead(whole, x, past, u, self._held(nominal), nominal.params)
        effects = np.subtract(*np.split(values.reshape(-1, q, x.shape[1]), 2, axis=2))
        effects = np.nan_to_num(np.abs(effects), posinf=0).mean(axis=2)
        first = (effects > 1e-9 * effects.max(axis=0)).argmax(axis=0)
        now, later = (effects[np.minimum(first + k, len(effects) - 1), range(q)] for k in (0, 1))
        self._movable = effects.any(axis=0) & ~self.exact
        return first, (now > _PROPORTIONAL * later) & self._movable

    @property
    def options(self) -> list[int]:
        """The numbers of points that are worth a try."""
        counts = (1, 2, 3, 4, 5, 6) if not self.problem.nominal.timebase.discrete else ()
        most = len(self.lengths) - self.problem.memory.delay
        return [count for count in counts or (1, 2, 3, 5, 7, 9, 12, 16, 24) if count <= most]

    def duration(self, count: int) -> float:
        """Return how far past any delay that many points see."""
        period, delay = self.problem.nominal.timebase.period, self.problem.memory.delay
        return float(self.lengths[delay : delay + count].sum() * (period or 1))

    def foresight(self, counts: Array | int, backoff: Array | float = 0.0) -> Foresight:
        """Return the look ahead that watches each quantity at so many points."""
        last = np.where(self._movable, np.minimum(self.first + counts - 1, len(self.lengths)), -1)
        first = np.where(self._movable, self.first, 0)
        if not self.problem.nominal.timebase.discrete:
            first = np.where(first > 0, np.maximum(first, last - _MOST_POINTS + 1), 0)
        return Foresight(self.lengths, self.parts, first, last, backoff + 0.0 * last).shortened()

    def _held(self, condition: Condition) -> Array:
        return np.append(condition.held, condition.timebase.period or 1)[:, None]

    def _ahead(
        self, sight: Foresight, x: Array, past: Array, u: Array, held: Array, params: Params
    ) -> Array:
        def step(x: Array, u: Array, length: float) -> Array:
            setting = np.concatenate([held[:-1], length * held[-1:]])
            return self._step.quickly(params, x, u, setting)

        measure = partial(_measure, self.problem, params, held[:-1])
        return look_ahead(step, measure, sight, self.problem.memory, x, past, u)

    def look(
        self, sight: Foresight, held: Array, params: Params, x: Array, past: Array, u: Array
    ) -> Array:
        """For one state, the whole look ahead is one trace; for many, each step is compiled."""
        if x.shape[1] > _FEW:
            return self._ahead(sight, x, past, u, held, params)
        if (count := len(sight.lengths)) not in self._looks:
            size, step = (count + 1) * len(self.exact), self._step
            self._looks[count] = Model(
                partial(self._ahead, sight), size, "a look ahead", step.names, True, [step]
            )
        return self._looks[count].quickly(params, x, past, u, held)

    def guard(self, condition: Condition, inputs: Array | None, sight: Foresight | None) -> Guard:
        """Return the guard of a law with these limits on its inputs."""
        problem, held, params = self.problem, self._held(condition), condition.params
        measure = partial(_measure, problem, params, held[:-1])
        look = partial(self.look, sight, held, params) if sight else None
        return Guard(condition.guarded(inputs), problem.memory, self.exact, measure, sight, look)
