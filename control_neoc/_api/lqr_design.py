"""`lqr_sensitivity` and its result."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from .._errors import listed, pole_text, warn
from .._methods.lqr.lqr_family import LQRFamily
from .._model.matrices import is_pair
from .._model.plant import require_state_space_form
from .._model.reading.arguments import choice
from .._model.reading.parameters import evaluated, mapping
from .._numerics.matrix_equations import METHODS
from .._problem.constraints import GivenLimits
from .._problem.linear_problem import LinearProblem
from .._problem.regulator import SharedArguments
from .._types import Array, Params
from .design import Design
from .law import LinearLaw
from .progress import working
from .reports.summary import game_text, motion_text
from .reports.tables import as_fields

Derivatives = Mapping[str, Any] | None


class _Slopes(dict[str, Array]):
    """Derivatives by name, of which some do not exist."""

    untrimmed: Sequence[str] = ()

    def __getitem__(self, name: str) -> Array:
        if name in self.untrimmed:
            warn(
                f"there is no derivative by {name!r}, because the trim stops being an equilibrium "
                "when that changes; give equilibrium as a function of params, which follows it"
            )
        return super().__getitem__(name)


class LQRSensitivity(Design[LinearLaw]):
    """An LQR design with its derivatives, from `lqr_sensitivity`. See also `Design`.

    Attributes
    ----------
    K, S, E : ndarray
        The gain, the Riccati solution and the closed-loop poles, as from ``ct.lqr``. The
        design unpacks to these: ``K, S, E = lqr_sensitivity(...)``.
    """

    __module__ = "control_neoc"
    _family: LQRFamily

    def __init__(self, family: LQRFamily) -> None:
        super().__init__(family, LinearLaw, None)
        self.K, self.S, self.E = self.nominal.K, self.nominal.S, family.poles.copy()

    def __iter__(self) -> Iterator[Array]:
        return iter((self.K, self.S, self.E))

    def __getitem__(self, index: int | slice) -> Any:
        return (self.K, self.S, self.E)[index]

    def _by_name(self, slopes: Iterable[Array], like: Array) -> dict[str, Array]:
        untrimmed = self._family.origin.differencing.untrimmed
        result = _Slopes() if untrimmed else {}
        for name, slope in zip(self.vary, slopes, strict=True):
            result[name] = slope.reshape(like.shape) * (np.nan if name in untrimmed else 1)
        if isinstance(result, _Slopes):
            result.untrimmed = untrimmed
        return result

    @cached_property
    def dK(self) -> dict[str, Array]:
        """The derivative of `K` by each varied parameter."""
        return self._by_name(self._family.slopes.K, self.K)

    @cached_property
    def dS(self) -> dict[str, Array]:
        """The derivative of `S` by each varied parameter."""
        return self._by_name(self._family.slopes.S, self.S)

    @property
    def dE(self) -> dict[str, Array]:
        """The derivative of `E` by each varied parameter. Warns of repeated poles."""
        with working():
            return self._by_name(self._family.pole_slopes(), self.E)

    def __repr__(self) -> str:
        problem = self._family.problem
        fields = {
            "states": listed(problem.states),
            "inputs": listed(problem.controls),
            "varied": self._varied_text(),
            "poles": listed([pole_text(pole) for pole in self.E if pole.imag >= 0]),
        }
        if problem.opponent:
            fields["opponent"] = game_text(problem.nominal)
        if problem.nominal.drift.any():
            fields["steady motion"] = motion_text(problem.nominal)
        timebase = problem.nominal.timebase
        if timebase.sampled:
            fields["time"] = str(timebase)
        time = "discrete" if timebase.discrete else "continuous"
        return as_fields(f"LQR design with sensitivities, in {time} time", fields)


def lqr_sensitivity(
    *args: Any,
    params: Params | None = None,
    vary: str | Iterable[str] | None = None,
    dA: Derivatives = None,
    dB: Derivatives = None,
    dQ: Derivatives = None,
    dR: Derivatives = None,
    dN: Derivatives = None,
    equilibrium: Any = None,
    control_indices: Any = None,
    integral_action: Any = None,
    sample_time: float | Callable[[Params], float] | None = None,
    angles: Any = None,
    input_delay: int = 0,
    setpoints: Mapping[str, tuple[float, float]] | None = None,
    input_move_weight: Any = None,
    disturbance_indices: Any = None,
    gamma: float | Callable[[Params], float] | None = None,
    method: str | None = None,
    **named: Any,
) -> LQRSensitivity:
    """Design a linear quadratic regulator, with its derivatives by the parameters.

    ``lqr_sensitivity(sys, Q, R, N=None, ...)`` or ``lqr_sensitivity(A, B, Q, R, N=None, ...)``
    minimises the integral, or in discrete time the sum, of ``dx'Q dx + du'R du + 2 dx'N du``.

    Parameters
    ----------
    sys : StateSpace, NonlinearIOSystem or callable
        The plant, in continuous or discrete time. A nonlinear plant is linearised at its trim,
        and kept for closed loops. A function takes `params` and returns a `StateSpace`
        or ``(A, B)``.
    A, B, Q, R, N : array_like or callable
        Matrices, or functions of `params` that return them. A scalar `Q` or `R` stands for a
        multiple of the identity. `R` and `N` cover the controlled inputs only. `Q` may be
        ``{name: weight}``, on outputs or states; `sys` may then be a transfer function.
    params : dict, optional
        Nominal values, which add to and override those of the plant.
    vary : str or iterable of str, optional
        The parameters to differentiate by; by default, every real scalar.
    dA, dB, dQ, dR, dN : dict, optional
        Known derivatives, ``{name: matrix}``. A name missing from `params` is nominally 0.
    equilibrium : tuple, OperatingPoint or callable, optional
        The trim ``(x_eq, u_eq)``, zero by default, or a function of `params` that returns it.
        With a fixed point, `u_eq` is solved for again when parameters change. States on which
        the plant does not depend may keep moving.
    control_indices : list of int or str, optional
        The controlled inputs; the rest stay at `u_eq`.
    integral_action : array_like, optional
        A matrix C: the integrals of ``C dx`` are added to the states, and `Q` must cover them.
    sample_time : float or callable, optional
        For a continuous plant: the law acts this often, and its input is held in between.
        The cost stays the integral.
    angles : list of int or str, optional
        States whose deviation is taken modulo a full turn.
    input_delay : int, optional
        The number of samples until an input acts. `K`, `S` and `E` then also cover the inputs
        that are on their way, newest first, after the states.
    setpoints : dict, optional
        ``{output: (low, high)}``. Each becomes a parameter ``NAME_ref``, and a signal of the
        controllers. The trim is then solved for, and `equilibrium` is only a first guess.
    input_move_weight : array_like, optional
        A weight on the change of the inputs, which is paid once for each sample. `R` may
        then be 0.
    disturbance_indices : list of int or str, optional
        Inputs of an opponent, who maximises the cost less ``gamma**2 w'w``. That makes the law
        H-infinity state feedback. The others are then the controlled inputs, by default.
    gamma : float or callable, optional
        The price of those inputs, or a function of `params` that returns it.
    method : {"slycot", "scipy"}, optional
        The library that solves the matrix equations; slycot by default.

    Returns
    -------
    LQRSensitivity

    Raises
    ------
    SynthesisError
        If no stabilising solution exists, or `gamma` is too small.

    Examples
    --------
    >>> def cart(params):
    ...     return [[0, 1], [0, 0]], [0, 1 / params["m"]]
    >>> design = lqr_sensitivity(cart, [[1, 0], [0, 0]], 1, params={"m": 2})
    >>> design.K.round(6)
    array([[1., 2.]])
    >>> design.neoc({"m": 2.2}).K.round(6)
    array([[1. , 2.1]])
    """
    given = _bind(args, named, params, (dA, dB, dQ, dR, dN))
    method = choice("slycot" if method is None else method, "method", METHODS)
    setting = SharedArguments(
        equilibrium,
        control_indices,
        sample_time,
        angles,
        input_delay,
        GivenLimits(),
        setpoints,
        input_move_weight,
        disturbance_indices,
        gamma,
        None,
        integral_action,
    )
    with working():
        problem = LinearProblem(
            given["sys"] if "sys" in given else (given["A"], given["B"]),
            {name: given.get(name) for name in "QRN"},
            {"A": dA, "B": dB, "Q": dQ, "R": dR, "N": dN},
            params=params,
            vary=vary,
            setting=setting,
        )
        return LQRSensitivity(LQRFamily(problem, method))


def _bind(
    args: tuple[Any, ...], named: dict[str, Any], params: Any, derivatives: Iterable[Derivatives]
) -> dict[str, Any]:
    """Name the arguments, according to which call form they are in."""
    first = args[0] if args else None
    is_system = "sys" in named or isinstance(first, ct.InputOutputSystem)
    if callable(first) and not is_system:
        nominal = {key: 0.0 for known in derivatives for key in mapping(known, "a derivative")}
        model = evaluated("the first argument", first, nominal | dict(mapping(params, "params")))
        require_state_space_form(model)
        leading = len(args) + len(named.keys() & {"B", "Q", "R"})
        is_system = isinstance(model, ct.InputOutputSystem) or leading < 4 or is_pair(model)
    names = ["sys", "Q", "R", "N"] if is_system else ["A", "B", "Q", "R", "N"]
    given = dict(zip(names, args, strict=False))
    surplus = [name for name in named if name not in names or name in given]
    missing = [name for name in names[:-1] if name not in given | named]
    if surplus or missing or len(args) > len(names):
        fault = (
            f"unexpected {surplus}" if surplus else f"missing {missing}" if missing else "too many"
        )
        raise ct.ControlArgument(
            f"call lqr_sensitivity(sys, Q, R[, N]) or lqr_sensitivity(A, B, Q, R[, N]); "
            f"arguments {fault}"
        )
    return given | named
