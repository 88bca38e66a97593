"""What a filter knows of a problem: its model, with some parameters as states, and its noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._errors import warn
from .._model.calls import with_parameters
from .._model.clock import require_time_invariant
from .._model.model import Model
from .._model.reading.arguments import weight
from .._numerics.arrays import increment, scattered
from .._numerics.steppers import COARSE, substeps_for
from .._runtime.links.filter import FilterModel, by_run, triangular
from .._types import Array, Params
from .motion import Motion
from .regulator import OperatingPoint, RegulatorProblem

_NUDGE = 1e-6  # of a typical size, for a model without a trace
_FIRST_STATES, _FIRST_PARAMETERS = 0.5, 0.15  # of a typical size: standard deviations without P0
_MOST_SUBSTEPS = 8  # that are spent on accuracy; stability may take more


class Sensors:
    """The estimate holds the plant's states, and then the parameters that are `estimated`."""

    def __init__(
        self,
        problem: RegulatorProblem,
        estimated: Sequence[str],
        ranges: Mapping[str, Array] | None = None,
    ) -> None:
        """Some of the parameters may be known to lie in `ranges`."""
        self.problem, self.estimated, nominal = problem, list(estimated), problem.nominal
        plant, n, self.params = problem.plant, len(nominal.x), nominal.params
        output = partial(plant.output, 0.0)
        self.outputs = plant.output_names(nominal.x, nominal.u, nominal.params)
        self.measure = Model(output, len(self.outputs), "the plant's output", problem.rates.names)
        self.measure.require(nominal.params, nominal.x, nominal.u, where=lambda: "the trim")
        self.models = [
            with_parameters(model, n, estimated) for model in (problem.rates, self.measure)
        ]
        self.names = [*plant.states, *estimated]
        values = np.array([nominal.params[name] for name in estimated], float)
        self.start = np.append(nominal.x, values)
        sizes = [
            abs(value) or problem.parameters.sizes.get(name) or 1
            for name, value in zip(estimated, values, strict=True)
        ]
        for name, ends in (ranges or {}).items():
            sizes[self.estimated.index(name)] = np.ptp(ends)
        self.scale = np.append(problem.scale, sizes)
        self.steps = _NUDGE * self.scale
        self._x = nominal.x[:, None] + problem.scale[:, None] * scattered(n, 8) / 4
        self._u = problem.nudged_inputs(nominal.u, 8, 1 / 64)

    def examine(self) -> None:
        """Refuse outputs that depend on the time, and warn of any that a loop cannot simulate."""
        problem, plant, x, u = self.problem, self.problem.plant, self._x, self._u
        if not problem.linear:
            as_update = replace(plant, update=plant.output, states=self.outputs)
            require_time_invariant(as_update, self.params, x, u, "output")
        direct = (self.measure(self.params, x, u) != self.measure(self.params, x, u[:, ::-1])).any(
            axis=1
        )
        if direct.any() and plant.discrete and not problem.memory.delay:
            warn(
                f"{self.outputs[direct.argmax()]} depends on the input of the same step, which a "
                "controller cannot know when it measures. The filter and the closed loop take it "
                "to be the input of the step before; use input_delay=1 if that is not so"
            )

    def turns(self) -> tuple[Array, Array]:
        """Return the outputs that wrap with an angle, and the angles whose turns nothing sees."""
        wrapping, periodic, x, u = set[int](), [], self._x, self._u
        rates, measure = (
            partial(model, self.params) for model in (self.problem.rates, self.measure)
        )
        for i in self.problem.angles:
            unit, y = np.eye(len(x))[:, [i]], measure(x, u)
            alike = np.isclose(measure(x + math.tau * unit, u), y, 1e-9, 1e-9).all(axis=1)
            slopes = np.median(np.abs(measure(x + 1e-3 * unit, u) - y), axis=1) / 1e-3
            wrapping |= set(np.flatnonzero(alike & (np.abs(slopes - 1) < 1e-6)).tolist())
            turned = increment(
                rates(x + math.tau * unit, u), math.tau * unit, self.problem.plant.discrete
            )
            if alike.all() and np.allclose(turned, rates(x, u), 1e-9, 1e-9):
                periodic.append(i)
        return np.array(sorted(wrapping), int), np.array(periodic, int)

    def model(self, names: Sequence[str] = (), signals: Array | None = None) -> FilterModel:
        """Return the model at these values of some parameters, which all runs share."""
        params = self.params
        if names and signals is not None:
            given = zip(names, signals[:, 0].tolist(), strict=True)
            params = params | {name: value for name, value in given if math.isfinite(value)}
        return FilterModel(*(partial(self._linearised, model, params) for model in self.models))

    def _linearised(
        self, model: Model, params: Params, estimate: Array, u: Array
    ) -> tuple[Array, Array]:
        value, slopes = model.jacobian(params, self.steps, estimate, u)
        return value, slopes.transpose(1, 2, 0)

    def confirm(self, params: Params, estimates: Array, inputs: Array) -> bool:
        agreed = [
            model.confirm_slopes(params, self.steps, estimates, inputs) for model in self.models
        ]
        return all(agreed)

    def first_root(self) -> Array:
        """Return that of the default P0."""
        n = len(self.problem.scale)
        return np.diag(
            np.repeat([_FIRST_STATES, _FIRST_PARAMETERS], [n, len(self.estimated)]) * self.scale
        )

    def substeps(self, others: Sequence[OperatingPoint] = ()) -> int:
        """Return how many steps of integration a sample needs, at these other points too."""
        nominal, problem = self.problem.nominal, self.problem
        if not nominal.timebase.sampled:
            return 1
        motion = Motion(nominal, nominal, nominal.centre)
        fastest = max(np.abs(point.plant_poles).max() for point in (nominal, *others))
        pace = fastest * nominal.timebase.period
        z = np.resize(np.cos(np.arange(16 * len(problem.states))), (len(problem.states), 16)) / 2
        needed = motion.substeps_needed(
            z, problem.nudged_inputs(nominal.u, 16, 0.5), nominal.timebase.period, 1e-5
        )
        accurate = min(max(needed, substeps_for(pace)), _MOST_SUBSTEPS)
        return int(max(accurate, substeps_for(pace, COARSE)))


def root_of(value: Any, name: str, rows: list[str]) -> Array:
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
    return triangular(by_run(sizes[:, None] * vectors * np.sqrt(values.clip(0))))[:, :, 0]
