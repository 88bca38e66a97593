"""A python-control system as plain functions that leave the system itself alone.

`dynamics` and `output` store their `params` in the system, and the functions of a
`StateSpace` or an interconnection cannot be pickled, so none of those is called.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import control as ct
import numpy as np

from .._types import Array, Params
from .model import flat
from .reading.arguments import real_array
from .reading.parameters import copied, same
from .rewiring import rewired
from .symbols import adopt
from .tracing import entries, is_symbolic

SystemFunction = Callable[[float, Array, Array, Params], Any]


@dataclass(frozen=True)
class Plant:
    update: SystemFunction
    output: SystemFunction
    states: list[str]
    inputs: list[str]
    outputs: list[str] | None  # None if only a call can tell how many there are
    dt: Any
    params: Params
    name: str
    batches: bool  # whether `update` is the package's own, and takes a column per point
    connected: bool = False  # whether it is an interconnection, which makes up its states' names

    @property
    def discrete(self) -> bool:
        return bool(self.dt)

    def output_names(self, x: Array, u: Array, params: Params, t: float = 0.0) -> list[str]:
        """Outputs that the system does not declare are counted by a call at this point."""
        if self.outputs is not None:
            return self.outputs
        return labels("y", flat(self.output(t, x.copy(), u.copy(), copied(params))).size)

    def readings(self, x: Array, u: Array, params: Params, scale: Array) -> list[str]:
        """Name the states as a controller reads them: an interconnection's, by their outputs."""
        if not (self.connected and self.outputs):
            return self.states
        moved = x + 1e-3 * scale * np.cos(1 + np.arange(len(x)))
        outputs = flat(self.output(0.0, moved.copy(), u.copy(), copied(params))).tolist()
        shown = dict(zip(outputs[::-1], self.outputs[::-1], strict=True))
        own = zip(self.states, moved.tolist(), strict=True)
        return [name if name in self.outputs else shown.get(value, name) for name, value in own]


def labels(prefix: str, count: int) -> list[str]:
    return [f"{prefix}[{i}]" for i in range(count)]


def require_state_space_form(sys: Any) -> None:
    if isinstance(sys, ct.LTI) and not isinstance(sys, ct.StateSpace):
        raise ct.ControlArgument(
            f"a {type(sys).__name__} has no states for Q to weight; give Q as {{output: weight}}, "
            "convert it to state space form with ct.ss(sys), or write the model in physical states"
        )


def read_system(sys: Any, nstates: int | None = None, ninputs: int | None = None) -> Plant:
    """Describe `sys`; the counts fill in for those that it leaves unspecified."""
    require_state_space_form(sys)
    if not isinstance(sys, ct.NonlinearIOSystem):
        raise ct.ControlArgument(
            f"sys must be a python-control system, not {type(sys).__name__}; "
            "make one with ct.nlsys(update, None, states=..., inputs=...)"
        )
    states = sys.state_labels if sys.nstates is not None else labels("x", nstates or 0)
    inputs = sys.input_labels if sys.ninputs is not None else labels("u", ninputs or 0)
    if not states or not inputs:
        raise ValueError(
            f"the plant has {len(states)} states and {len(inputs)} inputs, and needs some of "
            "each; declare them with states= and inputs= in ct.nlsys"
        )
    outputs = None if sys.noutputs is None else sys.output_labels
    update, output = _functions(sys)
    kind = isinstance(sys, ct.StateSpace), isinstance(sys, ct.InterconnectedSystem)
    return Plant(update, output, states, inputs, outputs, sys.dt, _params(sys), sys.name, *kind)


def _functions(sys: Any) -> tuple[SystemFunction, SystemFunction]:
    if isinstance(sys, ct.StateSpace):
        A, B, C, D = (real_array(getattr(sys, name), name) for name in "ABCD")
        return partial(linear_map, A, B), partial(linear_map, C, D)
    if isinstance(sys, ct.InterconnectedSystem):
        connected = _Interconnection(sys)
        return connected.update, connected.output
    return sys.updfcn, sys.outfcn or partial(_leading_states, sys.noutputs)


