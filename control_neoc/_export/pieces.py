"""The law of one node as a `NodeLaw`: exactly where it can be, and by a fit where not."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from .._methods.checks.verdicts import Verdict
from .._methods.extremals.feedback import NetworkFeedback
from .._methods.hjb.affine import Affine, InputGain
from .._methods.hjb.equation.basis import Extended
from .._methods.hjb.equation.monomials import Monomials
from .._methods.hjb.hjb_family import HJBFamily
from .._methods.hjb.polynomial_feedback import ValueFeedback
from .._methods.refinement import Refinement
from .._methods.tuning.family import Family
from .._numerics.sampling import along_runs, enclosures, quadratic_form
from .._numerics.threads import blocks
from .._problem.laws.feedback import Feedback, LinearFeedback
from .._runtime.portable.tables import NodeLaw
from .._simulation.model_loop import ModelLoop
from .._types import Array

# The extra cost of a fit: half of what is promised, since other states will be tried.
_ALLOWED = 5e-5
_MOST_TERMS = 3000
_RUNS, _PER_RUN = 1500, 10
_RIDGE = 1e-13


def piece_of(laws: Sequence[Feedback], steps: Array, family: Family) -> NodeLaw:
    """Return the first of `laws`, with the slopes that the others, each a step from it, show."""
    scale, first = family.problem.units, laws[0]
    plain = NodeLaw(np.zeros((0, len(scale))), (), 0 * scale, np.zeros((0, 2), int), np.zeros(0))
    if all(isinstance(law, LinearFeedback) for law in laws):
        gains = [
            np.vstack([np.zeros(len(first.deviation(scale))), law.deviation(np.diag(scale)).T])
            for law in laws
        ]
        return _with_weights(plain, gains, steps)
    if isinstance(first, NetworkFeedback):
        layers = [np.column_stack(layer) for layer in first.basis.layers]
        layers[0][:, :-1] *= scale
        parts = [cast(NetworkFeedback, law).coefficients for law in laws]
        weights = [
            np.vstack([constant, scale[:, None] * on_state, on_basis])
            for on_basis, on_state, constant in parts
        ]
        return _with_weights(
            replace(plain, layers=tuple(layers), fade=first.basis.fade * scale**2), weights, steps
        )
    assert isinstance(family, Refinement)
    basis = first.basis if isinstance(first, ValueFeedback) else None
    if isinstance(basis, Extended):
        plain, basis = replace(plain, reach=basis.reach), basis.inner
    exponents = basis.lowered_exponents if isinstance(basis, Monomials) else None
    if exponents is not None and all(
        cast(ValueFeedback, law).polynomial is not None for law in laws
    ):
        tree, rows = _tree(exponents)
        weights = [
            np.zeros((1 + len(scale) + len(tree), len(family.problem.controls))) for _ in laws
        ]
        for own, law in zip(weights, laws, strict=True):
            own[1 + len(scale) + rows] = np.transpose(
                cast(Array, cast(ValueFeedback, law).polynomial)
            )
        return _with_weights(replace(plain, tree=tree), weights, steps)
    return _fitted(laws, steps, family, plain, exponents)


def _with_weights(piece: NodeLaw, weights: Sequence[Array], steps: Array) -> NodeLaw:
    slopes = [(moved - weights[0]) / step for moved, step in zip(weights[1:], steps, strict=True)]
    return replace(piece, weights=np.stack([weights[0], *slopes], axis=1))


def _tree(exponents: Array) -> tuple[Array, Array]:
    """Return the monomials with all their ancestors, depth first, and the row of each given one."""
    words = [tuple(np.repeat(np.arange(len(row)), row).tolist()) for row in exponents]
    ordered = sorted({word[:length] for word in words for length in range(1, len(word) + 1)})
    position = {word: row for row, word in enumerate(ordered)}
    return np.array([(len(word), word[-1]) for word in ordered]), np.array(
        [position[word] for word in words]
    )


class PieceFeedback(Feedback):
    """A portable law in the place of its source, so that the two can be compared."""

    def __init__(self, source: Feedback, deviation: Callable[[Array], Array]) -> None:
        self.point, self._source, self._deviation = source.point, source, deviation
        self.limits, self.horizon = source.limits, source.horizon

    @property
    def is_linear(self) -> bool:
        return False

    def deviation(self, dx: Array) -> Array:
        return self._deviation(dx.reshape(len(dx), -1)).reshape(-1, *dx.shape[1:])

    def value(self, dx: Array) -> Array:
        return self._source.value(dx)


def extra_cost(own: Verdict, portable: Feedback) -> float:
    """Return the share by which `portable` costs more than the law of a verdict."""
    other, good = Verdict(portable, own.actual, own.starts), own.settled & (own.cost > 0)
    return float(np.mean(other.cost[good] / own.cost[good]) - 1) if good.any() else 0.0


def _fitted(
    laws: Sequence[Feedback],
    steps: Array,
    family: Refinement,
    plain: NodeLaw,
    exponents: Array | None,
) -> NodeLaw:
    """Fit polynomials of rising degree along the law's runs, until they cost as little as it."""
    first, start, scale = laws[0], family.start, family.problem.units[:, None]
    point, count = first.point, len(scale)
    runs = ModelLoop(first, point.params).run(
        point, 1.03 * start.points(_RUNS, 300, _RUNS // 3), rough=True
    )
    z, measure = along_runs(runs, runs.settled, start.metric, _PER_RUN)
    z = np.hstack([z * (1 + 0.1 * start.points(len(measure), 301)), runs.starts[:, runs.settled]])
    root = np.sqrt(
        np.append(measure, np.full(runs.settled.sum(), 0.2 / _RUNS))
        / (quadratic_form(start.metric, z) + 1e-300)
    )
    if not len(plain.reach):
        plain = replace(plain, reach=enclosures(runs, family.problem.box, [1])[0])
    wanted = np.hstack([law.deviation(scale * z).T for law in laws]) * root[:, None]
    own, best = Verdict(first, point, start.test_points), (np.inf, plain)
    for terms in _ever_more(
        exponents, _varying(family) if exponents is not None else np.ones(count, bool)
    ):
        tree, rows = _tree(terms)
        piece, rows = replace(plain, tree=tree), rows + 1 + count
        features = np.hstack(
            [piece.features(z[:, block])[rows] * root[block] for block in blocks(len(root), 2000)]
        )
        gram = features @ features.T
        solution = np.linalg.solve(gram + _RIDGE * np.diag(np.diag(gram)), features @ wanted)
        weights = np.zeros((len(laws), 1 + count + len(tree), len(family.problem.controls)))
        weights[:, rows] = np.split(solution, len(laws), axis=1)
        piece = _with_weights(piece, list(weights), steps)
        excess = extra_cost(own, PieceFeedback(first, partial(_deviation, piece, scale)))
        best = (excess, piece) if excess < best[0] or best[1] is plain else best
        if abs(excess) < _ALLOWED / 5 or (excess < _ALLOWED and len(terms) > _MOST_TERMS / 5):
            break
    return best[1]


def _deviation(piece: NodeLaw, scale: Array, dx: Array) -> Array:
    return (piece.weights[:, 0].T @ piece.features(dx.reshape(len(dx), -1) / scale)).reshape(
        -1, *dx.shape[1:]
    )


def _varying(family: Refinement) -> Array:
    """Return the states on which g seems to depend. The fit is judged by its cost in any case."""
    assert isinstance(family, HJBFamily)
    model = Affine(family.problem.nominal, InputGain(family.features.gain.steps))
    z = family.problem.probes
    gain = np.nan_to_num(model.dynamics(z)[1])
    changes = [
        np.abs(np.nan_to_num(model.dynamics(z * (1 - unit_row[:, None] / 2))[1]) - gain).max()
        for unit_row in np.eye(len(z))
    ]
    return np.array(changes) > 1e-8 * np.abs(gain).max()


def _ever_more(exponents: Array | None, varying: Array) -> Iterator[Array]:
    """Yield these monomials, then their products with ever higher powers of the varying states."""
    units = np.eye(len(varying), dtype=int)
    terms = units if exponents is None else exponents
    for _ in range(13 if varying.any() else 1):
        yield terms
        for _ in range(2):
            terms = np.unique(np.vstack([terms, *(terms + row for row in units[varying])]), axis=0)
        if len(terms) > _MOST_TERMS:
            return
