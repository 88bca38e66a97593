"""A filter for a law along a trajectory. Its model has the time as its one signal."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._errors import warn
from .._export.links import with_slopes
from .._export.trajectories import exported_feedback
from .._model.calls import timed_models
from .._model.model import Model
from .._numerics.arrays import scattered
from .._problem.sensors import root_of
from .._runtime.controller import Controller, Estimator
from .._runtime.links.filter import Filter, FilterModel
from .._runtime.portable.tables import FilterTables, Tables
from .._runtime.wiring import Wiring
from .._simulation.plant import SimulatedPlant
from .._simulation.simulation import simulate
from .._trajectories.accurate.feedback import TrajectoryFeedback
from .._types import Array, Params

_NUDGE = 1e-6  # the step of a difference, as a share of a state's range
_FIRST_DOUBT = 0.01  # the standard deviation without P0, as such a share
_PROBES = 40  # points along the trajectory at which the traces are checked
_RUNS = 4  # in the noisy trial
_SPACINGS = 20  # intervals over which a continuous trial holds its noise
_STRAYED = 0.5  # of a state's range


class TrajectoryFilter:
    def __init__(self, feedback: TrajectoryFeedback, QN: Any, RN: Any, P0: Any) -> None:
        problem, params, plant = feedback.problem, feedback.params, feedback.problem.plant
        self.feedback, self.scale = feedback, feedback.optimum.scale[: len(plant.states)]
        times = np.linspace(feedback.times[0], feedback.times[-1], _PROBES)
        x, u = feedback.planned(times)
        beside = 0.1 * self.scale[:, None] * scattered(len(x), _PROBES)
        self._probes = np.hstack([x, x + beside]), np.tile(u, 2), np.tile(times, 2)[None]
        self.outputs = plant.output_names(x[:, 0], u[:, 0], params, times[0])
        measure = timed_models(plant, (), len(self.outputs))[1]
        self.models = Model(self._update, len(x), "the plant's update"), measure
        for model in self.models:
            model.require(params, x[:, 0], u[:, 0], times[:1], where=lambda: "the initial state")
            model.confirm_slopes(params, _NUDGE * self.scale, *self._probes)
        self.kalman = Filter(
            x[:, 0],
            np.diag(_FIRST_DOUBT * self.scale) if P0 is None else root_of(P0, "P0", plant.states),
            root_of(QN, "QN", plant.states),
            root_of(RN, "RN", self.outputs),
            np.zeros((2, 0)),
            problem.timebase.period if problem.timebase.sampled else 0,
            problem.substeps,
            problem.angular_outputs(u[:, 0]),
        )
        self._try_out()

    def _update(self, x: Array, u: Array, given: Array, params: Params) -> Array:
        """Over a sample, the plant is taken to be as it is in the middle."""
        problem = self.feedback.problem
        t = given[0] + (problem.timebase.period / 2 if problem.timebase.sampled else 0)
        return problem.update(np.minimum(t, problem.latest), x, u, params)

    def _sensed(self, present: Array) -> FilterModel:
        t = present.clip(*self.feedback.times[[0, -1]])
        return FilterModel(*(partial(self._linearised, model, t) for model in self.models))

    def _linearised(self, model: Model, t: Array, estimate: Array, u: Array) -> tuple[Array, Array]:
        value, slopes = model.jacobian(self.feedback.params, _NUDGE * self.scale, estimate, u, t)
        return value, slopes.transpose(1, 2, 0)

    def controller(self, applied: bool = False) -> Controller:
        estimator = Estimator(self.kalman, self._sensed, self.outputs, ())
        return self.feedback.controller(estimator, applied)

    def _try_out(self) -> None:
        """Warn if the loop loses the trajectory, from starts within P0 and under the noise."""
        feedback, kalman, controller = self.feedback, self.kalman, self.controller()
        problem, rng, u = feedback.problem, np.random.default_rng(0), controller.layout.trim
        wiring = Wiring.of(problem.plant, controller, kalman.start, u, feedback.params)
        count = len(feedback.breaks) - 1 if problem.timebase.discrete else _SPACINGS
        spacing = np.ptp(feedback.times) / count
        noise = np.tensordot(
            kalman.noise_root, rng.normal(size=(len(self.outputs), count, _RUNS)), 1
        )
        if not problem.timebase.discrete:  # RN is then an intensity
            noise /= np.sqrt(spacing)
        errors = kalman.start_root @ rng.normal(size=(len(self.scale), _RUNS))
        starts = kalman.start[:, None] + errors.clip(*np.outer([-0.1, 0.1], self.scale)[..., None])
        plant = SimulatedPlant(wiring, feedback.params, (), self.scale)
        runs = simulate(plant, controller, starts, noise, spacing=spacing, t=feedback.times[0])
        gaps = np.abs(runs.states - feedback.planned(runs.times)[0][..., None]).max(axis=(1, 2))
        for i in np.flatnonzero(~(gaps < _STRAYED * self.scale))[:1]:
            warn(
                f"with this filter, {problem.plant.states[i]} strays from the trajectory by "
                f"{gaps[i]:.3g} in simulation; the outputs may not show it, or be too noisy"
            )

    def tables(self) -> Tables:
        points = [(self.feedback.params, *self._probes)]
        update, measure = (
            with_slopes(model, (), points, _NUDGE * self.scale) for model in self.models
        )
        sensing = FilterTables(tuple(self.outputs), (), self.kalman, update, measure)
        return replace(exported_feedback(self.feedback), sensing=sensing)
