"""From the user's options to the nominal nonlinear law."""

from dataclasses import dataclass

import numpy as np

from .._numerics.basis import Functions, GivenFunctions
from .._numerics.monomials import Monomials
from .._problem.options import Basis, Options
from .._types import Array, Tick
from .features import Features
from .galerkin import policy_iteration
from .ladder import Ladder
from .search import Search, lqr_trial
from .trials import Testbed, Trial


@dataclass(frozen=True)
class Synthesis:
    chosen: Trial
    lqr: Trial | None
    flips: Array  # the symmetries that the basis uses
    start: str  # what the iteration began from


def synthesise(testbed: Testbed, options: Options, features: Features, tick: Tick) -> Synthesis:
    problem, flips = testbed.problem, features.flips
    if problem.limits is not None and not _centred(problem.nominal.room):
        flips = flips[:0]
    ladder = wanted = Ladder(testbed.importance, flips, galerkin=False)
    if options.galerkin:  # only on a symmetric box would the other terms vanish by themselves
        lopsided = np.abs(problem.box.sum(axis=0)) > 1e-6
        wanted = Ladder(testbed.importance, flips[~flips[:, lopsided].any(axis=1)], galerkin=True)
    basis = _requested_basis(options, wanted, problem.scale)
    quadratic = ladder.complete(2) if testbed.has_lqr else None
    lqr = lqr_trial(testbed, quadratic) if quadratic else None
    start = testbed.given(options.initial_law) if options.initial_law else lqr
    assert start
    if start is not lqr:
        testbed.require_admissible(start, everywhere=options.galerkin or not lqr)
    origin = "LQR" if start is lqr else "given"
    search = Search(testbed, quadratic, start, tick)
    exact = features.linear_quadratic and problem.limits is None
    if options.galerkin:
        if start.failures:
            origin = "a least-squares design, since LQR does not stabilise the domain"
            search.climb(ladder.rungs())
            testbed.require_admissible(search.guide, everywhere=True)
        larger = () if features.linear_quadratic else wanted.rungs(11)
        bases = [basis] if basis else [wanted.complete(2), *larger]
        chosen = policy_iteration(testbed, bases, search.guide)
    elif exact and isinstance(basis, Monomials) and quadratic and basis.contains(quadratic):
        chosen = lqr_trial(testbed, basis)
    elif basis:
        search.climb(ladder.rungs(options.degree or 0))
        chosen = search.finish(search.fit(basis))
    else:
        trials = [] if lqr and features.linear_quadratic else search.climb(ladder.rungs())
        R = problem.nominal.R
        if testbed.saturates(search.guide) and np.count_nonzero(R) == len(R):
            trials += search.climb(ladder.rungs(), saturated=True)
        chosen = search.finish(trials, lqr)
    return Synthesis(chosen, lqr, wanted.flips, origin)


def _centred(room: Array | None) -> bool:
    return room is None or np.allclose(room[0], -room[1], rtol=1e-9, atol=0)


def _requested_basis(options: Options, ladder: Ladder, scale: Array) -> Functions | None:
    given = options.basis
    if given is None:
        return ladder.complete(options.degree) if options.degree else None
    if isinstance(given, Basis):
        basis = GivenFunctions(given.values, given.gradients, scale)
        ladder.require_room(basis.size, None)
        return basis
    ladder.require_room(len(given), int(given.sum(axis=1).max()))
    return Monomials(given)
