"""What users can do with either kind of design."""

import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._errors import assignments, listed, warn
from .._export.servo import exported_design, signal_ranges
from .._methods.online.online_family import OnlineFamily
from .._methods.online.schedule import OnlineSchedule
from .._methods.tuning import homotopy
from .._methods.tuning.family import Family
from .._methods.tuning.retuning import retuning
from .._methods.tuning.schedules import OneLaw
from .._methods.tuning.scheduling import NodeSchedule
from .._model.reading.arguments import choice, positive_number, real_array, whole_number
from .._problem.laws.feedback import Feedback
from .._runtime.controller import Controller
from .._runtime.systems import controller_system
from .._synthesis.preview import previewed, previewing, read_preview
from .._types import Params, Tick, no_tick
from .law import Law
from .output_feedback import FilterOptions, OutputFeedback
from .portable import PortableLaw
from .progress import working
from .reports.comparison import Comparison
from .reports.plots import ErrorCurve
from .reviewed import retuned_loop
from .schedule import Schedule

L = TypeVar("L", bound=Law)

Direction = str | dict[str, float]


class Design(Generic[L]):
    """The members that `LQRSensitivity` and `NonlinearNEOC` share.

    Every ``params`` holds new absolute values; names left out keep their nominal value.
    Every ``tol`` bounds the largest input error (its 2-norm, for several inputs) over the
    domain, which for LQR is the unit ball.

    Attributes
    ----------
    nominal : Law
        The optimal law at the nominal parameters.

    Examples
    --------
    >>> from control_neoc import lqr_sensitivity
    >>> design = lqr_sensitivity([[0]], [[1]], 1, 1, dA={"a": [[1]]})
    >>> design.neoc({"a": 0.2}).K, design.neoc({"a": 0.2}, order=2).K
    (array([[1.2]]), array([[1.22]]))
    >>> design.recalculate({"a": 0.2}).K.round(4)
    array([[1.2198]])
    >>> round(design.max_perturbation(0.02, "a"), 2)
    0.2
    >>> design.homotopy({"a": 0.75}, tol=1e-9).K.round(8)
    array([[2.]])
    """

    def __init__(self, family: Family, law: type[L], progress: bool | None) -> None:
        self._family, self._law, self._progress = family, law, progress
        self.nominal = law(family, family.origin.law(), "nominal")

    @property
    def vary(self) -> list[str]:
        """The names of the parameters that the design can follow."""
        problem = self._family.problem
        disturbances = problem.targets.setpoints.disturbances if problem.targets else []
        own = [*(each.name for each in disturbances), *problem.measured.values()]
        return [name for name in problem.parameters.varied if name not in own]

    def _varied_text(self) -> str:
        parameters = self._family.problem.parameters
        pairs = zip(parameters.varied, parameters.values, strict=True)
        return listed([assignments([name], [value]) for name, value in pairs if name in self.vary])

    def neoc(self, params: Params, order: int = 1) -> L:
        """Return the Taylor polynomial of the optimal law in the parameters.

        It takes a new trim and arithmetic; with set points or in a game, it also solves LQR there.
        An online law plans on the changed model. A design that is online or by extremals has
        tested this by simulation, and warns beyond the range that held; see also `Law.verify`.

        Parameters
        ----------
        params : dict
            New values of varied parameters.
        order : {1, 2}
            Second derivatives are computed when first needed, and kept.
        """
        choice(order, "order", (1, 2))
        kind = "NEOC" if order == 1 else "second-order NEOC"
        feedback = self._family.neoc(params, order)
        if self._family.problem.opponent and self._family.local:
            self._family.local_at(feedback.point)  # it refuses a gamma that is too small
        if self._family.held and (fault := self._family.untested(feedback.point.params)):
            warn(fault)
        if feedback.plan_size and feedback.point.excluded:
            warn(
                f"at {feedback.point.description} the limits exclude the trim, so the plant goes "
                "to the nearest state that it can hold"
            )
        return self._law(self._family, feedback, kind)

    def recalculate(self, params: Params) -> L:
        """Return the law from solving again, with the same basis and sample points.

        Parameters
        ----------
        params : dict
            New values of any parameters, varied or not.
        """
        with working("recalculate", self._progress) as tick:
            feedback = self._solved(params, tick)
            self._family.review(feedback, "the recalculated law")
        return self._law(self._family, feedback, "recalculated")

    def _solved(self, params: Params, tick: Tick = no_tick) -> Feedback:
        problem = self._family.problem
        return self._family.solve(problem.at(problem.parameters.updated(params)), tick).law()

    def homotopy(self, params: Params, steps: int | None = None, tol: float | None = None) -> L:
        """Return the law for a large change, reached in steps along a straight line.

        Parameters
        ----------
        params : dict
            New values of varied parameters.
        steps : int, optional
            Take this many equal steps; 1 gives `neoc`. Each is one linear solve, to which a
            least-squares design adds a correction.
        tol : float, optional
            Take adaptive predictor-corrector steps, to within `tol` of the recalculated law.
            The default, without `steps`, is a millionth of the nominal law's largest input.

        Raises
        ------
        SynthesisError
            Where the path loses stabilisability, or the solution stops being smooth.
        """
        if steps is not None and tol is not None:
            raise ValueError("give either steps or tol, not both")
        family, origin = self._family, self._family.origin
        with working("homotopy", self._progress) as tick:
            end, offset = homotopy.destination(family, params)
            if steps is not None:
                steps = whole_number(steps, "steps", 1)
                homotopy.require_path(family, offset, tick)
                feedback = homotopy.euler(family, end, offset, steps, tick)
            else:
                if tol is None:
                    tol = 1e-6 * (origin.largest(origin.inputs(origin.law())) or 1)
                feedback = homotopy.adaptive(family, end, offset, positive_number(tol, "tol"), tick)
            family.review(feedback, "the homotopy's law")
        return self._law(family, feedback, "homotopy")

    def max_perturbation(self, tol: float, direction: Direction) -> float:
        """Return how far NEOC stays within `tol` of the optimal law: a sampled estimate.

        Parameters
        ----------
        tol : float
            The largest acceptable input error.
        direction : str or dict
            A parameter's name, or ``{name: increment}``; a negative increment looks downwards.

        Returns
        -------
        float
            The largest s for ``nominal + s * direction``; infinite if the law is linear in s.
        """
        tol = positive_number(tol, "tol")
        offset = self._family.problem.parameters.direction(direction)
        with working("max_perturbation", self._progress) as tick:
            return homotopy.max_perturbation(self._family, tol, offset, tick)

    def steps_needed(self, params: Params, tol: float) -> int:
        """Return a number of `homotopy` steps that meets `tol`: a sampled estimate.

        Parameters
        ----------
        params : dict
            New values of varied parameters.
        tol : float
            The largest acceptable input error.
        """
        with working("steps_needed", self._progress) as tick:
            return homotopy.steps_needed(self._family, params, positive_number(tol, "tol"), tick)

    def compare(self, params: Params, *, states: Any = None) -> Comparison:
        """Put the nominal, NEOC and recalculated laws on the changed plant.

        Parameters
        ----------
        params : dict
            New values of varied parameters.
        states : list of int or str, optional
            The one or two states along which `Comparison.plot` draws; the first two by default.
        """
        laws, seconds = {"nominal": self._family.origin.law()}, {"nominal": 0.0}
        with working("compare", self._progress) as tick:
            solve = partial(self._solved, tick=tick)
            for key, make in (("neoc", self._family.neoc), ("recalculated", solve)):
                start = time.perf_counter()
                laws[key] = make(params)
                seconds[key] = time.perf_counter() - start
            return Comparison(self._family, laws, seconds, states)

    def error_vs_change(self, direction: Direction, sizes: ArrayLike) -> ErrorCurve:
        """Measure the stale, NEOC and second-order laws against the recalculated one.

        Parameters
        ----------
        direction : str or dict
            A parameter's name, or ``{name: increment}``.
        sizes : array_like
            The values of s in ``nominal + s * direction``.
        """
        family, values, rows = self._family, real_array(sizes, "sizes").ravel(), []
        parameters = family.problem.parameters
        offset = parameters.direction(direction)
        with working("error_vs_change", self._progress) as tick:
            for k, size in enumerate(values):
                tick(k / len(values), f"size {size:g}")
                params = parameters.moved(parameters.nominal, size * offset)
                laws = family.origin.law(), family.neoc(params), family.neoc(params, 2)
                exact = self._solved(params)
                rows.append([family.input_error(law, exact) for law in laws])
        keys = ("nominal", "neoc", "second order")
        errors = dict(zip(keys, np.reshape(rows, (-1, 3)).T, strict=True))
        label = (
            f"change in {direction}" if isinstance(direction, str) else f"multiple of {direction}"
        )
        return ErrorCurve(label, values, errors, listed(family.problem.controls, 3))

    def error_vs_steps(self, params: Params, steps: Sequence[int] = (1, 2, 4, 8, 16)) -> ErrorCurve:
        """Measure `homotopy` with equal steps against the recalculated law.

        Parameters
        ----------
        params : dict
            New values of varied parameters.
        steps : sequence of int
            The numbers of steps to try.
        """
        family, counts = self._family, [whole_number(count, "steps", 1) for count in steps]
        with working("error_vs_steps", self._progress) as tick:
            end, offset = homotopy.destination(family, params)
            homotopy.require_path(family, offset, tick)
            exact = self._solved(params)
            laws = (homotopy.euler(family, end, offset, count, tick) for count in counts)
            errors = {"homotopy": np.array([family.input_error(law, exact) for law in laws])}
        return ErrorCurve(
            "homotopy steps", np.array(counts), errors, listed(family.problem.controls, 3)
        )

    def schedule(
        self, ranges: Mapping[str, tuple[float, float]], *, tol: float | None = None
    ) -> Schedule[L]:
        """Return laws for a whole box of parameters.

        An online design plans on the model at those parameters, and needs no new design. A
        design by extremals fits one law that takes them as inputs. Other designs, and those
        that one small network cannot serve, blend fresh designs at a few nodes.

        Parameters
        ----------
        ranges : dict
            ``{name: (low, high)}`` for varied parameters: any number online, up to eight for
            one explicit law, or three with nodes.
        tol : float, optional
            The share of extra cost allowed over a fresh design: 0.001 by default, or 0.005
            with state limits.

        Raises
        ------
        SynthesisError
            If the box holds a loss of stabilisability or of the trim; it names the value.
        """
        family, aim = self._family, None if tol is None else positive_number(tol, "tol")
        tol = aim or (5e-3 if family.problem.constraints.names else 1e-3)
        with working("schedule", self._progress) as tick:
            if isinstance(family, OnlineFamily):
                return Schedule(OnlineSchedule(family, ranges, tol, tick), self._law)
            if family.takes_ranges:
                one = OneLaw(family, ranges, tol, aim, tick)
                if not one.needs_nodes:
                    return Schedule(one, self._law)
            return Schedule(NodeSchedule(family, ranges, tol, tick), self._law)

    def output_feedback(
        self,
        QN: ArrayLike | None = None,
        RN: ArrayLike | None = None,
        *,
        P0: ArrayLike | None = None,
        estimate: str | Sequence[str] | Mapping[str, tuple[float, float]] = (),
        offset_free: bool | None = None,
        preview: int = 0,
        margin: float | Mapping[str, float] = 0,
        disturbances: str | Sequence[str] | None = None,
        filter_speed: float | None = None,
    ) -> OutputFeedback:
        """Return a controller that works from the plant's outputs, and re-tunes itself.

        Parameters
        ----------
        QN, RN : array_like
            The covariances of the noise on the states and then the estimated parameters, and on
            the outputs: per step for a discrete or sampled plant, and as in ``ct.lqe`` for a
            continuous one. A scalar stands for a multiple of the identity. Only `RN` is needed:
            without `QN`, the filter keeps pace with the law, and against disturbances it is as
            quick as the noise and the margins allow.
        P0 : array_like, optional
            That of the first estimate, which is the trim and the nominal parameters. By default,
            its standard deviations are half of the domain, and 15% of each parameter.
        estimate : str, sequence of str or dict, optional
            The varied parameters to estimate, or ``{name: (low, high)}`` with the range that each
            is kept in; otherwise `P0` gives that. Where NEOC does not hold over it, a design by
            extremals fits a law for that range.
        offset_free : bool, optional
            Estimate constant disturbances too, until there is one for each sensor, counting
            `estimate`. By default, with set points. Without those, the first outputs that the
            inputs can hold stay where they are at the trim.
        preview : int, optional
            How many coming values of each signal the controller takes after the present one.
        margin : float or dict, optional
            How far the law stays inside each state limit and constraint: so many standard
            deviations of the estimate's error, or ``{name: distance}``.
        disturbances : str or sequence of str, optional
            Where constant disturbances enter: names of inputs, outputs or states, in that order
            where two share a name. Any others that the sensors need are placed as by default.
        filter_speed : float, optional
            How fast the estimates drift where `QN` does not say, as printing the result shows it.

        Raises
        ------
        SynthesisError
            If the outputs cannot reveal a state or a parameter; it is named. Also if no
            default filter gives a loop that is stable on the model.
        """
        family = self._family
        places = [disturbances] if isinstance(disturbances, str) else list(disturbances or ())
        if places and offset_free is False:
            raise ValueError("disturbances are estimated only if offset_free is not False")
        options = FilterOptions(QN, RN, P0, estimate, offset_free, preview, margin, filter_speed)
        if places or (offset_free is True and not family.problem.targets):
            if family.problem.trim.function and not family.problem.targets:
                raise ValueError(
                    "offset_free needs setpoints= when the equilibrium is a function of params"
                )
            with working("output_feedback", self._progress) as tick:
                family = family.reposed(family.problem.holding(places), tick)
        return OutputFeedback(family, None, options, self._progress)

    def _controller(self, scheduled: Any, preview: int = 0) -> Controller:
        with working("controller", self._progress) as tick:
            family = self._family.measuring(scheduled, tick)
        problem = family.problem
        family = family.previewing(read_preview(preview, problem))
        plan, followed = family.origin.law().plan_size, [*self.vary, *problem.measured.values()]
        found = retuning(family.neoc, problem.nominal, followed, scheduled, family.untested, plan)
        return previewing(found, problem, preview)

    def controller(
        self,
        scheduled: str | Sequence[str] | None = None,
        *,
        preview: int = 0,
        name: str | None = None,
    ) -> ct.NonlinearIOSystem:
        """Return a controller that re-tunes itself by NEOC to the ``params=`` of a simulation.

        It warns, once, if a parameter passes the point at which its loop is locally unstable.

        Parameters
        ----------
        scheduled : str or sequence of str, optional
            Varied parameters, or inputs that are not controlled, that arrive as signals, after
            the states and any set points.
        preview : int, optional
            How many coming values of each signal follow its present one. Each holds from its
            sample to the next.
        name : str, optional
            Name of the system.
        """
        return controller_system(self._controller(scheduled, preview), name)

    def closed_loop(
        self,
        scheduled: str | Sequence[str] | None = None,
        *,
        plant: Any = None,
        preview: int = 0,
        name: str | None = None,
    ) -> ct.NonlinearIOSystem:
        """Return the plant under `controller`, with the signals of `Law.closed_loop`.

        Parameters
        ----------
        scheduled : str or sequence of str, optional
            Varied parameters that arrive as input signals, after the disturbances. They set
            the value in both the plant and the law.
        plant : InputOutputSystem, optional
            The true plant, in place of the model.
        preview : int, optional
            As for `controller`.
        name : str, optional
            Name of the system.
        """
        controller = self._controller(scheduled, preview)
        return retuned_loop(self._family.measuring(scheduled), controller, plant, name)

    def export(
        self, scheduled: Mapping[str, tuple[float, float]] | None = None, *, preview: int = 0
    ) -> PortableLaw:
        """Return `controller` as arrays that need no plant.

        Parameters
        ----------
        scheduled : dict, optional
            ``{name: (low, high)}`` for the signals, which follow any set points.
        preview : int, optional
            As for `controller`.
        """
        with working("export", self._progress) as tick:
            problem = (family := self._family.measuring(scheduled, tick)).problem
            family = family.previewing(read_preview(preview, problem))
            signals = self._controller(scheduled).signals
            ranges = signal_ranges(family, scheduled, signals)
            tables = previewed(exported_design(family, ranges, tick), problem, preview)
            return PortableLaw(tables.sharing(compiled=False))
