"""Closed-loop runs from many initial states at once.

SciPy's integrators take one trajectory per call, and on a stacked system one
diverging run stalls the rest. Here every run has its own step and its own end,
while each evaluation of the plant serves all of them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import RK45

from .._types import Array

Rate = Callable[[Array], Array]
"""Scaled deviations (n, k) -> their rates, then the running cost, (n + 1, k)."""

HOME = 1e-3  # a run has settled once every scaled state is within this of the trim
_ESCAPED = 1e3
_PATIENCE = 40  # steps limited by stability, not accuracy, before the method changes


@dataclass(frozen=True)
class Runs:
    """The outcome of k runs. Histories repeat a run's last row after it ends."""

    starts: Array  # (n, k)
    settled: Array  # (k,)
    cost: Array  # (k,), infinite where not settled
    times: Array  # (steps, k)
    states: Array  # (steps, n + 1, k), the last row being the cost so far
    rates: Array  # (steps, n + 1, k)

    @classmethod
    def without_history(cls, starts: Array, cost: Array, ends: Array | None = None) -> "Runs":
        states = np.vstack([0 * starts if ends is None else ends, cost])[None]
        return cls(starts, np.isfinite(cost), cost, np.zeros((1, len(cost))), states, states[:0])

    @property
    def ends(self) -> Array:
        """Where each run that settled was stopped; zero for the others."""
        return np.where(self.settled, self.states[-1, :-1], 0)


def simulate(
    rate: Rate,
    starts: Array,
    poles: Array,
    tolerance: float = 1e-6,
    ceiling: Array | float = np.inf,
    home: float = HOME,
) -> Runs:
    """Integrate z' = rate(z) and its cost until each run settles or fails.

    `poles` are those of the loop at the trim, and size the effort. A run whose cost passes
    `ceiling` is abandoned, and one that comes within `home` of the trim has settled.
    """
    count = starts.shape[1]
    ceiling = np.broadcast_to(ceiling, count)
    budget, stiff = _effort(poles)
    with np.errstate(all="ignore"):
        state, time = np.vstack([starts, np.zeros(count)]), np.zeros(count)
        slope = rate(starts)
        reach = np.abs(starts).max(axis=0)
        first_step = 0.05 * reach / np.maximum(np.abs(slope[:-1]).max(axis=0), 1e-200)
        step = np.minimum(first_step, 0.5 / max(np.abs(poles).max(), 1e-200))
        first_step, settled = step.copy(), reach < home
        active = np.flatnonzero(~settled & np.isfinite(slope).all(axis=0))
        history = [(time.copy(), state.copy(), slope.copy())]
        cramped = _PATIENCE * stiff
        for _ in range(budget):
            if not active.size:
                break
            h, old, implicit = step[active], state[:, active], cramped >= _PATIENCE
            if implicit:
                new, new_slope, error = _rosenbrock(rate, old, slope[:, active], h)
            else:
                new, new_slope, error, limited = _dormand_prince(rate, old, slope[:, active], h)
                cramped += bool(limited.mean() > 0.5)
            size = np.abs(old[:-1]).max(axis=0)
            allowed = np.minimum(tolerance * (reach[active] + 4 * size), 3e-3 * size)
            ratio = np.maximum(
                np.abs(error[:-1]).max(axis=0) / allowed,
                np.abs(error[-1]) / (5 * tolerance * np.abs(new[-1]) + 1e-200),
            )
            ratio[~np.isfinite(ratio + new_slope.sum(axis=0))] = np.inf
            step[active] = h * np.clip(0.85 * ratio ** (-0.25 if implicit else -0.2), 0.2, 5)
            accepted = ratio <= 1
            moved = active[accepted]
            time[moved] += h[accepted]
            state[:, moved], slope[:, moved] = new[:, accepted], new_slope[:, accepted]
            history.append((time.copy(), state.copy(), slope.copy()))
            size = np.abs(state[:-1, active]).max(axis=0)
            settled[active] = size < home
            pace = step[active] / first_step[active]
            going = (size >= home) & (size < _ESCAPED) & (state[-1, active] <= ceiling[active])
            active = active[going & (pace > 1e-7) & (pace < 1e40)]
    times, states, rates = (np.array(part) for part in zip(*history, strict=True))
    return Runs(starts, settled, np.where(settled, state[-1], np.inf), times, states, rates)


