"""`TrajectoryNEOC`."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._errors import assignments, listed
from .._model.reading.arguments import require_positive_definite, vector, weight, whole_number
from .._problem.finite.manoeuvre import Cost, Manoeuvre, read_cost
from .._problem.finite.tracking import Reference, unwrapped
from .._trajectories.accurate.feedback import TrajectoryFeedback
from .._trajectories.accurate.neighbouring import continued, stepped
from .._trajectories.accurate.planning import first_optimum, resolved, task_of
from .._trajectories.accurate.sampled import accurately_planned, first_substeps, in_whole_samples
from .._types import Array, Params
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
_FIRST_STEP = 0.25  # of a homotopy's path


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
        Functions of ``(x, u)``, such as those of ``quadratic_cost``, of ``(t, x, u)`` or of
        ``(t, x, u, params)``. Put the times at which one jumps among `timepts`.
    trajectory_constraints, terminal_constraints : list or callable, optional
        The tuples of ``state_range_constraint`` and its like, or SciPy's objects. Their
        functions may take the arguments that a cost does. A function of ``params`` that returns
        the list lets obstacles, bounds and goals follow the parameters.
    initial_guess : array_like or tuple, optional
        Inputs, constant or at `timepts`; or ``(states, inputs)``.
    basis, return_states, print_summary, log : optional
        Without effect.
    squeeze, transpose : bool, optional
        How a law's `states` and `inputs` are shaped, as for a time response.
    final_time : (float, float), optional
        Leave the final time free within this range. `timepts` are then its first guess, and
        stretch with it. A running cost of 1 is least time.
    sample_time : float, optional
        Hold the inputs of a continuous plant for this long. The law is then discrete, and the
        constraints hold at its samples. A free duration is rounded up to whole samples.
    angles : list of int or str, optional
        States in radians, which the law, its filter and a new start take modulo a turn.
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
        integral_cost: Callable[..., Any] | None = None,
        trajectory_constraints: Any = None,
        terminal_cost: Callable[..., Any] | None = None,
        terminal_constraints: Any = None,
        initial_guess: Any = None,
        basis: Any = None,
        squeeze: bool | None = None,
        transpose: bool | None = None,
        return_states: bool = True,
        print_summary: bool = False,
        log: bool = False,
        *,
        final_time: tuple[float, float] | None = None,
        sample_time: float | None = None,
        angles: Any = None,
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
        with working():
            problem = Manoeuvre(
                sys, timepts, named["initial_state"], params, vary, final_time, sample_time, angles
            )
            states, inputs = _read_guess(problem, initial_guess)
            cost = read_cost(named["integral_cost"], "integral_cost")
            terminal = None if terminal_cost is None else read_cost(terminal_cost, "terminal_cost")
            problem.pose(
                cost, terminal, named["trajectory_constraints"], terminal_constraints, inputs[:, 0]
            )
            shaping = {"squeeze": squeeze, "transpose": transpose}
            self._design(problem, states, inputs, shaping, progress)

    @classmethod
    @working()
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
        outputs: ArrayLike | Mapping[str, ArrayLike] | None = None,
        initial_state: ArrayLike | None = None,
        initial_guess: Any = None,
        sample_time: float | None = None,
        angles: Any = None,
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
        outputs : array_like or dict, optional
            A reference for the plant's outputs, or ``{name: values}`` for some of them. `states`
            is then None, and `Q` and any terminal weight are on those outputs.
        initial_state : array_like, optional
            By default, the reference's. With `outputs`, it is zero, as in a simulation.
        initial_guess : array_like or tuple, optional
            As for the class. By default, the reference.
        angles : list of int or str, optional
            As for the class. Their reference may jump by whole turns.
        sample_time, params, vary, progress : optional
            As for the class.
        """
        if hasattr(states, "eval"):
            states, flat_inputs = states.eval(np.array(timepts, float))
            inputs = flat_inputs if inputs is None else inputs
        first = _first_state(states, timepts, initial_state)
        problem = Manoeuvre(sys, timepts, first, params, vary, None, sample_time, angles)
        u = problem.signal(0 if inputs is None else inputs, "inputs", problem.plant.inputs)
        x, rows = None, None
        if outputs is None:
            x = problem.signal(states, "states", problem.plant.states)
            problem.start = x[:, 0].copy() if initial_state is None else problem.start
            x = followed = unwrapped(x, problem.angles, problem.start)
        elif states is not None:
            raise ct.ControlArgument("give a reference for the states or for the outputs, not both")
        else:
            rows, followed = problem.output_signals(outputs, u[:, 0])
            turning = np.flatnonzero(np.isin(rows, problem.angular_outputs(u[:, 0])))
            followed = unwrapped(followed, turning, problem.first_outputs(u[:, 0])[rows])
        problem.reference = reference = Reference(
            problem.plant, problem.times, np.vstack([followed, u]), rows
        )
        Q, R = weight(Q, "Q", len(followed)), weight(R, "R", len(u))
        require_positive_definite(R)
        terminal: Cost | None = None
        if callable(terminal_cost):
            terminal = read_cost(terminal_cost, "terminal_cost")
        elif terminal_cost is not None:
            terminal = partial(
                reference.cost, weight(terminal_cost, "terminal_cost", len(Q)), 0 * R
            )
        doubtful = np.abs(Q).sum(axis=1) == 0
        if outputs is not None:
            doubtful = np.ones(len(problem.start), bool)
        if initial_guess is not None:
            (x, u), doubtful = _read_guess(problem, initial_guess), None
        cost = partial(reference.cost, Q, R)
        problem.pose(cost, terminal, trajectory_constraints, terminal_constraints, u[:, 0])
        design = cls.__new__(cls)
        design._design(problem, x, u, {}, progress, doubtful)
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
        self._shaping, self._progress = shaping, progress
        if problem.timebase.sampled:
            substeps = first_substeps(problem, inputs[:, 0].clip(*problem.box))
            problem = problem.in_samples(np.ptp(problem.times), substeps)
        task = task_of(problem, problem.parameters.nominal, problem.start)
        optimum = first_optimum(problem, task, states, inputs, doubtful)
        self._feedback = accurately_planned(problem, optimum)
        self._problem = self._feedback.problem
        self.nominal = self._law(self._feedback, "nominal")

    def _law(
        self, feedback: TrajectoryFeedback, kind: str, cost: float | None = None
    ) -> TrajectoryLaw:
        if feedback.problem.sampling != feedback.problem.timebase:
            with working():
                feedback, cost = in_whole_samples(feedback, feedback.params), None
        return TrajectoryLaw(
            feedback, feedback.optimum.cost if cost is None else cost, kind, self._shaping
        )

    def __repr__(self) -> str:
        problem, optimum = self._problem, self.nominal._feedback.optimum
        pairs = zip(problem.parameters.varied, problem.parameters.values, strict=True)
        fields = {
            "time": f"{problem.times[0]:g} to {optimum.nodes.breaks[-1]:g}, in "
            f"{len(optimum.nodes.lengths)} {'steps' if optimum.task.discrete else 'intervals'}",
            "cost": f"{optimum.cost:.8g}",
            "varied": listed([assignments([name], [value]) for name, value in pairs]),
        }
        if why := problem.stage.pointwise or problem.final.pointwise:
            fields["plant calls"] = f"point by point, which is slow: {why}"
        return as_fields(f"Trajectory NEOC design for {problem.plant.name}", fields)

    @property
    def vary(self) -> list[str]:
        """The names of the parameters that the design can follow."""
        return list(self._problem.parameters.varied)

    def _start(self, initial_state: ArrayLike | None) -> Array:
        problem = self._problem
        if initial_state is None:
            return problem.start
        start = vector(initial_state, "initial_state", problem.plant.states)
        return problem.beside(start, problem.start)

    def neoc(
        self, params: Params | None = None, initial_state: ArrayLike | None = None
    ) -> TrajectoryLaw:
        """Return the optimum to first order in a change, by arithmetic only.

        It warns if the change is too large for one step, as when other constraints become active.
        A free final time moves too. With a `sample_time` as well, the held inputs are solved for.

        Parameters
        ----------
        params : dict, optional
            New values of varied parameters.
        initial_state : array_like, optional
            A new start.
        """
        params = self._problem.parameters.changed(params)[0]
        return self._stepped(self._feedback, params, self._start(initial_state), "NEOC")

    def _stepped(
        self, feedback: TrajectoryFeedback, params: Params, start: Array, kind: str
    ) -> TrajectoryLaw:
        with working():
            moved, cost = stepped(feedback, params, start)
        return self._law(moved, kind, cost)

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
        task = task_of(
            problem, problem.parameters.updated(params), self._start(initial_state), known
        )
        with working():
            optimum = resolved(task, self._feedback.variations, known.w)
            return self._law(accurately_planned(problem, optimum), "recalculated")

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
        params, offset = self._problem.parameters.changed(params)
        start = self._start(initial_state)
        count = None if steps is None else whole_number(steps, "steps", 1)
        with working("homotopy", self._progress) as tick:
            feedback = self._feedback
            if count is None:
                return self._law(
                    continued(feedback, offset, start, 1, _FIRST_STEP, tick), "homotopy"
                )
            if count > 1:
                feedback = continued(feedback, offset, start, 1 - 1 / count, 1 / count, tick)
            return self._stepped(feedback, params, start, "homotopy")


def _first_state(states: Any, timepts: Any, initial_state: Any) -> Any:
    """Return a start that shows how many states there are, should the plant not say."""
    if initial_state is not None:
        return initial_state
    return np.reshape(states, (-1, len(np.ravel(timepts))))[:, 0] if np.ndim(states) == 2 else 0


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
