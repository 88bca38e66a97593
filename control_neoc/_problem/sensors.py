"""What a filter knows of a problem: its model, with some parameters as states, and its noise."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._model.calls import with_parameters
from .._model.model import Model, flat
from .._model.plant import labels
from .._reading.arguments import weight
from .._reading.parameters import copied
from .._runtime.filter import Sensed, triangular
from .._types import Array, Params
from .motion import Motion
from .regulator import Regulator

_NUDGE = 1e-6  # of a typical size, for a model without a trace
_FIRST_STATES, _FIRST_PARAMETERS = 0.5, 0.15  # of a typical size: standard deviations without P0
_ACCURATE, _STABLE, _MOST_PARTS = (
    0.12,
    1.2,
    8,
)  # a step times the fastest pole, and steps for the first


class Sensors:
    """The estimate holds the plant's states, and then the parameters that are `estimated`."""

    def __init__(self, problem: Regulator, estimated: Sequence[str]) -> None:
        self.problem, self.estimated, nominal = problem, list(estimated), problem.nominal
        plant, n = problem.plant, len(nominal.x)
        output = partial(plant.output, 0.0)
        count = flat(output(nominal.x.copy(), nominal.u.copy(), copied(nominal.params))).size
        self.outputs = plant.outputs or labels("y", count)
        measure = Model(output, len(self.outputs), "the plant's output", problem.rates.names)
        measure.require(nominal.params, nominal.x, nominal.u, where=lambda: "the trim")
        self.models = [with_parameters(model, n, estimated) for model in (problem.rates, measure)]
        self.names = [*plant.states, *estimated]
        values = np.array([nominal.params[name] for name in estimated], float)
        self.start = np.append(nominal.x, values)
        self.scale = np.append(problem.scale, np.where(values, np.abs(values), 1))
        self.steps = _NUDGE * self.scale

    def model(self, params: Params) -> Sensed:
        return Sensed(*(partial(self._linearised, model, params) for model in self.models))

    def _linearised(
        self, model: Model, params: Params, estimate: Array, u: Array
    ) -> tuple[Array, Array]:
        value, slopes = model.jacobian(params, self.steps, estimate[:, None], u[:, None])
        return value[:, 0], slopes[0]

    def confirm(self, params: Params, estimates: Array, inputs: Array) -> bool:
        agreed = [
            model.confirm_slopes(params, self.steps, estimates, inputs) for model in self.models
        ]
        return all(agreed)

    def roots(self, QN: Any, RN: Any, P0: Any) -> list[Array]:
        """Return triangular roots of P0, QN and RN."""
        if P0 is None:
            shares = np.repeat(
                [_FIRST_STATES, _FIRST_PARAMETERS], [len(self.problem.scale), len(self.estimated)]
            )
            P0 = np.diag((shares * self.scale) ** 2)
        given = ("P0", P0, self.names), ("QN", QN, self.names), ("RN", RN, self.outputs)
        return [_root(value, name, rows) for name, value, rows in given]

    def parts(self) -> int:
        """Return how many steps of integration a sample needs."""
        nominal, problem = self.problem.nominal, self.problem
        if not nominal.timebase.sampled:
            return 1
        motion = Motion(nominal, nominal, nominal.centre)
        reach = np.abs(motion.stepper.poles).max() * nominal.timebase.period
        z = np.resize(np.cos(np.arange(16 * len(problem.states))), (len(problem.states), 16)) / 2
        needed = motion.parts_needed(
            z, problem.nudged_inputs(nominal.u, 16, 0.5), nominal.timebase.period, 1e-5
        )
        return max(
            min(max(needed, math.ceil(reach / _ACCURATE)), _MOST_PARTS), math.ceil(reach / _STABLE)
        )


def _root(value: Any, name: str, rows: list[str]) -> Array:
    try:
        covariance = weight(value, name, len(rows))
    except ValueError as error:
        raise type(error)(
            f"{error}. It is a covariance, with a row for each of {rows!s:.300}"
        ) from None
    sizes = np.sqrt(np.abs(np.diag(covariance)))
    sizes[sizes == 0] = 1
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    if values[0] < (1e-12 if name == "RN" else -1e-9):
        kind = "definite, since no sensor is perfect" if name == "RN" else "semidefinite"
        least = np.linalg.eigvalsh(covariance)[0]
        raise ValueError(
            f"{name} is a covariance with the eigenvalue {least:.4g}; it must be positive {kind}"
        )
    return triangular(sizes[:, None] * vectors * np.sqrt(values.clip(0)))
