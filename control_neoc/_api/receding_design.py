"""`RecedingNEOC` and `create_mpc_iosystem`."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._errors import listed
from .._model.plant import read_system
from .._model.reading.arguments import intervals, vector, whole_number
from .._problem.receding import Objective, RecedingProblem
from .._runtime.controller import Controller
from .._runtime.portable.evaluator import controller_of
from .._runtime.signals import scheduled_names
from .._runtime.systems import controller_system, loop_system
from .._runtime.wiring import Wiring
from .._synthesis.receding import RecedingPlanner
from .._types import Array, Params
from .law import planned_response
from .portable import PortableLaw
from .progress import working
from .reports.tables import as_fields

_ALIASES = {"cost": "integral_cost", "constraints": "trajectory_constraints"}
_SOLVER_OPTIONS = ("initial_guess", "trajectory_method", "minimize_", "solve_ivp_", "states")


class RecedingNEOC:
    """Model predictive control for any cost, by a few neighbouring-extremal steps in each sample.

    It needs no trim, so it suits prices and forecasts. The first arguments are those of
    ``control.optimal.create_mpc_iosystem``. Nothing shows that its loop is stable: simulate it.

    Parameters
    ----------
    sys : NonlinearIOSystem
        The plant, in continuous or discrete time.
    timepts : array_like
        The times of a plan, whole samples apart. Each input is held until the next.
    integral_cost : callable
        Of ``(x, u)``, ``(t, x, u)`` or ``(t, x, u, params)``. It is integrated or, for a discrete
        plant, summed.
    trajectory_constraints, terminal_constraints : list or callable, optional
        As for ``control.optimal``, or a function of `params` that returns such a list. Those on
        the inputs alone hold exactly, and the others give way where they cannot be kept.
    terminal_cost : callable, optional
        As `integral_cost`, at the last time.
    initial_state : array_like, optional
        A typical state; zero by default.
    sample_time : float, optional
        For a continuous plant; by default, the first step of `timepts`.
    params : dict, optional
        Nominal values, which add to and override those of the plant.
    preview : int, optional
        How many coming values of each signal follow its present one. Each holds from its sample
        to the next, and the last holds on.
    angles : list of int or str, optional
        States that are read modulo a full turn.

    Raises
    ------
    SynthesisError
        If the cost has no minimum.

    Examples
    --------
    >>> import control as ct, control.optimal as obc
    >>> store = ct.ss(1, 1, 1, 0, 1)
    >>> design = RecedingNEOC(
    ...     store, range(4), lambda t, x, u, p: p["price"] * u[0],
    ...     [obc.input_range_constraint(store, 0, 2)],
    ...     terminal_constraints=[obc.state_range_constraint(store, 3, 9)], params={"price": 1.0},
    ... )
    >>> design.plan([0], {"price": [2, 1, 3, 3]}).inputs[0, :2].round(3).tolist()
    [1.0, 2.0]
    """

    __module__ = "control_neoc"

    def __init__(
        self,
        sys: ct.NonlinearIOSystem,
        timepts: ArrayLike,
        integral_cost: Callable[..., Any],
        trajectory_constraints: Any = None,
        terminal_cost: Callable[..., Any] | None = None,
        terminal_constraints: Any = None,
        *,
        initial_state: ArrayLike | None = None,
        sample_time: float | None = None,
        params: Params | None = None,
        preview: int = 0,
        angles: Any = None,
    ) -> None:
        objective = Objective(
            integral_cost, trajectory_constraints, terminal_cost, terminal_constraints
        )
        if integral_cost is None and terminal_cost is None:
            raise TypeError("give an integral_cost, or a terminal_cost")
        with working():
            problem = RecedingProblem(
                sys, timepts, objective, initial_state, sample_time, params, angles
            )
            if whole_number(preview, "preview", 0) > (samples := problem.lengths.sum()):
                raise ValueError(f"preview={preview} is beyond the {samples} samples of timepts")
            self._problem, self._planner = problem, RecedingPlanner(problem, preview)
        self._noise: tuple[Array, Array] | None = None

    def __repr__(self) -> str:
        problem, planner = self._problem, self._planner
        fields = {
            "time": str(problem.timebase),
            "horizon": f"{problem.lengths.sum()} samples, in {len(problem.lengths)} stages",
            "parameters": listed(planner.signals),
            "preview": f"{planner.ahead} samples",
            "limits": listed(problem.constraints.names),
            "measures": "the outputs, through a filter" if self._noise else "the states",
        }
        return as_fields(f"Receding NEOC design for {problem.plant.name}", fields)

    def plan(self, x: ArrayLike, params: Mapping[str, Any] | None = None) -> ct.TimeResponseData:
        """Return the optimal run from a state, at `timepts`.

        Parameters
        ----------
        x : (n,) array_like
            The plant's states.
        params : dict, optional
            New values. Each is a number, or a forecast with a value for the present sample and
            for each of `preview` more, or for each to the end of the horizon.
        """
        problem, planner = self._problem, self._planner
        with working():
            coming = problem.forecast(params, {planner.ahead + 1, problem.lengths.sum() + 1} - {1})
            states, inputs, _ = planner.plan(vector(x, "x", problem.plant.states), coming)
            return planned_response(problem.plant, coming[0], problem.times, states, inputs)

    def _names(self, scheduled: Any) -> list[str]:
        return scheduled_names(scheduled, self._planner.signals, self._problem.plant.states)

    def _controller(self, scheduled: Any) -> Controller:
        names, nominal = self._names(scheduled), self._problem.parameters.nominal
        ranges = {k: nominal[k] + (abs(nominal[k]) or 1) * np.array([-1, 1]) for k in names}
        with working():
            tables = self._planner.tables(ranges, self._noise)
            found = controller_of(tables.sharing(compiled=True, unclamped=tuple(names)), names)
        problem = self._problem
        readings = problem.plant.readings(problem.x, problem.u, nominal, problem.scale)
        return replace(found, layout=found.layout._replace(readings=readings))

    def controller(
        self, scheduled: str | Sequence[str] | None = None, *, name: str | None = None
    ) -> ct.NonlinearIOSystem:
        """Return the system from the plant's states, and then any signals, to its inputs.

        Its state is the last plan, and zero means that there is none yet.

        Parameters
        ----------
        scheduled : str or sequence of str, optional
            Parameters that arrive as signals, each followed by its `preview`. One that is not
            finite is taken to be the one before or, at the present sample, nominal.
        name : str, optional
            Name of the system.
        """
        return controller_system(self._controller(scheduled), name)

    def closed_loop(
        self,
        scheduled: str | Sequence[str] | None = None,
        *,
        plant: Any = None,
        name: str | None = None,
    ) -> ct.NonlinearIOSystem:
        """As `Design.closed_loop`. The ``params=`` of a simulation change the plant alone."""
        problem, controller = self._problem, self._controller(scheduled)
        own = problem.plant if plant is None else read_system(plant, len(problem.x), len(problem.u))
        params = problem.parameters.nominal if plant is None else own.params
        wiring = Wiring.of(own, controller, problem.x, problem.u, params)
        return loop_system(controller, wiring, params, problem.scale, name, keeps_plan=True)

    def output_feedback(self, QN: ArrayLike, RN: ArrayLike) -> "RecedingNEOC":
        """Return this design behind an extended Kalman filter, which starts at `initial_state`.

        Parameters
        ----------
        QN, RN : array_like
            The covariances of the noise on the states, per sample, and on the outputs.
        """
        other = copy.copy(self)
        other._noise = self._planner.noise_roots(QN, RN)
        return other

    def export(self, scheduled: Mapping[str, tuple[float, float]] | None = None) -> PortableLaw:
        """Return `controller` as arrays that need no plant.

        Parameters
        ----------
        scheduled : dict, optional
            ``{name: (low, high)}`` for the signals. If the problem reads the time, that is one
            more in the C, the last.
        """
        if not (scheduled is None or isinstance(scheduled, Mapping)):
            raise TypeError(
                f"scheduled must be a dict, {{name: (low, high)}}, not {scheduled!r:.60}"
            )
        given = scheduled or {}
        ranges = {k: intervals(given[k], "scheduled", [k])[:, 0] for k in self._names(scheduled)}
        with working():
            return PortableLaw(self._planner.tables(ranges, self._noise))


def create_mpc_iosystem(
    sys: ct.NonlinearIOSystem,
    timepts: ArrayLike,
    integral_cost: Callable[..., Any] | None = None,
    trajectory_constraints: Any = None,
    terminal_cost: Callable[..., Any] | None = None,
    terminal_constraints: Any = None,
    log: bool = False,
    **kwargs: Any,
) -> ct.NonlinearIOSystem:
    """Return the controller of a `RecedingNEOC`, as python-control's function of this name would.

    Parameters
    ----------
    sys, timepts, integral_cost, trajectory_constraints, terminal_cost, terminal_constraints
        As for `RecedingNEOC`.
    log : bool, optional
        Has no effect.
    **kwargs
        ``name``, ``inputs`` and ``outputs`` name the system and its signals, and the keywords of
        `RecedingNEOC` are passed on. Those that steer python-control's solver have no effect.

    Returns
    -------
    NonlinearIOSystem
        From the plant's states to its inputs. Its ``export()`` gives a `PortableLaw`, for C.
    """
    problem = {"integral_cost": integral_cost, "trajectory_constraints": trajectory_constraints}
    for alias in _ALIASES.keys() & kwargs.keys():
        if problem[_ALIASES[alias]] is not None:
            raise TypeError(f"give {alias} or {_ALIASES[alias]}, not both")
        problem[_ALIASES[alias]] = kwargs.pop(alias)
    if kwargs.pop("basis", None) is not None:
        raise ct.ControlArgument("a plan holds each input to the next time point; leave basis out")
    name, labels = kwargs.pop("name", None), {k: kwargs.pop(k, None) for k in ("inputs", "outputs")}
    options = {key: value for key, value in kwargs.items() if not key.startswith(_SOLVER_OPTIONS)}
    ends = {"terminal_cost": terminal_cost, "terminal_constraints": terminal_constraints}
    design = RecedingNEOC(sys, timepts, **problem, **ends, **options)
    controller = design.controller(name=name)
    controller.update_names(**{key: value for key, value in labels.items() if value is not None})
    controller.export = design.export
    return controller
