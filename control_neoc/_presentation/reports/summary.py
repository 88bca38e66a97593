"""The printed summary of a nonlinear design: every choice that was made for the user."""

import numpy as np

from ..._errors import listed
from ..._hjb.equation.least_squares import LeastSquares
from ..._hjb.equation.monomials import Monomials
from ..._hjb.hjb_family import HJBFamily
from ..._hjb.scheme import Scheme
from ..._types import Array
from .tables import as_fields


def summary(family: HJBFamily, varied: str) -> str:
    problem, scheme, options = family.problem, family.origin.scheme, family.options
    trim = problem.nominal
    edges = trim.x + problem.scale * problem.box
    fields = {
        "domain": _ranges(problem.states, edges),
        "trim": problem.trim.where(trim.x, trim.u) if trim.x.any() or trim.u.any() else "zero",
        "inputs": listed(problem.controls),
        "varied": varied,
        "projection": "galerkin" if options.galerkin else "least-squares",
        "initial law": family.start,
        "basis": _basis(family),
        "stopped": "; ".join([family.stop, *family.refusals]),
        "symmetry": _symmetry(family),
        "samples": _samples(scheme),
        "iterations": f"{len(family.history)}, to a relative HJB residual of {family.residual:.2g}",
        "check": _check(family),
    }
    if problem.limits is not None:
        where = "in the HJB equation and on the law" if scheme.saturated else "on the law"
        fields["inputs"] = f"{_ranges(problem.controls, problem.limits)}, limited {where}"
    return as_fields(f"Nonlinear NEOC design for {problem.plant.name}", fields)


def _ranges(names: list[str], edges: Array) -> str:
    rows = zip(names, *edges, strict=True)
    return listed([f"{name} in [{low + 0:.6g}, {high + 0:.6g}]" for name, low, high in rows], 6)


def _basis(family: HJBFamily) -> str:
    basis, options = family.basis, family.options
    if not isinstance(basis, Monomials):
        return f"{basis.size} given functions"
    chosen = options.degree is None and options.basis is None
    text = f"degree {basis.degree} ({'chosen' if chosen else 'given'}), {basis.size} terms"
    coupling = np.count_nonzero(basis.exponents, axis=1)
    top = coupling[basis.exponents.sum(axis=1) == basis.degree].max()
    if chosen and top < min(basis.nstates, basis.degree):
        text += f", the highest in at most {top} states each"
    return text + (", quadratic part from LQR" if family.origin.scheme.pinned else "")


def _samples(scheme: Scheme) -> str:
    projection, count = scheme.projection, len(scheme.projection.measure)
    if not isinstance(projection, LeastSquares):
        return f"{count} Gauss points on the domain"
    if not len(projection.free):
        return "none needed: the quadratic part is all there is"
    text = f"{count} points on closed-loop runs, {'robust' if projection.robust else 'plain'} fit"
    return text + ("" if scheme.reach is None else ", continued linearly beyond them")


def _symmetry(family: HJBFamily) -> str:
    if family.options.basis is not None:
        return "not used with a given basis"
    names = np.array(family.problem.states)
    groups = [
        "all states" if flip.all() else f"({', '.join(names[flip == 1])})" for flip in family.flips
    ]
    return f"no terms odd in the sign of {listed(groups, 3)}" if groups else "none"


def _check(family: HJBFamily) -> str:
    count = family.test_points().shape[1]
    text = f"{count - family.failures} of {count} test states settle"
    if family.against_lqr is None:
        return text
    excess, failures = family.against_lqr
    text += f"; cost {abs(excess):.2%} {'above' if excess > 5e-5 else 'below'} LQR's"
    return text + (f", which fails from {failures}" if failures else "")
