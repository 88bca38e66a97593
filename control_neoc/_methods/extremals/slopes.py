"""NEOC for extremals: du/dp along the runs, and one least-squares solve for the weights' slopes."""

import numpy as np

from ..._numerics.stencil import Stencil
from ..._problem.regulator import OperatingPoint
from ..._trajectories.transcription import Transcription
from ..._types import Array
from ..lqr.lqr_solution import LQRSolution
from ..refinement import Start
from ..tuning.solution import Unknowns, combined
from .feedback import LawStructure
from .samples import Samples, TrainingData

_SPAN = 0.2  # a usual change: this share of a parameter, or less if the problem is very sensitive
_NUDGE = 0.3  # of a stencil's step; over less, the differences of a large plant are noisy
_WILD = 10  # a du/dp that moves an input by this many ranges in a usual change is no derivative
_RIDGE = 1e-4  # relative; the learned functions are far from independent
_ORDINARY = 0.97  # the quantile of the losses that stands for an ordinary one
_OUTLIER = 3  # a point with this many times that loss counts half


def spans(start: Start, share: float = _SPAN) -> Array:
    """Return a usual change of each parameter."""
    moves, parameters = [], start.problem.parameters
    for name, stencil in zip(parameters.varied, start.stencils, strict=True):
        value = max(abs(parameters.nominal[name]), parameters.sizes.get(name, 0))
        whole = 2 * stencil.step / stencil.change if stencil.change else stencil.step
        wanted = min(5 * whole, value) if value else min(whole, 5e4 * stencil.step)
        moves.append(max(share * wanted, stencil.step))
    return np.array(moves)


def restaged(stages: Transcription, point: OperatingPoint, S: Array) -> Transcription:
    """Return the same mesh and penalty at another operating point."""
    mesh, before = stages.mesh, stages.point.timebase.period
    if before:
        mesh = mesh._replace(times=mesh.times * (point.timebase.period / before))
    return Transcription(point, mesh, S, stages.penalty)


class ParameterChange:
    """A very small step along a stencil, over which the neighbouring extremals are linear."""

    def __init__(self, local: LQRSolution, stencil: Stencil[OperatingPoint], span: float) -> None:
        self._span = span  # a usual change, in the stencil's units
        self._local, self._stencil, self.slope = local, stencil, local.variation(stencil)

    def demands(self, data: TrainingData, structure: LawStructure, unknowns: Unknowns) -> Array:
        """Return the slopes that the weights must give the law and its value, at each point.

        They are NaN where there is no derivative, as where too many limits bind at once.
        """
        here, stages = self._local.point, data.stages
        if not self._stencil.change:
            return np.zeros((len(data.samples.z), len(unknowns.law) + 1))
        offset = here.problem.parameters.offset
        move = _NUDGE * (offset(self._stencil.samples[2].params) - offset(here.params))
        there, step = self._local.differencing.moved(here, move), _NUDGE * self._stencil.step
        moved = unknowns._replace(
            K=unknowns.K + step * self.slope.K, S=unknowns.S + step * self.slope.S
        )
        laws = structure.law(here, unknowns), structure.law(there, moved)
        slopes = data.change(restaged(stages, there, moved.S), *laws) / step
        wild = ~(self._span * np.abs(slopes[:, :-1]).max(axis=1) <= _WILD)
        wild |= ~np.isfinite(slopes[:, -1])
        slopes[wild] = np.nan
        return slopes

    def solved(
        self, data: TrainingData, structure: LawStructure, unknowns: Unknowns, prior: Unknowns
    ) -> Unknowns:
        """Return the unknowns' slopes. Where the runs leave them free, they are the `prior`'s."""
        samples, scale = data.samples, self._local.point.problem.input_scale[:, None]
        point = self._local.point
        plain, curved = structure.features(point, samples.z * point.problem.units)
        given = np.column_stack([curved @ (prior.law / scale).T, plain @ prior.value])
        # A run whose du/dp is wild gives NaN. No error there keeps the prior.
        errors = np.nan_to_num(given - self.demands(data, structure, unknowns))
        change = correction(samples, plain, curved, errors, samples.slope_weight, scale)
        return combined(prior, change, 1)._replace(K=self.slope.K, S=self.slope.S)


def correction(
    samples: Samples, plain: Array, curved: Array, errors: Array, weight: Array, scale: Array
) -> Unknowns:
    """Return the change of the weights that best removes these errors of the law and the value."""
    shares = np.sqrt(samples.weight.mean(axis=1) * (samples.ahead + 1e-3))
    rows = zip(errors.T[:-1], weight.T, strict=True)
    law = np.array([_least_squares(curved, *pair) for pair in rows])
    return Unknowns(
        np.zeros(()), np.zeros(()), _least_squares(plain, errors[:, -1], shares), law * scale
    )


def _least_squares(basis: Array, errors: Array, weight: Array) -> Array:
    """Points that the basis cannot fit, such as those at a jump of the law, count for less."""
    losses = weight * errors**2
    usual = np.quantile(losses, _ORDINARY) if len(losses) else 0
    weighted = basis.T * (weight / (1 + losses / (_OUTLIER * usual + 1e-300)))
    gram = weighted @ basis
    ridge = _RIDGE * np.trace(gram) / len(gram) + 1e-300
    return -np.linalg.solve(gram + ridge * np.eye(len(gram)), weighted @ errors)
