"""Structure that makes a nonlinear problem cheaper to solve.

It is only ever seen at points, so it is looked for again wherever a law's runs go.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._numerics.modes import candidate_flips
from ..._numerics.sampling import quadratic_form
from ..._problem.regulator import OperatingPoint
from ..._types import Array
from ..tuning.parameter_steps import ParameterSteps
from .affine import Affine, InputGain
from .equation.hamiltonian import Hamiltonian


@dataclass(frozen=True)
class Features:
    flips: Array  # (count, n): sign changes that leave the value function alone
    gain: InputGain
    linear_quadratic: bool

    def implies(self, other: "Features") -> bool:
        """Return whether a basis chosen for `other` suits this too."""
        symmetric = set(map(bytes, other.flips)) <= set(map(bytes, self.flips))
        return symmetric and self.linear_quadratic >= other.linear_quadratic

    def holds_of(self, other: "Features") -> bool:
        """Return whether all that `other` assumes is true here."""
        return self.implies(other) and self.gain.constant >= other.gain.constant


def neighbours(nominal: OperatingPoint, differencing: ParameterSteps) -> list[OperatingPoint]:
    """Return the problem at generic nearby parameters, where accidents of structure vanish."""
    steps = np.array([differencing.steps[name] for name in nominal.problem.parameters.varied])
    generic = steps * np.sqrt(np.arange(len(steps)) % 7 + 1.3)
    if not len(steps):
        return []
    for size in (15, 0.5):
        try:
            found = [differencing.moved(nominal, sign * size * generic) for sign in (1, -1)]
            if all(np.isfinite(point.local.Z).all() for point in found):
                return found
        except (ValueError, ArithmeticError):
            continue
    return []


def detect(points: Sequence[OperatingPoint], gain: InputGain, z: Array) -> Features:
    """Return what holds at all of `points`, at the scaled deviations z."""
    first, problem = points[0], points[0].problem
    local = first.saddle.scaled(problem.scale, first.saddle.input_units())
    flips = candidate_flips(local)
    constant = linear_quadratic = True
    for point in points:
        model, room = Affine(point, InputGain(gain.steps)), point.room.inputs
        data = model.hamiltonian(z)
        inside = data.defined()
        local = point.local.scaled(problem.scale, point.local.input_units())
        constant &= _close(data.gain[..., inside], model.trim_gain)
        linear_quadratic &= _close(data.drift, local.A @ z)
        linear_quadratic &= _close(data.cost, quadratic_form(local.Q, z))
        if room is not None and not np.allclose(room[0], -room[1], rtol=1e-9, atol=0):
            flips = flips[:0]
        if len(flips):
            flips = flips[invariant_under(flips, model.hamiltonian, z[:, inside])]
    return Features(
        flips.reshape(-1, len(z)), InputGain(gain.steps, constant), constant and linear_quadratic
    )


def _close(values: Array, expected: Array) -> bool:
    return bool((np.abs(values - expected) <= 1e-9 * np.abs(expected).max()).all())


def invariant_under(flips: Array, sample: Callable[[Array], Hamiltonian], z: Array) -> Array:
    """Return for each flip D whether f(Dz) = D f(z), m(Dz) = m(z) and gg'(Dz) = D gg'(z) D."""
    signs = np.vstack([np.ones(len(z)), 1 - 2 * flips]).T
    count, signs = signs.shape[1], np.repeat(signs, z.shape[1], axis=1)
    data = sample(signs * np.tile(z, count))
    gain = data.gain * signs
    along = data.signs * np.einsum("jip,i->jp", gain, np.cos(np.arange(len(z))))
    mixed = np.einsum("jip,jp->ip", gain, along)
    agrees = np.ones(len(flips), bool)
    for part in (data.drift * signs, data.cost[None], mixed, (gain**2).sum(axis=0)):
        images = part.reshape(len(part), count, -1)
        size = np.abs(images[:, :1]).max(axis=2, keepdims=True)
        agrees &= (np.abs(images[:, 1:] - images[:, :1]) <= 1e-8 * size + 1e-12 * size.max()).all(
            axis=(0, 2)
        )
    return agrees
