"""The paper's scheme: policy iteration, projected on the basis over the box."""

from collections.abc import Iterable

import numpy as np

from .._errors import SynthesisError
from .._numerics.basis import Functions
from .._numerics.projection import Galerkin
from .._numerics.sampling import gauss_rule
from .ladder import gauss_order
from .scheme import Scheme
from .trials import Testbed, Trial, best


def policy_iteration(testbed: Testbed, bases: Iterable[Functions], start: Trial) -> Trial:
    """Return the best law that the iteration reaches from `start` on any of `bases`."""
    trials, cause = [], ""
    for basis in bases:
        try:
            trials.append(_iterate(testbed, basis, start))
        except SynthesisError as error:
            cause = str(error)
    if not trials:
        raise SynthesisError(
            f'{cause}. Use projection="least-squares", a smaller domain or another basis'
        )
    return best(trials)


def _iterate(testbed: Testbed, basis: Functions, start: Trial) -> Trial:
    problem = testbed.problem
    nodes, measure = gauss_rule(len(problem.scale), gauss_order(len(problem.scale), basis.degree))
    points = problem.in_box(nodes)
    problem.require_defined(points)
    projection = Galerkin(basis, np.arange(basis.size), points, measure)
    scheme = Scheme(projection, testbed.constant_gain)
    with np.errstate(all="ignore"):
        first = projection.newton_step(testbed.under(start.policy, points), np.zeros(basis.size))
        fit = projection.solve(scheme.data(testbed.condition), first, 1e-10)
    values = basis.value(fit.weights, points)
    if values.min() < -0.02 * values.max():
        raise SynthesisError(
            "policy iteration converged to a value function that is negative in the domain, "
            "so its law does not stabilise"
        )
    return testbed.trial(scheme, fit, None, converged=True)