def iterate(advance: Rate, starts: Array, poles: Array) -> Runs:
    """Run the discrete-time loop z+ = advance(z) until each run settles or fails."""
    count, radius = starts.shape[1], float(np.abs(poles).max())
    budget = int(min(200 + 40 / (1 - radius), 200_000)) if radius < 1 else 200
    state = np.vstack([starts, np.zeros(count)])
    active = np.arange(count)
    with np.errstate(all="ignore"):
        for _ in range(budget):
            size = np.abs(state[:-1, active]).max(axis=0)
            active = active[(size >= HOME) & (size < _ESCAPED)]
            if not active.size:
                break
            following = advance(state[:-1, active])
            following[-1] += state[-1, active]
            state[:, active] = following
    settled = np.abs(state[:-1]).max(axis=0) < HOME
    return Runs.without_history(starts, np.where(settled, state[-1], np.inf), state[:-1])


def _effort(poles: Array) -> tuple[int, bool]:
    """Return how many steps a run may take, and whether the loop is stiff."""
    decay = -poles.real
    if decay.min() <= 0:
        return 600, False
    ringing = (np.abs(poles.imag) / decay).max()
    return int(min(600 + 150 * ringing, 30_000)), bool(decay.max() > 150 * decay.min())


def _dormand_prince(rate: Rate, y: Array, slope: Array, h: Array) -> tuple[Array, ...]:
    """Take one explicit step of order 5.

    Return the state, its rate, the error, and whether stability is what limits the step.
    """
    stages = np.empty((7, *y.shape))
    flat = stages.reshape(7, -1)
    stages[0], new = slope, y
    for s in range(1, 7):
        row = RK45.A[s, :s] if s < 6 else RK45.B
        previous, new = new, y + h * (row @ flat[:s]).reshape(y.shape)
        stages[s] = rate(new[:-1])
    # The last two stages are at the same time, so they show the fastest mode.
    pull, apart = (np.abs(d[:-1]).max(axis=0) for d in (stages[6] - stages[5], new - previous))
    return new, stages[6], h * (RK45.E @ flat).reshape(y.shape), h * pull > 2.5 * apart


def _rosenbrock(rate: Rate, y: Array, slope: Array, h: Array) -> tuple[Array, Array, Array]:
    """Take one step of Shampine's linearly implicit method of order 4."""
    size, count = y.shape
    nudge = 1e-6 * np.abs(y[:-1]).max(axis=0)
    nudged = y[:-1, None] + np.eye(size - 1)[:, :, None] * nudge
    changes = rate(nudged.reshape(size - 1, -1)).reshape(size, size - 1, count) - slope[:, None]
    jacobian = np.zeros((count, size, size))
    jacobian[:, :, :-1] = np.nan_to_num(changes / nudge, posinf=0, neginf=0).transpose(2, 0, 1)
    try:
        inverse = np.linalg.inv(np.eye(size) - (h / 2)[:, None, None] * jacobian)
    except np.linalg.LinAlgError:
        return y, slope, np.full_like(y, np.inf)

    def solve(right: Array) -> Array:
        return h / 2 * np.einsum("kij,jk->ik", inverse, right)

    k1 = solve(slope)
    k2 = solve(rate((y + 2 * k1)[:-1]) - 8 * k1 / h)
    late = rate((y + 48 / 25 * k1 + 6 / 25 * k2)[:-1])
    k3 = solve(late + (372 / 25 * k1 + 12 / 5 * k2) / h)
    k4 = solve(late - (112 / 125 * k1 + 54 / 125 * k2 + 2 / 5 * k3) / h)
    new = y + 19 / 9 * k1 + k2 / 2 + 25 / 108 * k3 + 125 / 108 * k4
    return new, rate(new[:-1]), 17 / 54 * k1 + 7 / 36 * k2 + 125 / 108 * k4
