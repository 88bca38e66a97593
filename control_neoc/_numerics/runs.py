"""Runs from many initial states at once, each until it settles.

SciPy's integrators take one trajectory per call, and on a stacked system one
diverging run stalls the rest. Here every run has its own step and its own end,
while each evaluation of the plant serves all of them.

Both kinds of run take a function of scaled deviations, (n, k), that returns their update and
then the running cost, (n + 1, k).
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from .._types import Array
from .steppers import AdaptiveMethod, Rate, Stepper, linearly_implicit, within_step

HOME = 1e-3  # a run has settled once every scaled state is within this of the trim
_ESCAPED = 1e3
_FEWEST_STEPS = 600  # that a run is allowed, however quick the loop is at the trim
_STIFF_RATIO = 150  # of the fastest decay to the slowest
_COST_SAY = 1e4  # the cost's error may tighten a step by at most this factor, since it may be noise
_MOST_RECORDED = 4000  # a discrete run is recorded whole for a quarter of this, then thinly


def unchanged(z: Array) -> Array:
    return z


@dataclass(frozen=True)
class Runs:
    """The outcome of k runs. Histories repeat a run's last row after it ends."""

    starts: Array  # (n, k)
    settled: Array  # (k,)
    cost: Array  # (k,), infinite where not settled
    times: Array  # (steps, k)
    states: Array  # (steps, n + 1, k), the last row being the cost so far
    rates: Array  # (steps, n + 1, k); empty in discrete time

    @classmethod
    def without_history(cls, starts: Array, cost: Array, settled: bool) -> "Runs":
        states, count = np.vstack([0 * starts, cost])[None], len(cost)
        return cls(starts, np.full(count, settled), cost, np.zeros((1, count)), states, states[:0])

    @property
    def ends(self) -> Array:
        """Where each run that settled was stopped; zero for the others."""
        return np.where(self.settled, self.states[-1, :-1], 0)

    def visited(self, chosen: Array, count: int) -> Array:
        """Return about `count` of the states that the `chosen` runs pass, spread over them all."""
        moved = (np.diff(self.times, axis=0) > 0) & chosen
        steps, runs = np.nonzero(moved)
        picks = np.linspace(0, len(steps) - 1, min(count, len(steps))).astype(int)
        return self.states[steps[picks] + 1, :-1, runs[picks]].T

    def joined(self, other: "Runs") -> "Runs":
        """Return these runs, then the others."""
        length = max(len(self.times), len(other.times))

        def both(name: str, history: bool) -> Array:
            parts = [getattr(runs, name) for runs in (self, other)]
            if history and len(parts[0]):
                parts = [part[np.minimum(np.arange(length), len(part) - 1)] for part in parts]
            return np.concatenate(parts, axis=-1)

        return Runs(*(both(part.name, i > 2) for i, part in enumerate(fields(self))))

    def at(self, times: Array, chosen: Array) -> Array:
        """Interpolate the `chosen` runs, and their cost so far, as (len(times), n + 1, runs)."""
        own = self.times[:, chosen]
        steps = np.array([np.searchsorted(column, times) for column in own.T]).T
        after = steps.reshape(len(times), -1).clip(0, len(own) - 1)
        before = np.maximum(after - 1, 0)
        first, last = (self.times[index, chosen] for index in (before, after))
        h = (last - first)[..., None]
        s = np.clip((times[:, None] - first)[..., None] / np.where(h > 0, h, 1), 0, 1)
        start, end = (self.states[index, :, chosen] for index in (before, after))
        result = start + s * (end - start)
        if len(self.rates):  # cubic Hermite interpolation
            early, late = (h * self.rates[i, :, chosen] - end + start for i in (before, after))
            result += s * (1 - s) * ((1 - s) * early - s * late)
        return result.transpose(0, 2, 1)

    def between(self, points: int) -> tuple[Array, Array]:
        """Return the states at each step and, in continuous time, at `points` in all to a step.

        They come in order of their runs, with the place at which each run begins.
        """
        moved = np.vstack([np.ones_like(self.settled), np.diff(self.times, axis=0) > 0])
        run, step = np.nonzero(moved.T)
        states, firsts = self.states[step, :-1, run][:, None], np.flatnonzero(step == 0)
        if len(self.rates):  # each step is followed backwards from its end
            before = np.maximum(step - 1, 0)
            h = (self.times[before, run] - self.times[step, run])[:, None]
            chord = self.states[before, :-1, run][:, None] - states
            first, last = ((h * self.rates[i, :-1, run])[:, None] for i in (step, before))
            states = states + within_step(chord, first, last, np.arange(points)[:, None] / points)
        return states.reshape(-1, states.shape[2]).T, firsts * states.shape[1]


class _Deadline:
    """Ends all runs after `patience` times the steps that the first third took to settle."""

    def __init__(self, patience: float) -> None:
        self._patience, self._last = patience, np.inf

    def passed(self, step: int, settled: Array) -> bool:
        if 3 * np.count_nonzero(settled) < len(settled):
            self._last = self._patience * (step + 10)
        return step > self._last


