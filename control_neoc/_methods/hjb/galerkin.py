"""The paper's scheme: policy iteration, projected on the basis over the box."""

from collections.abc import Iterable

import numpy as np

from ..._errors import SynthesisError
from ..._numerics.sampling import gauss_rule
from .candidates import Candidate, CandidateTester, best
from .equation.basis import Functions
from .equation.projection import Galerkin
from .polynomials import gauss_order
from .scheme import Scheme


def policy_iteration(
    tester: CandidateTester, bases: Iterable[Functions], start: Candidate
) -> Candidate:
    """Return the best law that the iteration reaches from `start` on any of `bases`."""
    candidates, cause = [], ""
    for basis in bases:
        try:
            candidates.append(_iterate(tester, basis, start))
        except SynthesisError as error:
            cause = str(error)
    if not candidates:
        raise SynthesisError(
            f'{cause}. Use projection="least-squares", a smaller domain or another basis'
        )
    return best(candidates)


def _iterate(tester: CandidateTester, basis: Functions, start: Candidate) -> Candidate:
    problem = tester.problem
    nodes, measure = gauss_rule(len(problem.scale), gauss_order(len(problem.scale), basis.degree))
    points = problem.domain.in_box(nodes)
    problem.require_defined(points)
    projection = Galerkin(basis, np.arange(basis.size), points, measure)
    scheme = Scheme(projection, tester.gain)
    with np.errstate(all="ignore"):
        first = projection.newton_step(tester.under(start.policy, points), np.zeros(basis.size))
        fit = projection.solve(scheme.data(tester.point), first, 1e-10)
    values = basis.value(fit.weights, points)
    if values.min() < -0.02 * values.max():
        raise SynthesisError(
            "policy iteration converged to a value function that is negative in the domain, "
            "so its law does not stabilise"
        )
    return tester.candidate(scheme, fit, None, converged=True)
