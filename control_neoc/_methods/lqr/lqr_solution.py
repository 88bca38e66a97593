"""The solution of the linear-quadratic problem at the trim."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ..._errors import SynthesisError, pole_text, warn
from ..._numerics.linear_quadratic import LinearQuadratic
from ..._numerics.matrix_equations import Lyapunov
from ..._numerics.modes import hidden_mode
from ..._numerics.riccati import Riccati, balanced_units, growth, solve_riccati
from ..._numerics.stencil import Stencil
from ..._problem.laws.feedback import Feedback, LinearFeedback, Terms
from ..._problem.regulator import OperatingPoint
from ..._types import Array
from ..tuning.parameter_steps import ParameterSteps
from ..tuning.solution import Solution, Unknowns
from .games import is_saddle, least_gamma, saddle_point


def stabilising_solution(point: OperatingPoint, method: str = "slycot") -> Riccati:
    """Solve the Riccati equation at the trim, or say why that cannot be done."""
    if not point.problem.opponent:
        return _unopposed_solution(point, method)
    if solution := saddle_point(point, point.gamma, method):
        return solution
    _unopposed_solution(point, method)  # it raises if no gamma would do
    raise SynthesisError(
        f"gamma={point.gamma:.6g} is too small at {point.description}: the disturbance "
        f"can make the cost as large as it likes. The least gamma that works is "
        f"{least_gamma(point, method):.5g}"
    )


def _unopposed_solution(point: OperatingPoint, method: str) -> Riccati:
    solution = solve_riccati(point.local, method)
    failed = solution is None or solution.error > 1e-6
    if failed or (solution and solution.margin < 1e-6):
        _refuse_hidden_modes(point, failed)
    if solution is None:
        raise SynthesisError(
            f"the Riccati equation has no stabilising solution at {point.description}"
            + _likely_cause(point.local)
        )
    if solution.error > 1e-4:
        warn(
            f"the Riccati equation is ill-conditioned, and S may be off by {solution.error:.0e}; "
            "the inputs barely reach some mode, so reduce the model or add an input"
        )
    return solution


def _likely_cause(local: LinearQuadratic) -> str:
    root = np.sqrt(np.abs(np.diag(local.W)))
    root[root == 0] = 1
    if np.linalg.eigvalsh(local.W / np.outer(root, root))[0] < -1e-9:
        return ": the weights [[Q, N], [N', R]] are not positive semidefinite, so some motion pays"
    return (
        " that rounding can resolve: the optimal loop has a pole on the stability boundary, or "
        "very near it, because the cost barely sees that mode or the inputs barely reach it. "
        "Give the slowest modes more weight in Q, and R a positive weight on every input"
    )


def _refuse_hidden_modes(point: OperatingPoint, failed: bool) -> None:
    """Name a mode that obstructs the design. Unless it `failed`, the loop may just be stiff."""
    units = balanced_units(point.local)
    local, problem = point.local.scaled(units, point.local.input_units()), point.problem
    where = "" if point is problem.nominal else f" at {point.description}"

    boundary = 1e-7 if failed else 1e-13

    def search(A: Array, B: Array, highest: float) -> str | None:
        poles = np.linalg.eigvals(A)
        excess = growth(poles, local.discrete) / (np.abs(A).max() or 1)
        suspects = (-boundary < excess) & (excess < highest)
        if found := hidden_mode(A, B, poles[suspects]):
            names = [problem.states[i] for i in np.flatnonzero(found[1] > 0.3 * found[1].max())]
            return f"the mode at {pole_text(found[0])} (mainly {', '.join(names[:4])})"
        return None

    if mode := search(local.A, local.B, np.inf if failed else boundary):
        remedy = "Add an input that does, or remove that mode from the model"
        for j in np.flatnonzero(point.dead_bands)[:1]:
            remedy = (
                f"{problem.controls[j]} has no effect until it moves some way, as with a dead "
                "zone, so no continuous law can hold the trim; take what comes out of the dead "
                "zone as the input, and invert it in the actuator"
            )
        raise SynthesisError(
            f"the plant is not stabilisable{where}: at the trim, no controlled input reaches "
            f"{mode}. {remedy}"
        )
    cross = np.linalg.pinv(local.R) @ local.N.T
    cause = ", once the cross term N is taken out," if local.N.any() else ""
    if mode := search((local.A - local.B @ cross).T, local.Q - local.N @ cross, boundary):
        raise SynthesisError(
            f"the Riccati equation has no stabilising solution{where}: {mode}{cause} is on the "
            "stability boundary and the cost cannot see it (it is not detectable). "
            "Give it weight in Q"
        )


def local_series(
    stencil: Stencil[OperatingPoint], centre: OperatingPoint, order: int
) -> list[LinearQuadratic]:
    """Return the Taylor coefficients of the problem's matrices, from the first to `order`."""
    Z, W = ([getattr(sample.saddle, part) for sample in stencil.samples] for part in "ZW")
    series = [LinearQuadratic(stencil.first(Z), stencil.first(W))]
    if order == 2:
        local = centre.saddle
        series.append(LinearQuadratic(stencil.second(Z, local.Z), stencil.second(W, local.W)))
    return series


