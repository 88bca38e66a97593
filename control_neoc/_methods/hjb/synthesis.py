"""From the user's options to the nominal law: by the search, or by the paper's policy iteration."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..._errors import SynthesisError
from ..._numerics.sampling import gauss_rule
from ..._types import Array, Tick
from ..refinement import Start
from .candidates import Candidate, CandidateTester, best
from .equation.basis import Functions, GivenFunctions
from .equation.monomials import Monomials
from .equation.projection import Galerkin
from .features import Features
from .options import Basis, Options
from .polynomials import Polynomials, gauss_order
from .scheme import Scheme
from .search import Search, lqr_candidate


@dataclass(frozen=True)
class Synthesis:
    chosen: Candidate
    lqr: Candidate | None
    flips: Array  # the symmetries that the basis uses
    start: str  # what the iteration began from
    stop: str  # why the basis is no larger
    refusals: tuple[str, ...]  # the bases that could not be fitted, and why


def synthesise(
    start: Start, tester: CandidateTester, options: Options, features: Features, tick: Tick
) -> Synthesis:
    problem, flips = tester.problem, features.flips
    polynomials = wanted = Polynomials(start.importance, flips, False, options.quick)
    if options.galerkin:  # only on a symmetric box would the other terms vanish by themselves
        lopsided = np.abs(problem.box.sum(axis=0)) > 1e-6
        wanted = Polynomials(
            start.importance, flips[~flips[:, lopsided].any(axis=1)], galerkin=True
        )
    basis = _requested_basis(options, wanted, problem.scale)
    quadratic = polynomials.complete(2) if tester.has_lqr else None
    lqr = lqr_candidate(tester, quadratic) if quadratic else None
    first = tester.given(options.initial_law) if options.initial_law else lqr
    assert first
    if first is not lqr:
        tester.require_admissible(first, everywhere=options.galerkin or not lqr)
    origin = "LQR" if first is lqr else "given"
    search = Search(tester, quadratic, first, tick)
    exact = features.linear_quadratic and problem.nominal.limits.inputs is None
    if options.galerkin:
        if first.failures:
            origin = "a least-squares design, since LQR does not stabilise the domain"
            search.raise_degree(polynomials.increasing(), polynomials.limit)
            tester.require_admissible(search.incumbent, everywhere=True)
        larger = () if features.linear_quadratic else wanted.increasing(11)
        bases = [basis] if basis else [wanted.complete(2), *larger]
        chosen = policy_iteration(tester, bases, search.incumbent)
    elif exact and isinstance(basis, Monomials) and quadratic and basis.contains(quadratic):
        chosen = lqr_candidate(tester, basis)
    elif basis:
        search.raise_degree(polynomials.increasing(options.degree or 0), polynomials.limit)
        chosen = search.finish(search.fit(basis))
    else:
        candidates = []
        if not (lqr and features.linear_quadratic):
            candidates = search.raise_degree(polynomials.increasing(), polynomials.limit)
        R = problem.nominal.R
        if tester.saturates(search.incumbent) and np.count_nonzero(R) == len(R):
            bases = list(polynomials.increasing())  # the lowest degrees cannot follow a limit
            candidates += search.raise_degree(
                bases[min(2, len(bases) - 1) :], polynomials.limit, saturated=True
            )
        chosen = search.finish(candidates, lqr)
    stop = "the basis was given" if basis else search.stop
    if not basis and (exact or options.galerkin):
        stop = "LQR is exact" if exact else "the best of the degrees up to 10 within the budget"
    return Synthesis(chosen, lqr, wanted.flips, origin, stop, tuple(search.refusals))


def _requested_basis(options: Options, polynomials: Polynomials, scale: Array) -> Functions | None:
    given = options.basis
    if given is None:
        return polynomials.complete(options.degree) if options.degree else None
    if isinstance(given, Basis):
        basis = GivenFunctions(given.values, given.gradients, scale)
        polynomials.require_room(basis.size, None)
        return basis
    polynomials.require_room(len(given), int(given.sum(axis=1).max()))
    return Monomials(given)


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
