"""The one running controller. Each link but the policy is optional:

    measurement -> estimator -> operating point -> policy -> guard -> input
                       ^-------- remembered inputs, and any plan <---'

Every array has a column for each run. `_export/c` has the same chain in C.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, cast

import numpy as np

from .._errors import assignments, warn
from .._types import Array, Params
from .links.filter import Filter, FilterModel, by_run, wrapped
from .links.memory import Memory
from .links.policy import Planned, Policy
from .links.timebase import Timebase


class Layout(NamedTuple):
    """What a controller must know besides its law."""

    states: list[str]  # the plant's, then any integrators, then any remembered inputs
    inputs: list[str]
    moving: Array  # for each of the plant's states, whether the trim advances in it
    timebase: Timebase
    memory: Memory
    controlled: Array
    trim: Array  # the inputs at the nominal parameters
    integrated: Array  # (integrators, plant's states)
    angles: Array  # indices
    plan: int = 0  # the numbers in an online law's; without one, such a law plans from nothing
    spare: int = 0  # the length of a `Call`'s shift
    readings: Sequence[str] = ()  # the signals that carry the plant's states, if not their names


class Call(NamedTuple):
    """The occasion on which a law is asked for."""

    t: Any  # a float or, in a continuous simulation, one for each run
    params: Params  # of a python-control simulation
    final: bool = True  # if not, signals of zero may be an interconnection's placeholders
    shift: Any = 0.0  # of where the inputs rest, from the nominal trim, if some are spare


Supplier = Callable[[Array, Call], Policy]
"""The estimated parameters and then the signals -> the law for those."""


class Estimator(NamedTuple):
    """A filter, with the names of what it reads and of the parameters that it estimates."""

    kalman: Filter
    model: Callable[[Array], FilterModel]  # at the values of the signals
    outputs: Sequence[str]
    estimated: Sequence[str]
    # A measurement, the signals and any known input -> the steady state that explains them, and
    # its input. With this, a state of zero means that the controller has not started.
    settled: Callable[[Array, Array, Array], tuple[Array, Array]] | None = None

    def warn_of_edge(self, estimate: Array, edge: Array) -> bool:
        """Say that the parameters which `edge` marks have come to the end of their ranges."""
        values = self.kalman.inside(estimate[:, None])[self.kalman.nplant :, 0]
        return warn(
            f"the estimate {assignments(np.array(self.estimated)[edge], values[edge])} rests on "
            "the edge of its range, so the true value is likely beyond it; widen P0, or use a "
            "schedule()"
        )


class State(NamedTuple):
    """The parts of a controller's state. Each is relative to where it starts."""

    integrals: Array
    past: Array  # the remembered inputs
    travel: Array  # of a moving trim
    last: Array  # the last input, where only the filter needs it
    estimate: Array
    spread: Array  # the lower triangle of the covariance or, in steps, of its root
    started: Array  # 1 if so; -1 if it has given inputs, but has had no measurement yet
    signals: Array  # the last ones, for a prediction that waits for the applied input
    plan: Array  # the last one; zero if there is none
    due: Array  # the inputs that should have acted in the last sample
    shift: Array  # as a `Call`'s; it follows the inputs that did act


class Action(NamedTuple):
    """What a controller makes of one measurement."""

    inputs: Array  # all of the plant's, as they are given
    acting: Array  # and as they reach the plant, after any delay
    law: Policy
    own: State
    y: Array
    present: Array  # the signals' values now
    dx: Array  # the deviation of all the law's states
    estimate: Array  # empty without a filter
    spread: Array