def integrate(
    update: Rate,
    starts: Array,
    poles: Array,
    tolerance: float = 1e-6,
    ceiling: Array | float = np.inf,
    home: float = HOME,
    fold: Rate = unchanged,
    shared: Stepper | None = None,
    patience: float = np.inf,
) -> Runs:
    """Integrate z' = update(z) and its cost until each run settles or fails.

    `poles` are those of the loop at the trim, and size the effort. A run whose cost passes
    `ceiling` is abandoned, and one that comes within `home` of the trim has settled. `fold`
    takes whole turns out of angles. Stiff runs use the `shared` matrix, if there is one.
    With less than endless `patience`, stragglers are given up (see `_Deadline`).
    """
    count = starts.shape[1]
    ceiling = np.broadcast_to(ceiling, count)
    budget, stiff = _effort(poles)
    method = AdaptiveMethod(shared.attempt if shared else linearly_implicit, stiff)

    def rate(y: Array) -> Array:
        return update(y[:-1])

    with np.errstate(all="ignore"):
        state, time = np.vstack([starts, np.zeros(count)]), np.zeros(count)
        slope, reach = rate(state), np.abs(fold(starts)).max(axis=0)
        first_step = 0.05 * reach / np.maximum(np.abs(slope[:-1]).max(axis=0), 1e-200)
        step = np.minimum(first_step, 0.5 / max(np.abs(poles).max(), 1e-200))
        first_step, settled, sizes = step.copy(), reach < home, reach.copy()
        active = np.flatnonzero(~settled & np.isfinite(slope).all(axis=0))
        history = [(time.copy(), state.copy(), slope.copy())]
        deadline = _Deadline(patience)
        for taken in range(budget):
            if not active.size or deadline.passed(taken, settled):
                break
            h = step[active]
            new, new_slope, errors = method.attempt(rate, state[:, active], slope[:, active], h)
            size = sizes[active]
            allowed = np.minimum(tolerance * (reach[active] + 4 * size), 3e-3 * size)
            ratio = errors[:-1].max(axis=0) / allowed
            of_cost = errors[-1] / (5 * tolerance * np.abs(new[-1]) + 1e-200)
            ratio = np.maximum(ratio, np.minimum(of_cost, _COST_SAY * ratio))
            ratio[~np.isfinite(ratio + new_slope.sum(axis=0))] = np.inf
            step[active] = method.next_length(h, ratio)
            accepted = ratio <= 1
            moved = active[accepted]
            time[moved] += h[accepted]
            state[:, moved], slope[:, moved] = new[:, accepted], new_slope[:, accepted]
            history.append((time.copy(), state.copy(), slope.copy()))
            size = sizes[active] = np.abs(fold(state[:-1, active])).max(axis=0)
            settled[active] = size < home
            pace = step[active] / first_step[active]
            going = (size >= home) & (size < _ESCAPED) & (state[-1, active] <= ceiling[active])
            active = active[going & (pace > 1e-7) & (pace < 1e40)]
    times, states, rates = (np.array(part) for part in zip(*history, strict=True))
    return Runs(starts, settled, np.where(settled, state[-1], np.inf), times, states, rates)


def iterate(
    update: Callable[[Array, Array], Array],
    starts: Array,
    poles: Array,
    period: float,
    ceiling: Array | float = np.inf,
    home: float = HOME,
    fold: Rate = unchanged,
    patience: float = np.inf,
) -> Runs:
    """Run the discrete-time loop z+ = update(z, runs), as `integrate` runs a continuous one."""
    count, radius = starts.shape[1], float(np.abs(poles).max())
    budget = _FEWEST_STEPS + (int(min(40 / (1 - radius), 200_000)) if radius < 1 else 0)
    state, time = np.vstack([starts, np.zeros(count)]), np.zeros(count)
    active, ceiling = np.arange(count), np.broadcast_to(ceiling, count)
    history, settled, deadline = [], np.zeros(count, bool), _Deadline(patience)
    with np.errstate(all="ignore"):
        for step in range(budget):
            if step % (1 + 4 * step // _MOST_RECORDED) == 0:
                history.append((time.copy(), state.copy()))
            size = np.abs(fold(state[:-1, active])).max(axis=0)
            going = (size >= home) & (size < _ESCAPED) & (state[-1, active] <= ceiling[active])
            settled[active] = size < home
            if not (active := active[going]).size or deadline.passed(step, settled):
                break
            following = update(state[:-1, active], active)
            following[-1] += state[-1, active]
            state[:, active], time[active] = following, (step + 1) * period
        settled = np.abs(fold(state[:-1])).max(axis=0) < home
    times, states = (np.array(part) for part in zip(*history, (time, state), strict=True))
    return Runs(starts, settled, np.where(settled, state[-1], np.inf), times, states, states[:0])


def _effort(poles: Array) -> tuple[int, bool]:
    """Return how many steps a run may take, and whether the loop is stiff."""
    decay = -poles.real
    if decay.min() <= 0:
        return _FEWEST_STEPS, False
    ringing = (np.abs(poles.imag) / decay).max()
    budget = int(min(_FEWEST_STEPS + 150 * ringing, 30_000))
    stiff = bool(decay.max() > _STIFF_RATIO * decay.min())
    return 3 * budget if stiff else budget, stiff
