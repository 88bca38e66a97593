"""The check that a plant does not depend on time.

No set of sample times can show that. So the plant is given a time that notices being used.
"""

from collections.abc import Iterable
from itertools import repeat
from typing import Any, NoReturn

import numpy as np

from .._errors import warn
from .._types import Array, Params
from .model import Model
from .plant import Plant

_TIMES = np.union1d(np.geomspace(1e-4, 1e6, 1000), np.arange(0, 200, 0.2) + 0.01)
_USES = "add sub mul truediv floordiv mod pow divmod"


class _Clock:
    used = False

    def _use(self, *arguments: Any) -> NoReturn:
        self.used = True
        raise TypeError("the time was used")

    __float__ = __int__ = __index__ = __bool__ = __neg__ = __abs__ = __round__ = __getattr__ = _use
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = __hash__ = _use


for _name in _USES.split():
    setattr(_Clock, f"__{_name}__", _Clock._use)
    setattr(_Clock, f"__r{_name}__", _Clock._use)


def require_time_invariant(
    plant: Plant, params: Params, states: Array, inputs: Array, part: str = "update"
) -> None:
    """Refuse a plant that is time-varying, or random, at any of these points."""
    call = Model(plant.update, len(plant.states), "").each
    points = list(zip(states.T, inputs.T, strict=True))

    def rates(times: Iterable[Any], where: Iterable[tuple[Array, Array]]) -> Array:
        pairs = zip(times, where, strict=False)
        with np.errstate(all="ignore"):
            return call((t, x.copy(), u.copy(), params.copy()) for t, (x, u) in pairs)

    clocks = [_Clock() for _ in points]
    at_zero, blind = rates(repeat(0.0), points), rates(clocks, points)
    defined = np.isfinite(at_zero).all(axis=1)
    suspects = defined & ([clock.used for clock in clocks] | (blind != at_zero).any(axis=1))
    if not suspects.any():
        return
    times = np.unique(np.ceil(_TIMES / plant.dt)) * plant.dt if plant.discrete else _TIMES
    chosen = np.resize(np.flatnonzero(suspects), len(times))
    later = rates(times.tolist(), (points[k] for k in chosen))
    for k, row in np.argwhere(~np.isclose(later, at_zero[chosen], 1e-12, 0))[:1]:
        raise ValueError(
            f"the plant is time-varying: the {part} of {plant.states[row]} at t={times[k]:.3g} "
            "differs from that at t=0 (or it is random). Make what changes a parameter, which a "
            "controller can follow with scheduled=, or an input"
        )
    warn(
        f"the plant's {part} uses the time, though no sampled time changed its result; the design "
        "is for the plant at t=0. Make whatever changes a parameter or an input"
    )