@dataclass(frozen=True, eq=False)
class Controller:
    layout: Layout
    laws: Supplier
    signals: Sequence[str] = ()
    estimator: Estimator | None = None
    # (N + m, signals, samples ahead): what each coming change of a signal adds to the state that
    # the law sees, and then to its demand.
    preview: Array | None = None
    applied: bool = False  # whether it is told the input that really acted in the last sample
    timed: bool = False  # whether the law follows a trajectory; its one signal is then the time
    linear: bool = False  # whether it and its model can both be a `StateSpace`
    lookahead: int = 0  # samples of each signal that a plan is told of, in place of a `preview`
    ranges: Array | None = None  # (2, signals, 1), within which a `preview` keeps them

    @cached_property
    def _tracked(self) -> Array:
        """The states whose travel is summed. Otherwise it follows from the time."""
        layout, estimator = self.layout, self.estimator
        # With dt=True, the time says nothing of how many steps have been taken.
        if self.signals or layout.timebase.dt is True or (estimator and estimator.estimated):
            return np.flatnonzero(layout.moving)
        return np.zeros(0, int)

    @cached_property
    def _lower(self) -> tuple[Array, ...]:
        return np.tril_indices(len(self.estimated))

    @property
    def estimated(self) -> list[str]:
        """The names of the estimate's rows."""
        if not self.estimator:
            return []
        return [*self.layout.states[: len(self.layout.moving)], *self.estimator.estimated]

    @property
    def measured(self) -> list[str]:
        if self.estimator:
            return list(self.estimator.outputs)
        return list(self.layout.readings) or self.layout.states[: len(self.layout.moving)]

    @property
    def ahead(self) -> int:
        """How many values of each signal it takes beyond the present one."""
        return self.lookahead if self.preview is None else self.preview.shape[2]

    @property
    def signal_labels(self) -> list[str]:
        suffixes = ["", *(f"_ahead[{k + 1}]" for k in range(self.ahead))]
        return [name + suffix for name in self.signals for suffix in suffixes]

    @cached_property
    def _names(self) -> list[list[str]]:
        layout, estimator, n = self.layout, self.estimator, len(self.layout.moving)
        stepping = estimator is not None and layout.timebase.discrete
        needs_last = stepping and not layout.memory.size
        waits = self.applied or (stepping and estimator and estimator.settled)
        controls = [layout.inputs[j] for j in layout.controlled]
        compares = self.applied and (layout.spare or layout.memory.delay)
        return [
            layout.states[n : n + len(layout.integrated)],
            layout.states[n + len(layout.integrated) :],
            [f"travel_{layout.states[i]}" for i in self._tracked],
            [f"past1_{name}" for name in controls] if needs_last else [],
            [f"estimate_{name}" for name in self.estimated],
            [f"spread[{k}]" for k in range(len(self._lower[0]))],
            ["started"] if waits else [],
            [f"past1_{name}" for name in (["t"] if self.timed else self.signals)]
            if self.applied
            else [],
            [f"plan[{k}]" for k in range(layout.plan)],
            [f"due_{name}" for name in controls] if compares else [],
            [f"shift_{name}" for name in controls] if self.applied and layout.spare else [],
        ]

    @cached_property
    def state_labels(self) -> list[str]:
        return [name for part in self._names for name in part]

    @cached_property
    def _slices(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise([0, *accumulate(map(len, self._names))])]

    def parts(self, state: Array) -> State:
        """Return views of a state."""
        return State._make([state[rows] for rows in self._slices])

    def initial(self, count: int) -> Array:
        return np.zeros((len(self.state_labels), count))

    def sizes(self, scale: Array, input_scale: Array) -> Array:
        """Return a size for each state, given those of the plant's and of the controlled inputs."""
        layout, sizes = self.layout, np.ones(len(self.state_labels))
        own = self.parts(sizes)
        own.integrals[:] = np.abs(layout.integrated) @ scale * (layout.timebase.period or 1)
        own.past[:] = np.resize(input_scale, len(own.past))
        own.last[:] = np.resize(input_scale, len(own.last))
        own.travel[:] = scale[self._tracked]
        if self.estimator:
            first = np.linalg.norm(by_run(self.estimator.kalman.start_root)[..., 0], axis=1)
            own.estimate[:] = np.append(scale, 10 * first[len(scale) :])
            own.spread[:] = 1e-3 * np.outer(own.estimate, own.estimate)[self._lower]
        return np.where(sizes > 0, sizes, 1)

    @property
    def differs_by_run(self) -> bool:
        """Whether each run has a filter and margins of its own, and so its own column."""
        return self.estimator is not None and self.estimator.kalman.process_root.ndim == 3

    def act(
        self, state: Array, call: Call, y: Array, signals: Array, applied: Array | None = None
    ) -> Action:
        layout, own, present = self.layout, self.parts(state), self.present(call, signals)
        x, values, estimate, spread = y, present, y[:0], y[:0]
        if self.estimator:
            own, estimate, spread = self._estimated(own, call, y, present, applied)
            x, parameters = np.split(self.estimator.kalman.inside(estimate), [len(layout.moving)])
            values = np.concatenate([parameters, present])
        if len(own.shift):
            call = call._replace(shift=own.shift)
        law, expected = self.laws(values, call), own
        if applied is not None and len(own.due):
            own, expected = self._compared(own, law, applied)
        trim, seen = law.trim, self._seen(law, call.t, x, expected)
        dx = seen - trim.states
        if len(layout.angles):
            dx[layout.angles] = wrapped(dx[layout.angles])
            seen = dx + trim.states
        resting = trim.inputs[layout.controlled]
        if layout.plan:
            given = self._coming(values, call, signals) if self.lookahead else None
            plans = cast(Planned, law).planned(seen, own.plan, given)
            demand, own = plans.inputs, own._replace(plan=plans.carried)
        elif self.preview is None:
            demand = resting + law.deviation(dx)
        else:
            coming = signals.reshape(len(present), self.ahead + 1, len(dx.T))
            coming = np.where(np.isfinite(coming), coming, np.nan)
            if self.ranges is not None:
                coming = coming.clip(*self.ranges[..., None])
            changes = np.diff(coming, axis=1)
            shift = np.tensordot(self.preview, np.where(np.isfinite(changes), changes, 0))
            demand = resting + law.deviation(dx + shift[: len(dx)]) + shift[len(dx) :]
        if not np.isfinite(demand.sum()):  # a reading is missing: rest until the next one
            demand = np.where(np.isfinite(demand), demand, resting)
        inputs = trim.inputs + np.zeros(len(dx.T))
        inputs[layout.controlled] = law.restrained(seen, demand)
        acting = self._oldest(own, law) if layout.memory.delay else inputs
        return Action(inputs, acting, law, own, y, present, dx, estimate, spread)

    def _compared(self, own: State, law: Policy, applied: Array) -> tuple[State, State]:
        """Take in how the inputs that acted differ from those that were due.

        Return the state, and the same with the remembered inputs that can be expected to act.
        """
        layout = self.layout
        trim, memory = layout.trim[layout.controlled, None], layout.memory
        acted = applied[layout.controlled] - trim
        missed = np.where(np.isfinite(acted), acted - own.due, 0)
        if len(own.shift):  # so the others come to do the share of an input that is stuck
            moved = law.trim.inputs[layout.controlled] - trim + missed / (2 + 2 * memory.delay)
            noticed = np.abs(missed) > 1e-12 * (np.abs(acted) + np.abs(trim))
            own = own._replace(shift=np.where(noticed.any(axis=0), moved, own.shift))
        if not memory.delay:
            return own, own
        # An input that is driven by hand will go on as it is, whatever is on its way.
        past = own.past.reshape(memory.depth, *acted.shape)
        by_hand = np.abs(missed) > np.abs(past - acted).max(axis=0) / 2
        return own, own._replace(past=np.where(by_hand, acted, past).reshape(own.past.shape))

    def _coming(self, values: Array, call: Call, signals: Array) -> Array:
        """Return what a plan is given of each sample, (rows, samples, runs)."""
        coming = values[:, None].repeat(self.ahead + 1, axis=1)
        known = coming[len(values) - len(self.signals) :]
        known[:] = signals.reshape(known.shape)
        for k in np.flatnonzero(~np.isfinite(known[:, 1:]).all(axis=(0, 2))) + 1:
            known[:, k] = np.where(np.isfinite(known[:, k]), known[:, k], known[:, k - 1])
        given = cast(Planned, self.laws(coming.reshape(len(values), -1), call)).given
        return np.broadcast_to(given, (len(given), coming[0].size)).reshape(-1, *coming.shape[1:])

    def present(self, call: Call, signals: Array) -> Array:
        """Return the signals' values now."""
        if self.timed:
            return np.full((1, signals.shape[1]), call.t)
        return signals[:: self.ahead + 1]

    def _anchor(self, law: Policy) -> Array:
        """Inputs are remembered relative to the trim or, if that can move, the nominal one."""
        trim = self.layout.trim[:, None] if self.signals or self.estimator else law.trim.inputs
        return trim[self.layout.controlled]

    def _seen(self, law: Policy, t: float, x: Array, own: State) -> Array:
        """Return the states that the law reads, in the frame of its trim."""
        layout, timebase = self.layout, self.layout.timebase
        if len(self._tracked):
            x = x.copy()
            x[self._tracked] -= own.travel
        elif layout.moving.any():
            x = x - t * law.trim.drift / (timebase.period if timebase.stepping_plant else 1)
        if len(layout.states) == len(x):
            return x
        past = own.past + np.tile(self._anchor(law), (layout.memory.depth, 1))
        return np.concatenate([x, own.integrals, past])

    def _oldest(self, own: State, law: Policy) -> Array:
        """Return all inputs, with the controlled ones that were given longest ago."""
        controlled, inputs = self.layout.controlled, law.trim.inputs + np.zeros(len(own.past.T))
        oldest = own.last if len(own.last) else own.past[-len(controlled) :]
        inputs[controlled] = oldest + self._anchor(law)
        return inputs

    def held(self, state: Array, call: Call, signals: Array) -> Array:
        """Return the inputs that act as a filter's sample is taken."""
        own = self.parts(state)
        return self._held(own, call, self._prior(own)[0], self.present(call, signals))

    def _held(self, own: State, call: Call, estimate: Array, present: Array) -> Array:
        layout = self.layout
        oldest = own.last if len(own.last) else own.past[-len(layout.controlled) :]
        inputs = layout.trim[:, None] + np.zeros(len(oldest.T))
        if len(inputs) > len(oldest):  # the others follow the trim
            values = np.concatenate([estimate[len(layout.moving) :], present])
            inputs[:] = self.laws(values, call).trim.inputs
        inputs[layout.controlled] = oldest + layout.trim[layout.controlled, None]
        return inputs

    @cached_property
    def _first_spread(self) -> Array:
        assert self.estimator
        root = by_run(self.estimator.kalman.start_root)
        first = root if self.layout.timebase.discrete else np.einsum("ijk,ljk->ilk", root, root)
        return first[self._lower]

    def _prior(self, own: State) -> tuple[Array, Array]:
        assert self.estimator
        estimate = self.estimator.kalman.start[:, None] + own.estimate
        spread = np.zeros((len(estimate), *estimate.shape))
        spread[self._lower] = self._first_spread + own.spread
        if not self.layout.timebase.discrete:
            spread[self._lower[::-1]] = spread[self._lower]
        return estimate, spread

    def _estimated(
        self, own: State, call: Call, y: Array, present: Array, applied: Array | None
    ) -> tuple[State, Array, Array]:
        assert self.estimator
        layout, kalman, (estimate, spread) = self.layout, self.estimator.kalman, self._prior(own)
        if not layout.timebase.discrete:
            return own, estimate, spread
        held, started = self._held(own, call, estimate, present), own.started[:1] > 0
        if applied is not None:
            held = np.where(np.isfinite(applied), applied, held)
            if started.any():
                ahead = kalman.predicted(self.estimator.model(own.signals), estimate, spread, held)
                estimate = np.where(started, ahead[0], estimate)
                spread = np.where(started, ahead[1], spread)
            if not layout.memory.delay:
                own = self._remembering(own, held, np.ones_like(started))
        progress = np.ones_like(own.started[:1])
        if self.estimator.settled and not started.all():
            fresh, read = own.started == 0, np.isfinite(y.sum(axis=0))
            known = np.where(fresh, np.nan if applied is None else applied, held)
            steady, inputs = self.estimator.settled(y, present, known)
            explained = ~started & read & np.isfinite(steady.sum(axis=0))
            estimate = np.where(explained, steady, estimate)
            held = np.where(explained, inputs, held)
            own = self._remembering(own, held, explained & fresh)
            progress = np.where(started | read, progress, -1)
        if len(own.due):  # nothing was due before the first sample
            given = (held - layout.trim[:, None])[layout.controlled]
            own = own._replace(due=np.where(started, own.due, given))
        corrected = kalman.corrected(self.estimator.model(present), estimate, spread, y, held)
        return own._replace(started=progress), *corrected

    def _remembering(self, own: State, inputs: Array, runs: Array) -> State:
        """Return the state of a controller that has always given these inputs, on some runs."""
        layout = self.layout
        given = (inputs - layout.trim[:, None])[layout.controlled]
        past = np.where(runs, np.tile(given, (layout.memory.depth, 1)), own.past)
        return own._replace(past=past, last=np.where(runs, given[: len(own.last)], own.last))

    def update(self, action: Action) -> Array:
        """Return the next state or, in continuous time, its rate."""
        layout, own, law = self.layout, action.own, action.law
        timebase, present = layout.timebase, action.present
        errors = layout.integrated @ action.dx[: len(layout.moving)]
        given = action.inputs[layout.controlled] - self._anchor(law)
        drift = law.trim.drift[self._tracked] + 0 * own.travel
        following = own._replace(
            integrals=timebase.accumulate(own.integrals, np.where(np.isfinite(errors), errors, 0)),
            past=layout.memory.pushed(own.past, given),
            travel=timebase.accumulate(own.travel, drift),
            last=given[: len(own.last)],
            signals=present[: len(own.signals)],
            due=(action.acting - layout.trim[:, None])[layout.controlled[: len(own.due)]],
        )
        if not self.estimator:
            return np.concatenate(following)
        kalman, model = self.estimator.kalman, self.estimator.model(present)
        estimate, spread = action.estimate, action.spread
        if not timebase.discrete:
            change, spread = kalman.rates(model, estimate, spread, action.y, action.inputs)
            return np.concatenate(following._replace(estimate=change, spread=spread[self._lower]))
        if not self.applied:
            estimate, spread = kalman.predicted(model, estimate, spread, action.acting)
        estimate = estimate - kalman.start[:, None]
        spread = spread[self._lower] - self._first_spread
        return np.concatenate(following._replace(estimate=estimate, spread=spread))

    def deviations(self, action: Action) -> Array:
        """Return the standard deviation of each estimate."""
        if not self.estimator:
            return action.estimate
        if self.layout.timebase.discrete:
            return np.linalg.norm(action.spread, axis=1)
        return np.sqrt(np.abs(np.diagonal(action.spread).T))

    def with_covariance(self, state: Array, P: Array) -> Array:
        """Return a state whose filter has started, and has this covariance or, in steps, root."""
        state = state.copy()
        own = self.parts(state)
        own.spread[:], own.started[:] = by_run(P)[self._lower] - self._first_spread, 1
        return state
