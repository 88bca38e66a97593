"""`NonlinearNEOC`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._methods.hjb.equation.monomials import Monomials
from .._methods.hjb.hjb_family import HJBFamily
from .._methods.hjb.options import Basis, read_options
from .._methods.online.choice import read_plan_options
from .._methods.online.online_family import OnlineFamily
from .._methods.refinement import Refinement
from .._methods.tuning.solution import Iteration
from .._model.reading.arguments import choice
from .._problem.constraints import GivenLimits
from .._problem.nonlinear_problem import NonlinearProblem
from .._problem.regulator import SharedArguments
from .._synthesis.methods import designed
from .._types import Array, Params
from .design import Design
from .law import Law
from .progress import working
from .reports.summary import summary


class NonlinearNEOC(Design[Law]):
    """A near-optimal nonlinear regulator, with its derivatives by the parameters.

    The constructor minimises the integral (for a discrete plant, the sum) of
    ``dx'Q dx + du'R du``, and checks the law by simulation. Printing the design shows what
    was chosen. See `Design` for what to do with it.

    Parameters
    ----------
    sys : NonlinearIOSystem
        A time-invariant plant, in continuous or discrete time.
    Q : array_like, dict or callable
        A matrix, a function of `params` that returns one, or the state cost ``m(dx, params)``.
        Or ``{name: weight}``, on outputs or states; `sys` may then be a transfer function.
    R : array_like or callable
        A matrix over the controlled inputs, or a function of `params` that returns one.
    domain : array_like, optional
        A ``(low, high)`` pair per state, or one pair for all: the initial states that matter,
        in the plant's coordinates. It contains the trim, and moves with it. With `setpoints`
        it may be left out, and is then every step within their ranges.
    initial_states : (n, k) array_like, optional
        Typical starts, in place of `domain`. Use these for a plant of many states.
    params : dict, optional
        Nominal values, which add to and override those of the plant.
    vary : str or iterable of str, optional
        The parameters to differentiate by; by default, every real scalar.
    equilibrium : tuple, OperatingPoint or callable, optional
        The trim ``(x_eq, u_eq)``, zero by default, or a function of `params` that returns it.
        With a fixed point, `u_eq` is solved for again when parameters change. States on which
        the plant does not depend may keep moving.
    control_indices : list of int or str, optional
        The controlled inputs; the rest stay at `u_eq`.
    input_limits : array_like or callable, optional
        A ``(low, high)`` pair per controlled input, or one pair for all; or a function of
        `params` that returns that.
    state_limits : dict or callable, optional
        ``{name or index: (low, high)}`` in the plant's coordinates, with None for an open
        side; or a function of `params` that returns that. They are kept on the model, and
        give way where they cannot be; see `Law.certify`.
    output_limits : dict or callable, optional
        Zones for outputs, as `state_limits`.
    constraints : list or callable, optional
        As for ``control.optimal``: the tuples of ``state_range_constraint`` and its like,
        ``(NonlinearConstraint, f, low, high)`` with ``f(x, u)``, or SciPy's objects; or a function
        of `params` that returns such a list. Those on the inputs alone hold exactly.
    input_rate_limits : array_like or callable, optional
        As `input_limits`, per unit of time, or per step if `dt` is True. They hold exactly, and
        need a discrete plant or `sample_time`.
    input_delay : int, optional
        The number of samples until an input acts.
    setpoints : dict, optional
        ``{output: (low, high)}``. Each becomes a parameter ``NAME_ref``, and a signal of the
        controllers. The trim is then solved for, and `equilibrium` is only a first guess.
    priority : list of str, optional
        The set points that are held first when the limits do not allow all. The others give way.
    input_move_weight : array_like, optional
        A weight on the change of the inputs, which is paid once for each sample. `R` may
        then be 0.
    sample_time : float or callable, optional
        For a continuous plant: the law acts this often, and its input is held in between.
    angles : list of int or str, optional
        States whose deviation is taken modulo a full turn.
    disturbance_indices : list of int or str, optional
        Inputs of an opponent, who maximises the cost less ``gamma**2 w'w``. That makes the law
        H-infinity state feedback. The others are then the controlled inputs, by default.
    gamma : float or callable, optional
        The price of those inputs, or a function of `params` that returns it.
    tol : float, optional
        The share of extra cost, over the optimum, at which the search may stop. A larger one is
        quicker.
    method : {"online", "hjb", "extremals"}, optional
        Plan at each sample, solve the Hamilton-Jacobi-Bellman equation on polynomials, or fit a
        law to optimal runs. By default it is chosen: ``"online"`` for a discrete or sampled
        plant. `horizon` and `stages` imply ``"online"``, and `degree`, `basis` and `projection`
        imply ``"hjb"``.
    horizon : float, optional
        How far an online law plans ahead, in the plant's unit of time. By default it is chosen.
    stages : int, optional
        The number of inputs in its plan. They are held for ever longer, from one sample up.
    degree : int, optional
        The degree of the polynomial value function; by default, chosen by simulated cost.
    basis : sequence or Basis, optional
        Instead of `degree`: the exponents of monomials in ``dx``, or any functions of ``dx``.
    initial_law : callable, optional
        A stabilising ``x -> u`` to start from; by default, found from LQR.
    projection : {"least-squares", "galerkin"}, optional
        ``"galerkin"`` is the paper's scheme, which often fails on real plants.
    progress : bool, optional
        Whether to show a bar; by default, for long work in a terminal or a notebook.

    Raises
    ------
    SynthesisError
        If no law is found that stabilises the plant.

    Warns
    -----
    NEOCWarning
        If the law does not bring all of the domain home, or breaks a limit that can be kept.

    Examples
    --------
    >>> import control as ct, numpy as np
    >>> def update(t, x, u, params):
    ...     return [x[1], np.sin(x[0]) - x[1] + u[0] / params["m"]]
    >>> plant = ct.nlsys(update, None, states=2, inputs=1, params={"m": 1.0})
    >>> design = NonlinearNEOC(plant, np.eye(2), 1, domain=(-3, 3))
    >>> design.neoc({"m": 0.8}).verify().stable
    True
    """

    __module__ = "control_neoc"
    _family: Refinement

    def __init__(
        self,
        sys: ct.NonlinearIOSystem,
        Q: ArrayLike | Mapping[str, float] | Callable[..., Any],
        R: ArrayLike | Callable[[Params], ArrayLike],
        *,
        domain: ArrayLike | None = None,
        initial_states: ArrayLike | None = None,
        params: Params | None = None,
        vary: str | Iterable[str] | None = None,
        equilibrium: Any = None,
        control_indices: Any = None,
        input_limits: Any = None,
        state_limits: Any = None,
        output_limits: Any = None,
        constraints: Any = None,
        input_rate_limits: Any = None,
        input_delay: int = 0,
        setpoints: Mapping[str, tuple[float, float]] | None = None,
        priority: str | Sequence[str] | None = None,
        input_move_weight: ArrayLike | None = None,
        sample_time: float | Callable[[Params], float] | None = None,
        angles: Any = None,
        disturbance_indices: Any = None,
        gamma: float | Callable[[Params], float] | None = None,
        tol: float = 1e-3,
        method: str | None = None,
        horizon: float | None = None,
        stages: int | None = None,
        degree: int | None = None,
        basis: Sequence[Sequence[int] | Callable[[Array], Any]] | Basis | None = None,
        initial_law: Callable[[Array], ArrayLike] | None = None,
        projection: str | None = None,
        progress: bool | None = None,
    ) -> None:
        choice(method, "method", (None, "online", "hjb", "extremals"))
        limits = GivenLimits(
            input_limits, state_limits, constraints, input_rate_limits, output_limits
        )
        with working("NonlinearNEOC", choice(progress, "progress", (None, True, False))) as tick:
            problem = NonlinearProblem(
                sys,
                Q,
                R,
                domain=domain,
                initial_states=initial_states,
                params=params,
                vary=vary,
                setting=SharedArguments(
                    equilibrium,
                    control_indices,
                    sample_time,
                    angles,
                    input_delay,
                    limits,
                    setpoints,
                    input_move_weight,
                    disturbance_indices,
                    gamma,
                    priority,
                ),
            )
            options = read_options(problem, degree, basis, initial_law, projection, tol)
            plan = read_plan_options(horizon, stages, problem.nominal.timebase.period)
            super().__init__(designed(options, plan, method, problem, tick), Law, progress)

    def __repr__(self) -> str:
        return summary(self._family, self._varied_text())

    @property
    def method(self) -> str:
        """The method that made the design: ``"online"``, ``"hjb"`` or ``"extremals"``."""
        return self._family.name

    @property
    def degree(self) -> int | None:
        """The degree of the value function; None for a `Basis` object, and for extremals."""
        return self._family.basis.degree if isinstance(self._family, HJBFamily) else None

    @property
    def basis(self) -> list[tuple[int, ...]] | Basis:
        """The exponents of the monomials in use, or the `Basis` given; empty for extremals."""
        if not isinstance(self._family, HJBFamily):
            return []
        if isinstance(self._family.basis, Monomials):
            return list(map(tuple, self._family.basis.exponents.tolist()))
        assert isinstance(self._family.options.basis, Basis)
        return self._family.options.basis

    @property
    def weights(self) -> Array:
        """The nominal value function's weight on each member of `basis`, in the units of dx.

        For extremals, the law's weights on its learned basis, with a row for each input. For an
        online law, the matrix of the cost that ends its plans.
        """
        family = self._family
        if isinstance(family, OnlineFamily):
            model, root = family.origin.planning.planner.model, family.origin.unknowns.value
            return model.unit * root.T @ root / np.outer(*[model.scale[: model.nx]] * 2)
        if not isinstance(family, HJBFamily):
            return family.origin.unknowns.law.copy()
        weights = family.origin.unknowns.value.copy()
        if isinstance(family.basis, Monomials):
            weights /= np.prod(family.problem.scale**family.basis.exponents, axis=1)
        return weights

    @property
    def history(self) -> tuple[Iteration, ...]:
        """The iterations that led to the nominal law, as `Iteration` records."""
        return self._family.history
