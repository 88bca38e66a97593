"""Continuous, discrete and sampled time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from scipy.integrate import LSODA

from ..._model.reading.arguments import positive_number
from ..._model.reading.parameters import evaluated
from ..._numerics.linear_quadratic import LinearQuadratic, held_integral
from ..._types import Array, Params

_MOST_STEPS = 20_000  # in one sample; a plant that needs more has run away


@dataclass(frozen=True)
class Timebase:
    """When a law acts. `dt` is as python-control has it, for the law's systems."""

    dt: Any
    sampled: bool = False  # the plant is continuous, and its input is held for dt

    @classmethod
    def read(cls, plant_dt: Any, sample_time: Any, params: Params) -> "Timebase":
        if sample_time is None:
            return cls(plant_dt)
        if plant_dt:
            raise ValueError(
                f"sample_time is for a continuous plant, and this one is already discrete-time "
                f"(dt={plant_dt}); leave sample_time out, or pass the continuous model"
            )
        return cls(
            positive_number(evaluated("sample_time", sample_time, params), "sample_time"), True
        )

    @property
    def discrete(self) -> bool:
        """Whether the law acts in steps."""
        return bool(self.dt)

    @property
    def period(self) -> float:
        return float(self.dt or 0)

    @property
    def stepping_plant(self) -> bool:
        """Whether the plant's update gives its next state, not its rate."""
        return self.discrete and not self.sampled

    def __str__(self) -> str:
        if self.sampled:
            return f"sampled every {self.dt:g}"
        return f"discrete, with dt={self.dt}" if self.dt else "continuous"

    def accumulate(self, integrals: Array, rates: Array) -> Array:
        """Return the update of a controller's integrators; `rates` are per step of the plant."""
        if not self.discrete:
            return rates
        return integrals + (self.period if self.sampled else 1) * rates

    def discretise(self, local: LinearQuadratic, nplant: int) -> LinearQuadratic:
        """Return the problem that the law sees. States from `nplant` on are its integrators."""
        if not self.sampled:
            return local
        n, generator = len(local.Z), np.zeros_like(local.W)
        generator[:nplant] = local.Z[:nplant]
        transition, W = held_integral(generator, local.W, self.period)
        transition[nplant:n] += self.period * local.Z[nplant:]
        return LinearQuadratic(transition[:n], W, True)

    def hold(
        self, rate: Callable[[float, Array], Array], t: float, x: Array, scale: Array, linear: bool
    ) -> Array:
        """Return the state of a sampled plant one period on; NaN if it does not get there."""
        if not np.isfinite(x).all():
            return x
        if linear:
            offset, generator = rate(t, 0 * x), np.zeros((len(x) + 1,) * 2)
            generator[:-1] = np.column_stack(
                [*(rate(t, unit) - offset for unit in np.eye(len(x))), offset]
            )
            return scipy.linalg.expm(self.period * generator)[:-1] @ np.append(x, 1)
        solver = LSODA(rate, t, x, t + self.period, rtol=1e-10, atol=1e-12 * scale)
        for _ in range(_MOST_STEPS):
            if solver.step() or solver.status != "running":
                break
        return solver.y if solver.status == "finished" else np.nan * x
