"""Limits on inputs and states, which may depend on the parameters."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import TrimError
from .._model.plant import Plant
from .._reading.arguments import intervals, selection
from .._reading.parameters import copied, evaluated
from .._types import Array, Params

SLACK = 0.01  # a run keeps a state limit if it passes it by less than this share of its room


class Bounds(NamedTuple):
    """The limits at one set of parameters, as rows (low, high); None if there are none."""

    inputs: Array | None  # of the controlled inputs
    states: Array | None  # of all of the plant's states; infinite where open


class Limits:
    """Reads `input_limits` and `state_limits`."""

    def __init__(
        self, inputs: Any, states: Any, controls: list[str], plant: Plant, nominal: Params
    ) -> None:
        self._inputs, self._states = copied(inputs), copied(states)
        self._controls, self._names = controls, plant.states
        self.nominal = self._read(nominal)
        self.constant = not (callable(inputs) or callable(states))

    def __call__(self, params: Params) -> Bounds:
        return self.nominal if self.constant else self._read(params)

    def _read(self, params: Params) -> Bounds:
        inputs = evaluated("input_limits", self._inputs, params)
        states = evaluated("state_limits", self._states, params)
        if inputs is not None:
            inputs = intervals(_opened(inputs), "input_limits", self._controls, True)
        return Bounds(inputs, None if states is None else self._read_states(states))

    def _read_states(self, given: Any) -> Array | None:
        if not isinstance(given, Mapping):
            raise TypeError(
                "state_limits must be a dict, {name or index: (low, high)}, or a function of "
                f"params that returns one, not {given!r:.60}"
            )
        edges = np.outer([-np.inf, np.inf], np.ones(len(self._names)))
        positions: Any = selection(list(given), "state_limits", self._names) if given else []
        for i, pair in zip(positions, given.values(), strict=True):
            edges[:, [i]] = intervals(_opened(pair), "state_limits", [self._names[i]], True)
        return edges if np.isfinite(edges).any() else None

    def require_room(self, bounds: Bounds, x: Array, u: Array, where: Callable[[], str]) -> None:
        """Refuse a trim, with controlled inputs `u`, that is not strictly inside the limits."""
        kinds = ("input", self._controls, u), ("state", self._names, x)
        for edges, (kind, names, trim) in zip(bounds, kinds, strict=True):
            if edges is None:
                continue
            for i in np.flatnonzero((trim <= edges[0]) | (trim >= edges[1])):
                raise TrimError(
                    f"the trim needs {names[i]}={trim[i]:.6g} at {where()}, which is not strictly "
                    f"inside {kind}_limits ({edges[0, i]:g}, {edges[1, i]:g}); "
                    "widen the limits or choose another trim"
                )


def _opened(pairs: Any) -> Any:
    """Replace None by an infinite limit."""
    if not isinstance(pairs, (list, tuple)):
        return pairs
    if len(pairs) == 2 and any(side is None for side in pairs):
        return [-np.inf if pairs[0] is None else pairs[0], np.inf if pairs[1] is None else pairs[1]]
    return [_opened(pair) for pair in pairs]
