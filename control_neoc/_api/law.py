"""Feedback laws, as users hold them."""

from collections.abc import Mapping
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._errors import warn
from .._export.exporting import exported_law
from .._export.servo import exported_design
from .._methods.checks.verdicts import on_one_plant
from .._methods.tuning.family import Family
from .._model.model import flat
from .._model.plant import Plant
from .._model.reading.arguments import (
    choice,
    law_states,
    over_states,
    state_columns,
    whole_number,
    with_remembered,
)
from .._model.reading.parameters import copied, mapping
from .._problem.laws.controllers import frozen, model_loop, tracker
from .._problem.laws.feedback import Feedback, LinearFeedback
from .._problem.laws.online import OnlineFeedback
from .._runtime.portable.evaluator import controller_of
from .._runtime.systems import controller_system
from .._simulation.model_loop import ModelLoop
from .._simulation.scenarios import Scenarios, generator
from .._simulation.subject import Bench, Subject
from .._synthesis.subjects import subject_of
from .._trajectories.plans import predicted
from .._types import Array, Params, no_tick
from .portable import PortableLaw
from .progress import working
from .reports.certificate import Certificate, certificate, certify, replayed, split_ranges
from .reports.optimality import OptimalityGap, measure_gap
from .reports.verification import Verification, verify, verify_on
from .reviewed import Reviewed, loop_on


def planned_response(
    plant: Plant, params: Params, times: Array, x: Array, u: Array
) -> ct.TimeResponseData:
    points = zip(times.tolist(), x.T.copy(), u.T.copy(), strict=True)
    y = np.transpose([flat(plant.output(*point, copied(params))) for point in points])
    names = {"state_labels": plant.states, "input_labels": plant.inputs}
    return ct.TimeResponseData(
        times, y, x, u, output_labels=plant.outputs, issiso=False, title="Plan", **names
    )


