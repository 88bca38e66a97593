"""Structure that makes a nonlinear problem cheaper to solve."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._numerics.sampling import quadratic_form
from .._problem.nonlinear_problem import NonlinearCondition
from .._problem.regulator import Condition
from .._tuning.parameter_steps import ParameterSteps
from .._types import Array
from .equation.symmetry import candidate_flips, invariant_under
from .scheme import hamiltonian


@dataclass(frozen=True)
class Features:
    flips: Array  # (count, n): sign changes that leave the value function alone
    constant_gain: bool
    linear_quadratic: bool

    def implies(self, other: "Features") -> bool:
        """Return whether a basis chosen for `other` suits this too."""
        symmetric = set(map(bytes, other.flips)) <= set(map(bytes, self.flips))
        return symmetric and self.linear_quadratic >= other.linear_quadratic


def neighbours(nominal: Condition, differencing: ParameterSteps) -> list[Condition]:
    """Return the problem at generic nearby parameters, where accidents of structure vanish."""
    steps = np.array([differencing.steps[name] for name in nominal.problem.parameters.varied])
    generic = steps * np.sqrt(np.arange(len(steps)) % 7 + 1.3)
    for size in (15, 0.5) if len(steps) else ():
        try:
            found = [differencing.moved(nominal, sign * size * generic) for sign in (1, -1)]
            if all(np.isfinite(condition.local.Z).all() for condition in found):
                return found
        except (ValueError, ArithmeticError):
            continue
    return []


def detect(conditions: Sequence[Condition]) -> Features:
    """Return what holds at all of `conditions`, on probes inside and beyond the box."""
    first = conditions[0]
    assert isinstance(first, NonlinearCondition)
    problem, n = first.problem, len(first.x)
    local = first.local.scaled(problem.scale, first.local.input_units())
    links = (np.abs(part) for part in (local.A, local.B @ local.B.T, local.Q))
    flips = candidate_flips(np.sum([part / (part.max() or 1) for part in links], axis=0))
    z = np.hstack([problem.probes, 1.5 * np.sign(problem.probes[:, :8])])
    constant_gain = linear_quadratic = True
    for condition in conditions:
        assert isinstance(condition, NonlinearCondition)
        data = hamiltonian(condition, z)
        inside = data.defined()
        local = condition.local.scaled(problem.scale, condition.local.input_units())
        constant_gain &= _close(data.gain[..., inside], condition.trim_gain)
        linear_quadratic &= _close(data.drift, local.A @ z)
        linear_quadratic &= _close(data.cost, quadratic_form(local.Q, z))
        if len(flips):
            flips = flips[invariant_under(flips, partial(hamiltonian, condition), problem.probes)]
    return Features(flips.reshape(-1, n), constant_gain, constant_gain and linear_quadratic)


def _close(values: Array, expected: Array) -> bool:
    return bool((np.abs(values - expected) <= 1e-9 * np.abs(expected).max()).all())
