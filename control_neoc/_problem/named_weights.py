"""A `Q` that weights outputs and states by name."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import control as ct
import numpy as np

from .._model.plant import Plant
from .._model.reading.arguments import nearest, real_array
from .._model.reading.parameters import evaluated
from .._model.rewiring import rewired
from .._model.tracing import has_symbols
from .._types import Array, Params
from .servo.setpoints import linearised
from .state_cost import takes_state


def is_named(Q: Any, params: Params) -> bool:
    return not takes_state(Q) and isinstance(evaluated("Q", Q, params), Mapping)


def with_states(sys: Any, Q: Any) -> Any:
    """A transfer function is a plant if no weight needs to know its states."""
    return ct.ss(sys) if isinstance(sys, ct.TransferFunction) and isinstance(Q, Mapping) else sys


def as_matrix(
    Q: Any, plant: Plant, states: list[str], controlled: Array, params: Params, x: Array, u: Array
) -> Any:
    """Return the matrix over the `states`, or a function of the parameters that gives it.

    An output is weighted through its slopes at the trim `x`, `u`.
    """
    outputs, n, rows = plant.output_names(x, u, params), len(x), {}
    slopes = linearised(plant, params, x, u)[1][n:]
    if not (weights := evaluated("Q", Q, params)):
        raise ValueError("Q is an empty dict; give a weight for at least one output or state")
    for name, weight in weights.items():
        if name in outputs:
            row = slopes[outputs.index(name)]
            if row[n + controlled].any():
                raise ValueError(
                    f"Q weights {name}, which depends on a controlled input directly; give the "
                    "plant a lag or a dead time there, or weight its states"
                )
            rows[name] = np.pad(row[:n], (0, len(states) - n))
        elif name in states:
            rows[name] = np.eye(len(states))[states.index(name)]
        else:
            known = dict.fromkeys([*outputs, *states])
            raise ValueError(f"Q names the unknown signal {name!r}{nearest(name, known)}")
        if (value := real_array(weight, f"Q[{name!r}]")).ndim or value < 0:
            raise ValueError(
                f"Q[{name!r}] must be one number, and not negative, not {weight!r:.60}"
            )
    return partial(_summed, Q, rows) if callable(Q) else _summed(Q, rows, params)


def _summed(Q: Any, rows: dict[str, Array], params: Params) -> Any:
    weights = rewired(Q)(params) if has_symbols(params) else evaluated("Q", Q, params)
    if weights.keys() != rows.keys():
        raise ValueError("Q must name the same signals at all parameters")
    return sum(np.outer(row, row) * weights[name] for name, row in rows.items())