def _params(sys: Any) -> Params:
    """Collect the system's parameters, and those on which its subsystems agree."""
    parts = [_params(part) for part in getattr(sys, "syslist", [])]
    merged = {name: value for part in parts for name, value in part.items()}
    agreed = {k: v for k, v in merged.items() if all(same(p.get(k, v), v) for p in parts)}
    return copied(agreed | sys.params)


def linear_map(left: Array, right: Array, t: float, x: Array, u: Array, params: Params) -> Array:
    return left @ x + right @ u


def _leading_states(count: int | None, t: float, x: Array, u: Array, params: Params) -> Array:
    return x[:count]


class _Block:
    """A subsystem, and where its states, inputs and outputs lie among all."""

    def __init__(self, sys: Any, params: Params, starts: Array, stops: Array) -> None:
        self.states, self.inputs, self.outputs = map(slice, starts.tolist(), stops.tolist())
        self.params = params
        self.update, self.output = _functions(sys)

    def call(self, function: SystemFunction, t: float, x: Array, u: Array, params: Params) -> Array:
        arguments = t, x[self.states].copy(), u[self.inputs].copy(), self.params | params
        if not is_symbolic(x):
            return flat(function(*arguments))
        return adopt(np.array(list(entries(rewired(function)(*arguments))), object))


class _Interconnection:
    """An interconnection, evaluated from its public maps, on numbers or on symbols."""

    def __init__(self, sys: Any) -> None:
        self.connect_map, self.input_map = sys.connect_map.copy(), sys.input_map.copy()
        self.output_map = sys.output_map.copy()
        self.blocks = []
        starts = np.zeros(3, int)
        for part in sys.syslist:
            stops = starts + np.array([part.nstates, part.ninputs, part.noutputs])
            params = copied(part.params | sys.params, whole=True)
            self.blocks.append(_Block(part, params, starts, stops))
            starts = stops

    def _signals(self, t: float, x: Array, u: Array, params: Params) -> tuple[Array, Array]:
        """Return the subsystems' outputs and inputs once feedthrough has propagated."""
        external = inputs = self.input_map @ u
        outputs = adopt(np.zeros(self.connect_map.shape[1], x.dtype if is_symbolic(x) else float))
        for _ in range(len(self.blocks) + 1):
            for block in self.blocks:
                if block.outputs.stop > block.outputs.start:
                    outputs[block.outputs] = block.call(block.output, t, x, inputs, params)
            # A block may be undefined at the zeros that its inputs start from. A NaN that lasts
            # is returned.
            known = outputs if is_symbolic(x) else np.where(np.isfinite(outputs), outputs, 0)
            previous, inputs = inputs, self.connect_map @ known + external
            if _identical(previous, inputs):
                return outputs, self.connect_map @ outputs + external
        raise RuntimeError("algebraic loop in the interconnection")

    def update(self, t: float, x: Array, u: Array, params: Params) -> Array:
        inputs = self._signals(t, x, u, params)[1]
        dynamic = (block for block in self.blocks if block.states.stop > block.states.start)
        return np.concatenate([b.call(b.update, t, x, inputs, params) for b in dynamic])

    def output(self, t: float, x: Array, u: Array, params: Params) -> Array:
        return self.output_map @ np.concatenate(self._signals(t, x, u, params))


def _identical(first: Array, second: Array) -> bool:
    if not is_symbolic(second):
        return np.array_equal(first, second, equal_nan=True)
    slots = ([getattr(item, "slot", (item,)) for item in side] for side in (first, second))
    return next(slots) == next(slots)


def require_double_precision(
    plant: Plant, params: Params, x: Array, u: Array, t: float = 0.0
) -> None:
    result = plant.update(t, x.copy(), u.copy(), params.copy())
    if getattr(result, "dtype", None) in (np.float16, np.float32):
        raise ValueError(
            f"the plant's update returns {result.dtype}, which is too coarse to differentiate; "
            "compute it in float64"
        )