class Law(Reviewed):
    """A state feedback law for one set of parameters. Designs make these.

    Examples
    --------
    >>> from control_neoc import lqr_sensitivity
    >>> law = lqr_sensitivity([[0]], [[1]], 4, 1).nominal
    >>> law([1.5]), round(law.value([1.5]), 9)
    (array([-3.]), 4.5)
    >>> law.verify().stable
    True
    """

    def __init__(self, family: Family, feedback: Feedback, kind: str) -> None:
        self._family, self._feedback, self._kind = family, feedback, kind

    def __repr__(self) -> str:
        return f"<{self._kind} law at {self._feedback.point.description}>"

    @property
    def params(self) -> Params:
        """The parameters that the law was made for."""
        return copied(self._feedback.point.params, whole=True)

    def __call__(self, x: ArrayLike, *, remembered: ArrayLike | None = None) -> Array:
        """Return the plant's inputs, within any limits and with uncontrolled ones at trim.

        Parameters
        ----------
        x : (n,) or (n, k) array_like
            States in the plant's own coordinates, followed by any integrators. A grid from
            ``np.meshgrid`` will do too, and the result then has its shape.
        remembered : (samples, m) or (samples, m, k) array_like, optional
            With a delay or limits on rates, the controlled inputs that were given before,
            newest first: one for each sample of the delay, or else the last. At trim by default.

        Returns
        -------
        (m,) or (m, k) ndarray
        """
        return over_states(lambda x: self._feedback(self._states(x, remembered)), x)

    def _states(self, x: ArrayLike, remembered: ArrayLike | None) -> Array:
        problem = self._family.problem
        states = law_states(x, problem.own)
        if remembered is None and not problem.memory.size:
            return states
        trim = problem.memory.of(self._feedback.point.centre)
        return with_remembered(states, remembered, trim, problem.memory.width)

    def value(self, x: ArrayLike, *, remembered: ArrayLike | None = None) -> Any:
        """Return the predicted optimal cost: a float for one state, a (k,) array for many."""
        law = self._feedback
        value = over_states(
            lambda x: law.value(law.point.deviation(self._states(x, remembered))), x
        )
        return value if np.ndim(value) else float(value)

    def plan(self, x: ArrayLike, *, remembered: ArrayLike | None = None) -> ct.TimeResponseData:
        """Return the run that an online law predicts from a state.

        It has the plant's states at the start of each stage, and the inputs that then act.

        Parameters
        ----------
        x : (n,) array_like
            States, as for a call of the law.
        remembered : array_like, optional
            Likewise.
        """
        law, problem = self._feedback, self._family.problem
        if not isinstance(law, OnlineFeedback):
            raise ValueError('only a law by method="online" has a plan; simulate closed_loop()')
        states = self._states(x, remembered)
        if states.size != len(states):
            raise ct.ControlDimension(f"a plan is from one state, not from {states.shape[1]}")
        point, dx = law.point, law.point.deviation(states.ravel())
        if not (plans := law.plans(dx)).converged.all():
            warn("the plan has not converged; the limits may not allow a way home from this state")
        samples, xs, us = predicted(law.planning, point, (point.centre + dx)[:, None], plans)
        times = samples * point.timebase.period
        xs = (
            xs[..., 0].T
            + np.outer(point.velocity, times)
            + (states.ravel() - point.centre - dx)[: len(point.x), None]
        )
        inputs = point.held[:, None] + problem.picks @ us[..., 0].T
        return planned_response(problem.plant, point.params, times, xs, inputs)

    def worst_disturbance(self, x: ArrayLike) -> Array:
        """Return the opponent's inputs in a game, in the order of `disturbance_indices`.

        Parameters
        ----------
        x : (n,) or (n, k) array_like
            States, as for a call of the law.
        """
        if not (opponent := self._family.problem.opponent):
            raise ValueError("this design is no game; give it disturbance_indices and gamma")
        point = self._feedback.point
        w = self._feedback.worst_disturbance(point.deviation(self._states(x, None)))
        return (w.T + point.u[opponent.indices]).T

    def _subject(self, many: bool = False, scheduled: Any = None) -> Subject:
        if not scheduled:
            return subject_of(self._family, self._feedback, frozen(self._feedback))
        if self._kind != "nominal":
            raise ValueError("scheduled tests the design's controller; ask design.nominal")
        for name in (name for name, ends in scheduled.items() if not ends):
            raise ValueError(f"give the range of {name}, as scheduled={{{name!r}: (low, high)}}")
        family = self._family.measuring(scheduled)
        for name in scheduled:
            family.problem.parameters.direction(name)  # it refuses one that is not followed
        tables = exported_design(family, scheduled, no_tick).sharing(compiled=True)
        return subject_of(family, family.origin.law(), controller_of(tables, scheduled))

    def _plant_params(self, params: Mapping[str, Any] | None) -> Params:
        own = self._feedback.point.params
        return self._family.problem.parameters.updated(own | dict(mapping(params, "params")))

    def controller(
        self, *, reference: bool = False, name: str | None = None
    ) -> ct.NonlinearIOSystem:
        """Return the law as a system from the plant's state names to its input names.

        It is static, but for any integrators and remembered inputs, whose zero state is the
        trim. It is frozen: the ``params=`` of a simulation changes the plant only. Warns if
        the loop is locally unstable.

        Parameters
        ----------
        reference : bool
            Take the inputs ``xd``, ``ud`` and ``x`` of ``ct.create_statefbk_iosystem``, and
            apply the law to ``x - xd`` around ``ud``. The outputs are the controlled inputs.
        name : str, optional
            Name of the system.
        """
        with working():
            ModelLoop(self._feedback, self._plant_params(None)).warn_if_unstable("the loop")
            if choice(reference, "reference", (True, False)):
                return tracker(self._feedback, name)
            return controller_system(frozen(self._feedback), name)

    def closed_loop(
        self, params: Params | None = None, *, plant: Any = None, name: str | None = None
    ) -> ct.NonlinearIOSystem:
        """Return the plant under this law. Warns if the loop is locally unstable.

        Parameters
        ----------
        params : dict, optional
            New values for the plant alone; the rest are those of `Law.params`.
        plant : InputOutputSystem, optional
            The true plant, in place of the model. `params` are then its own.
        name : str, optional
            Name of the system.

        Returns
        -------
        NonlinearIOSystem
            Its inputs are disturbances added to the plant's inputs. Its outputs are the
            plant's, then the applied inputs. It is a `StateSpace` if the plant and the law
            are linear and the trim is zero.
        """
        with working():
            if plant is not None:
                bench = Bench(self._subject(), params, plant)
                if (linear := bench.linear()).unstable:
                    warn(
                        "the loop is locally unstable on this plant, with the poles "
                        f"{linear.poles.round(4)}"
                    )
                return loop_on(bench, name)
            params = self._plant_params(params)
            ModelLoop(self._feedback, params).warn_if_unstable("the loop")
            return model_loop(frozen(self._feedback), self._feedback.point, params, name)

    def verify(self, params: Params | None = None, *, plant: Any = None) -> Verification:
        """Simulate the loop from states across the domain (for LQR, the unit ball).

        In a game, the model is run against the law's worst disturbance, and against none.

        Parameters
        ----------
        params : dict, optional
            New values for the plant alone; the rest are those of `Law.params`.
        plant : InputOutputSystem, optional
            The true plant, in place of the model. `params` are then its own.
        """
        with working():
            if plant is not None:
                bench = Bench(self._subject(), params, plant)
                return verify_on(bench, self._feedback, self._family.test_points())
            actual = self._family.problem.at(self._plant_params(params))
            return verify(self._feedback, actual, self._family.test_points())

    def certify(
        self,
        params: Mapping[str, Any] | None = None,
        *,
        plant: Any = None,
        scheduled: Any = None,
        runs: int = 5000,
        seed: int = 0,
    ) -> Certificate:
        """Bound the share of starts from which the law settles and keeps every limit.

        The starts are drawn from the domain (for LQR, the unit ball), and played no part in
        the design.

        Parameters
        ----------
        params : dict, optional
            New values for the plant alone. A ``(low, high)`` range is drawn anew for each run.
        plant : InputOutputSystem, optional
            The true plant, in place of the model. `params` are then its own.
        scheduled : dict, optional
            ``{name: (low, high)}`` for parameters or inputs that are drawn too, and of which the
            controller is told. It is then that of `Design.export`.
        runs : int
            How many to make. 5000 without a failure show 99.9%.
        seed : int
            Of the starts and the draws.
        """
        problem = self._family.problem
        with working("certify", None) as tick:
            if plant is not None or scheduled or split_ranges(params, problem.parameters)[1]:
                return certify(self._bench(params, plant, scheduled), runs, seed, tick)
            rng, own = generator(whole_number(seed, "seed", 0)), self._plant_params(params)
            starts = self._family.random_points(rng, whole_number(runs, "runs", 1))
            found = on_one_plant(self._feedback, problem.at(own), starts, tick)
        return certificate(found, {}, problem.own, lambda k: self._replay(own, starts[:, [k]]))

    def _replay(self, params: Params, start: Array) -> ct.TimeResponseData:
        problem = self._family.problem
        dx = (problem.units[:, None] * start)[: len(problem.scale)]
        with working():
            return replayed(Scenarios(Bench(self._subject(), params, None), 1, 0, dx), 0)

    def optimality_gap(
        self, params: Params | None = None, *, initial_states: ArrayLike | None = None
    ) -> OptimalityGap:
        """Compare the law's closed-loop cost with direct optimal control from the same states.

        Parameters
        ----------
        params : dict, optional
            New values for the plant alone; the rest are those of `Law.params`.
        initial_states : (n, k) array_like, optional
            By default, about 20 states from across the domain (for LQR, the unit ball).
        """
        if self._family.problem.opponent:
            raise ValueError(
                "an optimality gap means nothing in a game, which has a saddle point and no least "
                "cost; verify() compares the cost against the worst disturbance with the value"
            )
        with working("optimality_gap", None) as tick:
            problem = self._family.problem
            actual, starts = problem.at(self._plant_params(params)), self._family.typical_points()
            if initial_states is not None:
                states = state_columns(initial_states, problem.own)
                dx = problem.padded(states - actual.centre[: len(states), None])
                starts = dx / problem.units[:, None]
            return measure_gap(self._feedback, actual, starts, tick)

    def export(self) -> PortableLaw:
        """Return the law as arrays that need no plant. Warns if that costs accuracy."""
        with working("export", None) as tick:
            ModelLoop(self._feedback, self._plant_params(None)).warn_if_unstable("the loop")
            return PortableLaw(exported_law(self._feedback, self._family, tick))


class LinearLaw(Law):
    """A `Law` of the form ``u = u_eq - K dx``, from `lqr_sensitivity`."""

    _feedback: LinearFeedback

    @property
    def K(self) -> Array:
        """The gain, with a row for each controlled input."""
        return self._feedback.K.copy()

    @property
    def S(self) -> Array:
        """The matrix of the predicted cost, ``dx' S dx``."""
        return self._feedback.S.copy()