def _joint_gain(K: Array, Kw: Array) -> Array:
    return np.vstack([K, Kw.reshape(-1, K.shape[1])])


class LQRSolution(Solution):
    """The unknowns are K and S, and in a game the opponent's gain."""

    longest_step = 0.5  # these steps are cheap, and one alone could jump a loss of control

    def __init__(
        self, point: OperatingPoint, riccati: Riccati, differencing: ParameterSteps
    ) -> None:
        self.point, self.riccati, self.differencing = point, riccati, differencing
        self.unknowns = self._by_player(riccati.K, riccati.S)

    def _by_player(self, gains: Array, S: Array) -> Unknowns:
        m = len(self.point.problem.controls)
        return Unknowns(gains[:m], S, Kw=gains[m:].ravel())

    def variation(
        self, stencil: Stencil[OperatingPoint], first: Unknowns | None = None
    ) -> Unknowns:
        return self.varied(local_series(stencil, self.point, 2 if first else 1), first)

    def varied(self, series: Sequence[LinearQuadratic], first: Unknowns | None = None) -> Unknowns:
        known = (_joint_gain(first.K, first.Kw), first.S) if first else ()
        K, S = self.riccati.variation(series, known)
        if not np.isfinite(K).all():
            raise SynthesisError(
                f"the gain has no finite derivative at {self.point.description}: a "
                "closed-loop pole is on the stability boundary. Give its mode more weight in Q"
            )
        return self._by_player(K, S)

    def trial(self, point: OperatingPoint, unknowns: Unknowns) -> "LQRSolution":
        riccati = Riccati(point.saddle, unknowns.S, self.riccati.units, self.riccati.method)
        if not riccati.margin > 0:
            raise SynthesisError("the predicted gain does not stabilise the plant")
        if point.problem.opponent and not is_saddle(riccati, len(point.problem.controls)):
            raise SynthesisError("gamma is too small")
        return LQRSolution(point, riccati, self.differencing)

    def corrected(self, precision: float) -> "LQRSolution":
        if not np.isfinite(self.riccati.error):
            raise SynthesisError("a closed-loop pole is on the stability boundary")
        stepped = Unknowns(self.riccati.K, self.riccati.S + self.riccati.correction)
        riccati = self.trial(self.point, stepped).riccati.refined(precision)
        if not riccati.error < max(precision, 1e-4):
            raise SynthesisError("Newton's method does not converge on the Riccati equation")
        return LQRSolution(self.point, riccati, self.differencing)

    def relative(self, change: Unknowns, other: Solution) -> float:
        squares = self.riccati.squares
        size = np.maximum(*(np.abs(s.unknowns.S * squares).max(axis=0) for s in (self, other)))
        root = np.sqrt(size + 1e-6 * size.max() + 1e-100)
        return float(np.abs(change.S * squares / np.outer(root, root)).max())

    def feedback(self, point: OperatingPoint, offset: Array | None, terms: Terms) -> Feedback:
        return LinearFeedback(point, terms)

    @property
    def input_curvature(self) -> Array:
        """What the squared error in each scaled input costs, per step or unit of time."""
        return np.diag(self.riccati.input_hessian) * self.point.problem.input_scale**2

    def excess(self, feedback: Feedback) -> float:
        """Return the most by which a law's linearised loop costs more, over all initial states."""
        riccati, local = self.riccati, self.point.saddle
        moves = 1e-6 * np.diag(self.point.problem.units)
        K = (feedback.deviation(-moves) - feedback.deviation(moves)) / (2 * np.diag(moves))
        K = _joint_gain(K, self.unknowns.Kw)  # any opponent plays its best
        loop = Lyapunov(riccati.balance(local.A - local.B @ K), local.discrete)
        if growth(loop.poles, local.discrete).max() >= 0:
            return np.inf
        error = (K - riccati.K) * riccati.units
        S, extra = riccati.S * riccati.squares, loop(error.T @ riccati.input_hessian @ error)
        floor = 1e-9 * (np.abs(S).max() or 1) * np.eye(len(S))
        return float(scipy.linalg.eigvalsh(np.nan_to_num(extra, nan=1e100), S + floor)[-1])

    def inputs(self, feedback: Feedback) -> Array:
        return feedback.deviation(np.eye(len(self.riccati.S)))

    def largest(self, inputs: Array) -> float:
        return float(np.linalg.norm(inputs, 2))
