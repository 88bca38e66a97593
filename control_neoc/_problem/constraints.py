"""Every kind of limit, read in one place. Any of them may depend on the parameters."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import TrimError
from .._model.calls import Outputs, quantities_of, read_constraints, sizes_of
from .._model.model import Model
from .._model.plant import Plant
from .._model.reading.arguments import intervals, selection
from .._model.reading.constraint_lists import ConstraintEntry, linear_rows, row_names
from .._model.reading.parameters import Parameters, copied, evaluated
from .._model.rewiring import rewired
from .._model.tracing import entries, has_symbols
from .._numerics.arrays import unbounded
from .._types import Array, Params

# A limit counts as kept to this share of its room, which is its distance from the trim.
SLACK = 1e-3


class GivenLimits(NamedTuple):
    input_limits: Any = None
    state_limits: Any = None
    constraints: Any = None
    input_rate_limits: Any = None
    output_limits: Any = None


class Bounds(NamedTuple):
    """The limits at one set of parameters, as rows (low, high), infinite where open."""

    inputs: Array | None  # of the controlled inputs; None if there are none
    states: Array | None  # of all of the plant's states, among which the domain lies
    rates: Array | None  # of the controlled inputs, per unit of time
    quantities: Array  # of all that `Constraints.quantities` gives


class Constraints:
    """A box on the inputs, one on their rates, and `quantities`: limited states, then the rest.

    A row of `constraints` that bounds one input or one state joins the box of its kind.
    """

    def __init__(
        self, given: GivenLimits, plant: Plant, controlled: Array, parameters: Parameters, trim: Any
    ) -> None:
        self._given, self._plant = GivenLimits(*copied(tuple(given))), plant
        self._controlled, self._controls = controlled, [plant.inputs[j] for j in controlled]
        nominal, n = parameters.nominal, len(plant.states)
        self._outputs = plant.output_names(trim.x, trim.u, nominal) if given.output_limits else []
        self._nominal_params, listed = dict(nominal), self._entries(nominal)
        self._sizes = sizes_of(listed, trim.x, trim.u, nominal, "the trim")
        self._columns = self._boxed(listed)
        self._general = np.flatnonzero(self._columns < 0)
        named = [*self._state_pairs(nominal), *self._columns[self._columns < n].tolist()]
        self.limited = np.array(sorted(set(named) - {-1}), int)
        rows = row_names(listed, self._sizes)
        self.names = [plant.states[i] for i in self.limited] + [rows[i] for i in self._general]
        self.quantities = self._model(parameters.varied)
        self.on_states = np.arange(len(self.names)) < len(self.limited)
        self.on_inputs = ~self.on_states
        self.nominal, self.constant = self._read(nominal, True), not any(map(callable, given))

    def __call__(self, params: Params) -> Bounds:
        return self.nominal if self.constant else self._read(params)

    def _model(self, varied: list[str]) -> Model:
        only_states = not self._general.size
        return Model(self._quantities, len(self.names), "constraints", varied, only_states)

    def following(self, varied: list[str], plant: Plant) -> "Constraints":
        """Return the same limits on this plant, with these parameters as symbols in their trace."""
        other = copy.copy(self)
        other._plant = plant
        other.quantities = other._model(varied)
        return other

    def _entries(self, params: Params) -> list[ConstraintEntry]:
        """Return the constraints, and then one for each zone of an output."""
        constraints, zones = (
            rewired(source)(params)
            if callable(source) and has_symbols(params)
            else evaluated(name, source, params)
            for name, source in self._given._asdict().items()
            if name in ("constraints", "output_limits")
        )
        listed = read_constraints(constraints, "constraints")
        for name, pair in _by_name(zones, "output_limits").items():
            if not (isinstance(pair, (list, tuple, np.ndarray)) and len(pair) == 2):
                raise TypeError(f"output_limits for {name} must be (low, high), not {pair!r:.60}")
            (row,) = selection([name], "output_limits", self._outputs)
            function = Outputs(self._plant, np.eye(len(self._outputs))[[row]])
            listed.append(ConstraintEntry(self._outputs[row], None, function, *_opened(list(pair))))
        return listed

    def _quantities(self, x: Array, u: Array, params: Params) -> Array:
        if not self._general.size:
            return x[self.limited]
        values = quantities_of(self._entries(params), x, u, params)
        return np.concatenate([x[self.limited], values[self._general]])

    def _matrix(self, entries: list[ConstraintEntry]) -> Array:
        return linear_rows(entries, self._sizes, len(self._plant.states) + len(self._plant.inputs))

    def _boxed(self, entries: list[ConstraintEntry]) -> Array:
        """Return the one state or controlled input that each row bounds; -1 for other rows."""
        used, n = self._matrix(entries) != 0, len(self._plant.states)
        column = used.argmax(axis=1)
        single = (used.sum(axis=1) == 1) & ((column < n) | np.isin(column - n, self._controlled))
        return np.where(single, column, -1)

    def _state_pairs(self, params: Params) -> dict[int, Any]:
        given = _by_name(
            evaluated("state_limits", self._given.state_limits, params), "state_limits"
        )
        if not given:
            return {}
        positions = selection(list(given), "state_limits", self._plant.states).tolist()
        return dict(zip(positions, given.values(), strict=True))

    def _read(self, params: Params, nominal: bool = False) -> Bounds:
        """Away from the nominal parameters, the two ends of a limit may meet."""
        states, n = self._plant.states, len(self._plant.states)

        def per_input(name: str) -> Array:
            given = evaluated(name, getattr(self._given, name), params)
            return intervals(_opened(given), name, self._controls, True, not nominal)

        box = unbounded(n + len(self._plant.inputs))
        box[:, n + self._controlled] = per_input("input_limits")
        for i, pair in self._state_pairs(params).items():
            box[:, [i]] = intervals(_opened(pair), "state_limits", [states[i]], True, not nominal)
            if i not in self.limited:
                raise ValueError(
                    f"state_limits must name {states[i]} at the nominal parameters too"
                )
        general = (
            self._read_list(self._entries(params), box, nominal) if self._sizes else box[:, :0]
        )
        rates = per_input("input_rate_limits")
        for j in np.flatnonzero((rates[0] >= 0) | (rates[1] <= 0)):
            raise ValueError(
                f"input_rate_limits for {self._controls[j]} must be negative, then positive, so "
                "that the input can rest"
            )
        parts = box[:, n + self._controlled], box[:, :n], rates
        inputs, limits, steps = (part if np.isfinite(part).any() else None for part in parts)
        return Bounds(inputs, limits, steps, np.hstack([box[:, self.limited], general]))

    def _read_list(self, entries: list[ConstraintEntry], box: Array, nominal: bool) -> Array:
        """Narrow `box` by the rows that belong to it, and return the bounds of the others."""
        matrix, parts = self._matrix(entries), []
        for entry, size in zip(entries, self._sizes, strict=True):
            parts.append(entry.edges(size))
            if nominal and (parts[-1][0] == parts[-1][1]).any():
                raise ValueError(
                    f"{entry.name} is an equality, which leaves a regulator no room; build it into "
                    "the model, or give a narrow range"
                )
        edges, names = np.hstack(parts), [*self._plant.states, *self._plant.inputs]
        for i, column in enumerate(self._columns):
            if column < 0:
                continue
            if np.flatnonzero(matrix[i]).tolist() != [column]:
                raise ValueError(
                    f"a row of constraints bounds {names[column]} alone at the nominal parameters, "
                    "but not at others; write it as a NonlinearConstraint"
                )
            low, high = np.sort(edges[:, i] / matrix[i, column])
            box[:, column] = max(box[0, column], low), min(box[1, column], high)
            if (np.greater_equal if nominal else np.greater)(*box[:, column]):
                raise TrimError(f"the limits on {names[column]}, together, are an empty set")
        return edges[:, self._general]

    def traced_bounds(self, params: Params) -> list[Array]:
        """Return the limits of the inputs, of their rates and of the quantities, from symbols."""
        given, n = self._given._asdict(), len(self._plant.states)
        for name, source in given.items():
            given[name] = rewired(source)(params) if callable(source) else source

        def pairs(value: Any, count: int) -> Array:
            items = np.array(list(entries(_opened(value))), object).reshape(-1, 2)
            return np.broadcast_to(items, (count, 2)).T

        box = unbounded(n + len(self._plant.inputs)).astype(object)
        box[:, n + self._controlled] = pairs(given["input_limits"], len(self._controls))
        for name, pair in (given["state_limits"] or {}).items():
            box[:, selection(name, "state_limits", self._plant.states)] = pairs(pair, 1)
        listed, edges = self._entries(params), [box[:, :0]]
        for entry, size in zip(listed, self._sizes, strict=True):
            sides = (np.array(list(entries(side)), object) for side in (entry.low, entry.high))
            edges.append(np.array([np.broadcast_to(side, size) for side in sides]))
        rows, matrix = np.hstack(edges), self._matrix(self._entries(self._nominal_params))
        for i in np.flatnonzero(self._columns >= 0):
            column, factor = self._columns[i], matrix[i, self._columns[i]]
            low, high = (rows[:, i] if factor > 0 else rows[::-1, i]) / factor
            box[:, column] = np.maximum(box[0, column], low), np.minimum(box[1, column], high)
        rates = pairs(given["input_rate_limits"], len(self._controls))
        quantities = np.hstack([box[:, self.limited], rows[:, self._general]])
        return [box[:, n + self._controlled], rates, quantities]

    def classify(self, params: Params, states: Array, inputs: Array) -> None:
        """See what each quantity depends on, from these points."""
        if self._general.size:
            self.quantities.confirm(params, states, inputs)
            values = self.quantities(params, states, inputs)
            others = (states[:, ::-1], inputs), (states, inputs[:, ::-1])
            moved = (np.abs(self.quantities(params, *other) - values) > 0 for other in others)
            self.on_states, self.on_inputs = (each.any(axis=1) for each in moved)

    def fixed(self, bounds: Bounds) -> Bounds:
        """Return the limits without any that a function of the parameters has given."""
        given, quantities = self._given, bounds.quantities.copy()
        if callable(given.state_limits) or callable(given.constraints):
            quantities[:, : len(self.limited)] = [[-np.inf], [np.inf]]
        if callable(given.constraints) or callable(given.output_limits):
            quantities[:] = [[-np.inf], [np.inf]]
        moving = callable(given.input_limits) or callable(given.constraints)
        return bounds._replace(inputs=None if moving else bounds.inputs, quantities=quantities)

    def require_room(
        self, bounds: Bounds, u: Array, resting: Array, where: Callable[[], str]
    ) -> None:
        """Refuse a trim, with these controlled inputs and quantities, that is not well inside."""
        kinds = (bounds.inputs, self._controls, u), (bounds.quantities, self.names, resting)
        for edges, names, trim in kinds:
            if edges is None:
                continue
            for i in np.flatnonzero(~((edges[0] < trim) & (trim < edges[1]))):
                kind = "state_limits" if i < len(self.limited) else "its bounds"
                kind = "input_limits" if names is self._controls else kind
                raise TrimError(
                    f"the trim needs {names[i]}={trim[i]:.6g} at {where()}, which is not strictly "
                    f"inside {kind} ({edges[0, i]:g}, {edges[1, i]:g}); widen the limits"
                    + (" and constraints, if they are not an empty set," if self._sizes else "")
                    + " or choose another trim"
                )


def _by_name(given: Any, name: str) -> Mapping[Any, Any]:
    if not (given is None or isinstance(given, Mapping)):
        raise TypeError(
            f"{name} must be a dict, {{name or index: (low, high)}}, or a function of params that "
            f"returns one, not {given!r:.60}"
        )
    return given or {}


def _opened(pairs: Any) -> Any:
    """Replace None, for a side or for a whole pair, by infinite limits."""
    if pairs is None:
        return [-np.inf, np.inf]
    if not isinstance(pairs, (list, tuple)):
        return pairs
    if len(pairs) == 2 and not any(np.ndim(side) for side in pairs):
        return [-np.inf if pairs[0] is None else pairs[0], np.inf if pairs[1] is None else pairs[1]]
    return [_opened(pair) for pair in pairs]
