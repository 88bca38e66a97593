"""`TrajectoryNEOC`."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._errors import SynthesisError, assignments, listed, warn
from .._problem.manoeuvre import Cost, Interpolated, Manoeuvre, timeless, tracking_cost
from .._reading.arguments import require_positive_definite, vector, weight, whole_number
from .._trajectories.accurate.feedback import TrajectoryFeedback
from .._trajectories.accurate.planning import first_optimum, planned, resolved, task_of, too_large
from .._trajectories.accurate.refining import law_along
from .._trajectories.accurate.task import Optimum
from .._trajectories.accurate.variations import Variations
from .._types import Array, Params, Tick
from .progress import working
from .reports.tables import as_fields
from .trajectory_law import TrajectoryLaw

_ALIASES = {
    "x0": "initial_state",
    "X0": "initial_state",
    "cost": "integral_cost",
    "trajectory_cost": "integral_cost",
    "constraints": "trajectory_constraints",
}
_OTHER_SOLVERS = ("minimize_", "solve_ivp_", "trajectory_method", "return_x", "method")
_FIRST_STEP, _SHORTEST_STEP = 0.25, 1e-3  # shares of a homotopy's path


class TrajectoryNEOC:
    """An optimal trajectory, a feedback law around it, and their derivatives.

    The arguments are those of ``control.optimal.solve_optimal_trajectory``. Those that only
    steer its solver, such as `basis` and ``minimize_method``, are accepted and have no effect.

    Parameters
    ----------
    sys : NonlinearIOSystem
        The plant, in continuous or discrete time. It may depend on the time.
    timepts : array_like
        The times at which results are given. The solver's mesh is as fine as accuracy needs.
    initial_state : array_like
        The state at the first of them.
    integral_cost, terminal_cost : callable
        Functions of ``(x, u)``, such as those of ``quadratic_cost``.
    trajectory_constraints, terminal_constraints : list, optional
        The tuples of ``state_range_constraint`` and its like, or SciPy's objects.
    initial_guess : array_like or tuple, optional
        Inputs, constant or at `timepts`; or ``(states, inputs)``.
    basis, return_states, print_summary, log : optional
        Without effect.
    squeeze, transpose : bool, optional
        How a law's `states` and `inputs` are shaped, as for a time response.
    params : dict, optional
        Nominal values, which add to and override those of the plant.
    vary : str or iterable of str, optional
        The parameters to differentiate by; by default, every real scalar.
    progress : bool, optional
        Whether a homotopy shows a bar; by default, for long work in a terminal or a notebook.

    Attributes
    ----------
    nominal : TrajectoryLaw
        The optimum at the nominal parameters.

    Raises
    ------
    SynthesisError
        If the problem is infeasible, the solver stalls, or it stops at what is no minimum.

    Examples
    --------
    >>> import control as ct
    >>> plant = ct.nlsys(lambda t, x, u, p: u / p["m"], None, states=1, inputs=1, params={"m": 1.0})
    >>> design = TrajectoryNEOC(plant, [0, 1], [1], lambda x, u: u @ u, None, lambda x, u: x @ x)
    >>> round(design.nominal.cost, 6), design.nominal(0, [1]).round(6)
    (0.5, array([-0.5]))
    >>> round(design.neoc({"m": 1.1}).cost, 4)
    0.5475
    """

    __module__ = "control_neoc"

    def __init__(
        self,
        sys: ct.NonlinearIOSystem,
        timepts: ArrayLike,
        initial_state: ArrayLike | None = None,
        integral_cost: Callable[[Array, Array], Any] | None = None,
        trajectory_constraints: Any = None,
        terminal_cost: Callable[[Array, Array], Any] | None = None,
        terminal_constraints: Any = None,
        initial_guess: Any = None,
        basis: Any = None,
        squeeze: bool | None = None,
        transpose: bool | None = None,
        return_states: bool = True,
        print_summary: bool = False,
        log: bool = False,
        *,
        params: Params | None = None,
        vary: str | Iterable[str] | None = None,
        progress: bool | None = None,
        **keywords: Any,
    ) -> None:
        named = {
            "initial_state": initial_state,
            "integral_cost": integral_cost,
            "trajectory_constraints": trajectory_constraints,
        }
        for key, value in keywords.items():
            if key in _ALIASES and named[_ALIASES[key]] is None:
                named[_ALIASES[key]] = value
            elif not key.startswith(_OTHER_SOLVERS):
                raise ct.ControlArgument(
                    f"TrajectoryNEOC got the unexpected or repeated argument {key!r}"
                )
        problem = Manoeuvre(sys, timepts, named["initial_state"], params, vary)
        states, inputs = _read_guess(problem, initial_guess)
        cost = _cost(named["integral_cost"], "integral_cost")
        terminal = None if terminal_cost is None else _cost(terminal_cost, "terminal_cost")
        problem.pose(
            cost, terminal, named["trajectory_constraints"], terminal_constraints, inputs[:, 0]
        )
        self._design(
            problem, states, inputs, {"squeeze": squeeze, "transpose": transpose}, progress
        )

    @classmethod
    def tracking(
        cls,
        sys: ct.NonlinearIOSystem,
        timepts: ArrayLike,
        states: Any,
        inputs: ArrayLike | None,
        Q: ArrayLike,
        R: ArrayLike,
        trajectory_constraints: Any = None,
        terminal_cost: Any = None,
        terminal_constraints: Any = None,
        *,
        initial_state: ArrayLike | None = None,
        params: Params | None = None,
        vary: str | Iterable[str] | None = None,
        progress: bool | None = None,
    ) -> "TrajectoryNEOC":
        """Follow a reference, feasible or not, with preview of all of it.

        The cost is ``dx'Q dx + du'R du``, in the deviations from the reference. Along a feasible
        one, the law is time-varying LQR.

        Parameters
        ----------
        sys, timepts
            As for the class.
        states, inputs : array_like
            The reference at `timepts`, by columns; splines join them. `states` may be a
            ``control.flatsys`` trajectory, and `inputs` then None. Otherwise None is zero.
        Q, R : array_like
            Weights. A scalar stands for a multiple of the identity.
        trajectory_constraints, terminal_constraints : list, optional
            As for the class.
        terminal_cost : array_like or callable, optional
            A weight on the last ``dx``, or a function of ``(x, u)``. By default there is none.
        initial_state : array_like, optional
            By default, the reference's.
        params, vary, progress : optional
            As for the class.
        """
        if hasattr(states, "eval"):
            states, flat_inputs = states.eval(np.array(timepts, float))
            inputs = flat_inputs if inputs is None else inputs
        first = (
            np.reshape(states, (-1, len(np.ravel(timepts))))[:, 0] if np.ndim(states) == 2 else 0
        )
        problem = Manoeuvre(
            sys, timepts, first if initial_state is None else initial_state, params, vary
        )
        x = problem.signal(states, "states", problem.plant.states)
        u = problem.signal(0 if inputs is None else inputs, "inputs", problem.plant.inputs)
        problem.start = x[:, 0].copy() if initial_state is None else problem.start
        problem.reference = Interpolated(problem.times, np.vstack([x, u]))
        Q, R = weight(Q, "Q", len(x)), weight(R, "R", len(u))
        require_positive_definite(R)
        terminal: Cost | None = None
        if callable(terminal_cost):
            terminal = _cost(terminal_cost, "terminal_cost")
        elif terminal_cost is not None:
            terminal = partial(tracking_cost, weight(terminal_cost, "terminal_cost", len(x)), 0 * R)
        problem.pose(
            partial(tracking_cost, Q, R),
            terminal,
            trajectory_constraints,
            terminal_constraints,
            u[:, 0],
        )
        design = cls.__new__(cls)
        design._design(problem, x, u, {}, progress, doubtful=np.abs(Q).sum(axis=1) == 0)
        return design

    def _design(
        self,
        problem: Manoeuvre,
        states: Array | None,
        inputs: Array,
        shaping: Params,
        progress: bool | None,
        doubtful: Array | None = None,
    ) -> None:
        self._problem, self._shaping, self._progress = problem, shaping, progress
        with working():
            self._feedback = planned(problem, first_optimum(problem, states, inputs, doubtful))
        self.nominal = self._law(self._feedback, "nominal")

    def _law(
        self, feedback: TrajectoryFeedback, kind: str, cost: float | None = None
    ) -> TrajectoryLaw:
        return TrajectoryLaw(
            feedback,
            feedback.variations.optimum.cost if cost is None else cost,
            kind,
            self._shaping,
        )

    def __repr__(self) -> str:
        problem, optimum = self._problem, self._feedback.variations.optimum
        pairs = zip(problem.parameters.varied, problem.parameters.values, strict=True)
        fields = {
            "time": f"{problem.times[0]:g} to {problem.times[-1]:g}, in "
            f"{len(optimum.nodes.lengths)} {'steps' if optimum.task.discrete else 'intervals'}",
            "cost": f"{optimum.cost:.8g}",
            "varied": listed([assignments([name], [value]) for name, value in pairs]),
        }
        if why := problem.point.pointwise or problem.final.pointwise:
            fields["plant calls"] = f"point by point, which is slow: {why}"
        return as_fields(f"Trajectory NEOC design for {problem.plant.name}", fields)

    @property
    def vary(self) -> list[str]:
        """The names of the parameters that the design can follow."""
        return list(self._problem.parameters.varied)

    def _start(self, initial_state: ArrayLike | None) -> Array:
        problem = self._problem
        return (
            problem.start
            if initial_state is None
            else vector(initial_state, "initial_state", problem.plant.states)
        )

    def neoc(
        self, params: Params | None = None, initial_state: ArrayLike | None = None
    ) -> TrajectoryLaw:
        """Return the optimum to first order in a change, by arithmetic only.

        It warns if the change is too large for one step, as when other constraints become active.

        Parameters
        ----------
        params : dict, optional
            New values of varied parameters.
        initial_state : array_like, optional
            A new start.
        """
        return self._stepped(
            self._feedback,
            self._problem.parameters.changed(params)[0],
            self._start(initial_state),
            "NEOC",
        )

    def _stepped(
        self, feedback: TrajectoryFeedback, params: Params, start: Array, kind: str
    ) -> TrajectoryLaw:
        variations, task = feedback.variations, task_of(self._problem, params, start)
        change = _change(variations.optimum, task.start, task.theta)
        moved = feedback.moved(law_along(variations, change), params)
        if change.any() and (fault := too_large(moved, change)):
            warn(f"the change is too large for one step of NEOC: {fault}; use homotopy()")
        return self._law(moved, kind, variations.cost(change))

    def recalculate(
        self, params: Params | None = None, initial_state: ArrayLike | None = None
    ) -> TrajectoryLaw:
        """Return the optimum from solving again, with the nominal one as the guess.

        Parameters
        ----------
        params : dict, optional
            New values of any parameters, varied or not.
        initial_state : array_like, optional
            A new start.
        """
        problem, known = self._problem, self._feedback.variations.optimum
        task = task_of(problem, problem.parameters.updated(params), self._start(initial_state))
        with working():
            optimum = resolved(task, self._feedback.variations, known.w)
            return self._law(planned(problem, optimum), "recalculated")

    def homotopy(
        self,
        params: Params | None = None,
        initial_state: ArrayLike | None = None,
        *,
        steps: int | None = None,
    ) -> TrajectoryLaw:
        """Return the optimum after a large change, followed along a straight line.

        Each step is predicted by NEOC and corrected by the solver, so constraints may come and go.

        Parameters
        ----------
        params : dict, optional
            New values of varied parameters.
        initial_state : array_like, optional
            A new start.
        steps : int, optional
            Take this many equal steps, and leave the last uncorrected; 1 gives `neoc`.

        Raises
        ------
        SynthesisError
            Where the path ends, as when the problem becomes infeasible.
        """
        (params, offset), start = (
            self._problem.parameters.changed(params),
            self._start(initial_state),
        )
        count = None if steps is None else whole_number(steps, "steps", 1)
        with working("homotopy", self._progress) as tick:
            feedback = self._feedback
            if count != 1:
                end, step = (1 - 1 / count, 1 / count) if count else (1.0, _FIRST_STEP)
                feedback = planned(self._problem, self._followed(offset, start, end, step, tick))
            return (
                self._stepped(feedback, params, start, "homotopy")
                if count
                else self._law(feedback, "homotopy")
            )

    def _followed(
        self, offset: Array, start: Array, end: float, longest: float, tick: Tick
    ) -> Optimum:
        problem, variations, position, step = self._problem, self._feedback.variations, 0.0, longest
        while position < end:
            tick(position, "following the path")
            share, known = (
                end if position + 1.01 * step >= end else position + step,
                variations.optimum,
            )
            params = problem.parameters.moved(problem.parameters.nominal, share * offset)
            task = task_of(problem, params, problem.start + share * (start - problem.start))
            try:
                guess = known.w + np.einsum(
                    "ijk,j->ik", variations.sensitivities, _change(known, task.start, task.theta)
                )
                found = Variations(resolved(task, variations, guess))
                found.require_minimum()
                variations, position, step = found, share, min(2 * step, longest)
            except SynthesisError as error:
                if (step := step / 4) < _SHORTEST_STEP:
                    raise SynthesisError(
                        f"the path cannot be followed past {position:.1%} of the way, at "
                        f"{problem.parameters.describe(known.task.params)}: just beyond, {error}"
                    ) from None
        return variations.optimum


def _read_guess(problem: Manoeuvre, guess: Any) -> tuple[Array | None, Array]:
    """Return any guess at the states, and that at the inputs."""
    plant, states = problem.plant, None
    if isinstance(guess, tuple) and len(guess) == 2:
        # For a discrete plant, python-control reads a tuple as the inputs.
        shapes = {np.shape(part) for part in guess}
        two_inputs = len(plant.inputs) == 2 and shapes in ({()}, {problem.times.shape})
        if not (plant.discrete and two_inputs):
            states, guess = guess
    inputs = problem.signal(0 if guess is None else guess, "initial_guess", plant.inputs)
    if states is not None:
        states = problem.signal(states, "initial_guess", plant.states)
    return states, inputs


def _change(optimum: Optimum, start: Array, theta: Array) -> Array:
    return np.append(start - optimum.task.start, theta - optimum.task.theta)


def _cost(function: Any, name: str) -> Cost:
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of (x, u), such as quadratic_cost(), not {function!r:.60}"
        )
    return partial(timeless, function)
