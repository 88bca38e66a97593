"""Feedback laws, as users hold them."""

from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._export.exporting import exported_law
from .._reading.arguments import choice, law_states, state_columns
from .._reading.parameters import copied, mapping
from .._tuning.family import Family
from .._tuning.feedback import Feedback, LinearFeedback
from .._tuning.loop import Loop
from .._types import Array, Params
from . import systems
from .portable import PortableLaw
from .progress import working
from .reports.optimality import OptimalityGap, measure_gap
from .reports.verification import Verification, verify
from .tuners import Frozen


class Law:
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
        return f"<{self._kind} law at {self._feedback.condition.description}>"

    @property
    def params(self) -> Params:
        """The parameters that the law was made for."""
        return copied(self._feedback.condition.params, whole=True)

    def __call__(self, x: ArrayLike) -> Array:
        """Return the plant's inputs, within any limits and with uncontrolled ones at trim.

        Parameters
        ----------
        x : (n,) or (n, k) array_like
            States in the plant's own coordinates, followed by any integrators.

        Returns
        -------
        (m,) or (m, k) ndarray
        """
        return self._feedback(law_states(x, self._family.problem.states))

    def value(self, x: ArrayLike) -> Any:
        """Return the predicted optimal cost: a float for one state, a (k,) array for many."""
        value = self._feedback.value(
            self._feedback.condition.deviation(law_states(x, self._family.problem.states))
        )
        return value if np.ndim(value) else float(value)

    def _plant_params(self, params: Params | None) -> Params:
        own = self._feedback.condition.params
        return self._family.problem.parameters.updated(own | dict(mapping(params, "params")))

    def controller(
        self, *, reference: bool = False, name: str | None = None
    ) -> ct.NonlinearIOSystem:
        """Return the law as a system from the plant's state names to its input names.

        It is static, but for any integrators, and frozen: the ``params=`` of a simulation
        changes the plant only. Warns if the loop is locally unstable.

        Parameters
        ----------
        reference : bool
            Take the inputs ``xd``, ``ud`` and ``x`` of ``ct.create_statefbk_iosystem``, and
            apply the law to ``x - xd`` around ``ud``. The outputs are the controlled inputs.
        name : str, optional
            Name of the system.
        """
        with working():
            Loop(self._feedback, self._plant_params(None)).warn_if_unstable("the loop")
            if choice(reference, "reference", (True, False)):
                return systems.tracker(self._feedback, name)
            return systems.controller(Frozen(self._feedback), name)

    def closed_loop(
        self, params: Params | None = None, *, name: str | None = None
    ) -> ct.NonlinearIOSystem:
        """Return the plant under this law. Warns if the loop is locally unstable.

        Parameters
        ----------
        params : dict, optional
            New values for the plant alone; the rest are those of `Law.params`.
        name : str, optional
            Name of the system.

        Returns
        -------
        NonlinearIOSystem
            Its inputs are disturbances added to the plant's inputs. Its outputs are the
            plant's, then the applied inputs. It is a `StateSpace` if the plant and the law
            are linear and the trim is zero.
        """
        params = self._plant_params(params)
        with working():
            Loop(self._feedback, params).warn_if_unstable("the loop")
            return systems.closed_loop(Frozen(self._feedback), params, name)

    def verify(self, params: Params | None = None) -> Verification:
        """Simulate the loop from states across the domain (for LQR, the unit ball).

        Parameters
        ----------
        params : dict, optional
            New values for the plant alone; the rest are those of `Law.params`.
        """
        with working():
            target = self._family.problem.at(self._plant_params(params))
            return verify(self._feedback, target, self._family.test_points())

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
        with working("optimality_gap"):
            problem = self._family.problem
            target, starts = problem.at(self._plant_params(params)), self._family.typical_points()
            if initial_states is not None:
                states = state_columns(initial_states, problem.states)
                starts = (states - target.centre[:, None]) / problem.units[:, None]
            return measure_gap(self._feedback, target, starts)

    def export(self) -> PortableLaw:
        """Return the law as arrays that need no plant. Warns if that costs accuracy."""
        with working("export", None) as tick:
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
