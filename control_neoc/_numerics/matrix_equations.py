"""The binding to SLICOT and LAPACK for Lyapunov and Riccati equations, and controllability."""

import control as ct
import numpy as np
import scipy.linalg
import slycot
from slycot.exceptions import SlycotError, SlycotWarning

from .._types import Array
from .linear_quadratic import LinearQuadratic
from .threads import slycot_threads

METHODS = ("slycot", "scipy")
_WORTH_DIAGONALISING = 48, 8  # states and solves; with fewer, the eigenvectors cost more
_WORST_MODE = 500  # condition number of a pole; rounding errors grow by about its square


def _pivots(left: Array, right: Array, discrete: bool) -> Array:
    return np.outer(left, right) - 1 if discrete else np.add.outer(left, right)


class _Modal:
    """With A = V diag(poles) W and W = V^-1, the solution is X = -W' (V'CV / pivots) W.

    The columns of conjugate poles are conjugate, so one of each pair is taken twice.
    """

    def __init__(self, poles: Array, V: Array, W: Array, discrete: bool) -> None:
        kept = poles.imag >= 0
        self._V, self._W = V, W
        self._factors = np.where(poles[kept].imag > 0, -2, -1) / _pivots(
            poles, poles[kept], discrete
        )
        self._into, self._back = (
            np.ascontiguousarray(half, complex).view(float)
            for half in (V[:, kept], W[kept].T.conj())
        )

    def __call__(self, C: Array) -> Array:
        modal = self._V.T @ (C @ self._into).view(complex) * self._factors
        X = (self._W.T @ modal).view(float) @ self._back.T
        return (X + X.T) / 2


class Lyapunov:
    """Solves A'X + XA + C = 0, or A'XA - X + C = 0, for many C from one Schur form of A."""

    def __init__(self, A: Array, discrete: bool, method: str = "slycot") -> None:
        self.discrete, self.method = discrete, method
        self.T, self.U = scipy.linalg.schur(A)
        self.poles = np.diag(self.T).astype(complex)
        pairs = np.flatnonzero(np.diag(self.T, -1))
        frequencies = np.sqrt(np.abs(self.T[pairs, pairs + 1] * self.T[pairs + 1, pairs]))
        self.poles[pairs] += 1j * frequencies
        self.poles[pairs + 1] -= 1j * frequencies
        # SLICOT would only warn of this, and catching a warning alters the filters of all threads.
        pivots = _pivots(self.poles, self.poles, discrete)
        self._singular = not np.abs(pivots).min() > 2.3e-16 * np.abs(self.T).max()
        self._modal: _Modal | None = None

    def expect(self, solves: int) -> None:
        """Diagonalise A, if that pays for so many solves and loses little to rounding."""
        states, fewest = _WORTH_DIAGONALISING
        pays = len(self.T) >= states and solves >= fewest
        if pays and self.method != "scipy" and not self._singular:
            poles, V = scipy.linalg.eig(self.T, check_finite=False)
            lu, order, singular = scipy.linalg.lapack.zgetrf(V)
            W = scipy.linalg.lapack.zgetri(lu, order)[0]
            if not singular and np.abs(W).max() < _WORST_MODE > np.linalg.norm(W, axis=1).max():
                self._modal = _Modal(poles, self.U @ V, W @ self.U.T, self.discrete)

    def __call__(self, C: Array) -> Array:
        """Return X, which is NaN if the equation is singular."""
        if self._singular:
            return np.full_like(C, np.nan)
        if self._modal:
            return self._modal(C)
        if self.method == "scipy":
            return self._solve_with_lapack(C)
        with slycot_threads(len(C)):
            try:
                dico = "D" if self.discrete else "C"
                X, scale = slycot.sb03md57(self.T, self.U, C.T, dico, fact="F")[2:4]
            except (SlycotError, SlycotWarning):
                return np.full_like(C, np.nan)
        return np.divide(X, -scale, out=X).T

    def _solve_with_lapack(self, C: Array) -> Array:
        T, U = self.T, self.U
        if self.discrete:  # the Cayley transform keeps the Schur form's shape
            inverse = np.linalg.inv(T + np.eye(len(T)))
            shape = np.triu(np.ones_like(T)) + np.tril(T != 0, -1)
            T, right = (np.eye(len(T)) - 2 * inverse) * shape, np.sqrt(2) * U @ inverse
        else:
            right = U
        Y, scale, info = scipy.linalg.lapack.dtrsyl(T, T, right.T @ C @ right, "T")
        return U @ (Y + Y.T) @ U.T / (np.nan if info else -2 * scale)


def attempt_riccati(problem: LinearQuadratic, method: str) -> tuple[Array, Array] | None:
    """Return S and the poles from python-control, unchecked, or None if it fails."""
    solve = ct.dlqr if problem.discrete else ct.lqr
    cross = [problem.N] if problem.N.any() else []
    with np.errstate(all="ignore"), slycot_threads(len(problem.Z)):
        try:
            _, S, poles = solve(problem.A, problem.B, problem.Q, problem.R, *cross, method=method)
        except (SlycotError, Warning, ValueError, ArithmeticError):
            return None
    return ((S + S.T) / 2, poles) if np.isfinite(S).all() else None


def unreached_directions(A: Array, B: Array) -> Array:
    """Return, by columns, an orthonormal basis for what lies beyond the controllable subspace."""
    _, _, reached, _, _, basis, _ = slycot.ab01nd(*B.shape, A.copy(), B.copy(), "I", 1e-9)
    return basis[:, reached:]
