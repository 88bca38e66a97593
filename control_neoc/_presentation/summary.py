"""The printed summary of a nonlinear design: every choice that was made for the user."""

import numpy as np

from .._designs.nonlinear import NonlinearFamily
from .._errors import listed
from .._numerics.monomials import Monomials
from .tables import as_fields


def summary(family: NonlinearFamily, varied: str) -> str:
    problem, scheme, options = family.problem, family.origin.scheme, family.options
    trim, count = problem.nominal, len(scheme.projection.measure)
    edges = trim.x + problem.scale * problem.box
    fields = {
        "domain": _ranges(problem.states, edges),
        "trim": problem.trim.where(trim.x, trim.u) if trim.x.any() or trim.u.any() else "zero",
        "inputs": listed(problem.controls),
        "varied": varied,
        "projection": "galerkin" if options.galerkin else "least-squares",
        "initial law": "given" if options.initial_law else "LQR",
        "basis": _basis(family),
        "symmetry": _symmetry(family),
        "samples": f"{count} "
        + ("Gauss points" if options.galerkin else "points on closed-loop runs"),
        "iterations": f"{len(family.history)}, to a relative HJB residual of {family.residual:.2g}",
        "check": _check(family),
    }
    if not len(scheme.projection.free):
        fields["samples"] = "none needed: the law is LQR"
    if problem.limits is not None:
        where = "in the HJB equation and on the law" if scheme.saturated else "on the law"
        fields["inputs"] = f"{_ranges(problem.controls, problem.limits)}, limited {where}"
    return as_fields(f"Nonlinear NEOC design for {problem.plant.name}", fields)


def _ranges(names: list[str], edges: np.ndarray) -> str:
    rows = zip(names, *edges, strict=True)
    return listed([f"{name} in [{low + 0:.6g}, {high + 0:.6g}]" for name, low, high in rows], 6)


def _basis(family: NonlinearFamily) -> str:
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


def _symmetry(family: NonlinearFamily) -> str:
    if family.options.basis is not None:
        return "not used with a given basis"
    names = np.array(family.problem.states)
    groups = [
        "all states" if flip.all() else f"({', '.join(names[flip == 1])})" for flip in family.flips
    ]
    return f"no terms odd in the sign of {listed(groups, 3)}" if groups else "none"


def _check(family: NonlinearFamily) -> str:
    count = family.test_points().shape[1]
    text = f"{count - family.failures} of {count} test states settle"
    if family.against_lqr is None:
        return text
    excess, failures = family.against_lqr
    text += f"; cost {abs(excess):.2%} {'above' if excess > 5e-5 else 'below'} LQR's"
    return text + (f", which fails from {failures}" if failures else "")
