"""A mesh that is as fine as accuracy needs, and the law along the optimum on it."""

import numpy as np
from scipy.integrate import simpson

from ..._errors import SynthesisError
from ..._problem.finite.horizon import just_before
from ..._runtime.links.time_varying import TimeVaryingLaw
from ..._types import Array
from .rounding import WIDTH, solve_by_stages
from .task import RADAU, TO_QUADRATIC, Nodes, Optimum
from .variations import Variations

_TRIED = np.linspace(0, 1, 9)  # the shares of an interval at which it is examined
_ROUNDS, _GAIN_ROUNDS = 10, 3
_MOST_PIECES = 6
_BETWEEN = 0.3  # a constraint may be passed between nodes by this many tolerances
_GAIN = 10  # a gain may jump between intervals by this many tolerances
_GAIN_JUMP = 0.01  # relative, from one interval to the next
LONGEST = 1.0  # the longest interval, in time constants of the loop, on which a gain is accurate
_MOST_FOR_GAINS = 6000  # intervals
_UNEVEN = 3  # a gain that varies by this factor within an interval follows no polynomial


def law_along(variations: Variations, change: Array | None = None) -> TimeVaryingLaw:
    """Return the law along an optimum, after a `change` of its start and its parameters."""
    optimum, (inputs, factors), gains = variations.optimum, variations.demands, variations.gains
    nodes, start, n = optimum.nodes, optimum.task.start, len(optimum.task.start)
    states = optimum.w[:n]
    if change is not None:
        moves = np.einsum("ijk,j->ik", variations.sensitivities, change)
        change = variations.completion @ change
        start, states, inputs = start + change[:n], states + moves[:n], inputs + factors * moves[n:]
    gains, scale = gains.copy(), optimum.scale
    sizes = np.linalg.norm(gains[..., :-1] * scale[:n, None] / scale[n:, None, None], axis=(0, 1))
    sizes = sizes.reshape(-1, nodes.each)
    for k in np.flatnonzero(
        (sizes.max(axis=1) > _UNEVEN * sizes.min(axis=1)) & (sizes.argmax(axis=1) > 0)
    ):
        gains[..., 3 * k : 3 * k + 3] = gains[..., [3 * k + sizes[k].argmin()]]
    rest = np.vstack([inputs, gains.reshape(-1, nodes.count)])
    parts = np.concatenate([nodes.polynomials(states, start), nodes.polynomials(rest)], axis=2)
    after = np.zeros_like(parts[:1])  # an interval of its own, for the end
    after[0, 0] = np.append(
        states[:, -1], rest[:, -1] if variations.uses_last_input else parts[-1, :, n:].sum(axis=0)
    )
    breaks = np.append(nodes.breaks, nodes.breaks[-1] + nodes.lengths[-1])
    return TimeVaryingLaw(
        breaks, np.concatenate([parts, after])[:, : 1 if nodes.discrete else 4], n
    )


def examined(
    optimum: Optimum, time_varying: TimeVaryingLaw, theta: Array
) -> tuple[Array, Array, Array]:
    """Return a law's states and inputs, their defects, and its running cost and quantities.

    Each is (rows, intervals, points). A defect is what the states drift by over the interval.
    """
    task, nodes, n = optimum.task._replace(theta=theta), optimum.nodes, time_varying.nstates
    shares = _TRIED[: 1 if nodes.discrete else None]
    coefficients = time_varying.coefficients[:, :, : len(optimum.w)]
    powers = np.arange(coefficients.shape[1])
    w = np.einsum("jp,kpi->ikj", shares[:, None] ** powers, coefficients[:-1])
    w[n:] = w[n:].clip(*task.box[:, :, None, None])
    times = nodes.breaks[:-1, None] + nodes.lengths[:, None] * shares
    if not nodes.discrete:  # what jumps at a break is read from the interval's own side
        times[:, 0] = -just_before(-nodes.breaks[:-1], nodes.lengths)
        times[:, -1] = just_before(nodes.breaks[1:], nodes.lengths)
    values = task.stage.quickly(task.params, *task.arguments(w.reshape(len(w), -1), times.ravel()))
    values = values.reshape(len(values), *times.shape)
    if nodes.discrete:
        return w, coefficients[1:, 0, :n].T[..., None] - values[:n], values[n:]
    slopes = np.einsum(
        "jp,kpi->ikj", powers * shares[:, None] ** (powers - 1).clip(0), coefficients[:-1, :, :n]
    )
    return w, slopes - values[:n] * nodes.lengths[:, None], values[n:]


def excesses(variations: Variations, quantities: Array) -> Array:
    """Return by what share of its range each quantity, (q, ...), is beyond its bounds."""
    (low, high), values = variations.optimum.task.path, quantities.T
    return (np.maximum(low - values, values - high) / variations.path_ranges).T


def _errors(variations: Variations, tolerance: float, gains: bool) -> Array:
    """Return each interval's error, as a multiple of what is allowed."""
    optimum, time_varying = variations.optimum, law_along(variations)
    _, defects, values = examined(optimum, time_varying, optimum.task.theta)
    running, quantities, nodes = values[0], values[1:], optimum.nodes
    n = time_varying.nstates
    scale = optimum.scale
    drift = np.abs(np.cumsum(defects[..., 1:] + defects[..., :-1], axis=2)) / (2 * len(_TRIED) - 2)
    errors = (drift / scale[:n, None, None]).max(axis=(0, 2))
    # A polynomial rings where an input switches, which a cost such as |u| feels first.
    by_nodes = (variations.running * nodes.weights)[:-1].reshape(-1, nodes.each).sum(axis=1)
    by_points = simpson(running, x=_TRIED) * nodes.lengths
    errors = np.maximum(errors, np.abs(by_points - by_nodes) / variations.unit)
    unequal = optimum.task.path[0] < optimum.task.path[1]
    errors = np.maximum(
        errors, excesses(variations, quantities)[unequal].max(axis=(0, 2), initial=0) / _BETWEEN
    )
    if gains:
        both = (
            time_varying.coefficients[:-1, :, len(scale) :]
            * np.outer(1 / scale[n:], scale[:n]).ravel()
        )
        jumps = np.linalg.norm(both[1:, 0] - both[:-1].sum(axis=1), axis=1)
        sizes = np.linalg.norm(both[:, 0], axis=1)
        jumps /= np.maximum(np.maximum(sizes[1:], np.median(sizes)), 1e-300) * _GAIN
        errors = np.maximum(errors, np.minimum(np.append(jumps[:1], jumps), 15 * tolerance))
    errors = np.maximum(errors, _unseen(variations)) / tolerance
    return np.where(np.isnan(errors), np.inf, errors)


def _unseen(variations: Variations) -> Array:
    """Return what each interval's nodes miss of the update and the cost at the task's marks."""
    optimum = variations.optimum
    task, nodes, n = optimum.task, optimum.nodes, len(optimum.task.start)
    errors, spans = np.zeros(len(nodes.lengths)), np.diff(task.marks)
    if len(task.marks) <= nodes.count // 3:
        return errors
    times = task.marks[:-1] + spans / 2
    at_nodes, between = (
        task.stage.quickly(task.params, *task.arguments(w, t))[: n + 1]
        for w, t in ((optimum.w, nodes.inner_times), (optimum.at(times), times))
    )
    missed = np.abs(between - nodes.evaluate(nodes.polynomials(at_nodes), times)) * spans
    missed /= np.append(optimum.scale[:n], variations.unit)[:, None]
    np.maximum.at(errors, nodes.breaks[1:-1].searchsorted(times), missed.max(axis=0))
    return errors


def unresolved(variations: Variations) -> Array:
    """Return how many time constants of the loop fit in each interval whose gain is not settled.

    A gain is settled if the interval's three nodes lead back to where the last interval ended.
    """
    optimum, n = variations.optimum, len(variations.optimum.task.start)
    if optimum.nodes.discrete:
        return np.zeros(len(optimum.nodes.lengths))
    units = np.outer(1 / optimum.scale[n:], optimum.scale[:n])[..., None]
    gains = (variations.gains * units)[..., :-1].reshape(units.size, -1, len(RADAU) - 1)
    jumps = np.linalg.norm(gains[:, 1:] @ TO_QUADRATIC[0] - gains[:, :-1, -1], axis=0)
    sizes = np.linalg.norm(gains[:, :, -1], axis=0)
    jumps = jumps > _GAIN_JUMP * np.maximum(sizes[:-1], np.median(sizes))
    unsettled = np.append(jumps, False) | np.append(False, jumps)
    return unsettled * variations.speeds * optimum.nodes.lengths


def refined(variations: Variations, tolerance: float, gains: bool = True) -> tuple[Variations, str]:
    """Split intervals until the states drift by less than `tolerance` of their range in each.

    Return the finest optimum that was found and, if a finer one was needed, why there is none.
    """
    task = variations.optimum.task
    if task.discrete:
        return variations, ""
    # Where an input switches, the true gain is an impulse, which no mesh resolves.
    gains = gains and not (task.damping[1].any() or WIDTH in task.params)
    for done in range(_ROUNDS):
        optimum = variations.optimum
        # Along a limit on a state a gain is never smooth, however fine the mesh.
        most = 1 if optimum.task.path.size else _GAIN_ROUNDS
        errors = _errors(variations, tolerance, gains and done < most)
        pieces = np.ones(len(errors), int)
        if errors.max() > 1:
            pieces = np.ceil((3 * errors).clip(1, _MOST_PIECES**3) ** (1 / 3) - 1e-9).astype(int)
        if gains:
            needed = np.ceil(unresolved(variations) / LONGEST)
            if needed.sum() <= _MOST_FOR_GAINS:
                pieces = np.maximum(pieces, needed.astype(int))
        if pieces.max() == 1:
            break
        places = np.append(0, np.cumsum(pieces))
        nodes = Nodes(np.interp(np.arange(places[-1] + 1), places, optimum.nodes.breaks), False)
        guess = optimum.at(nodes.times)
        try:
            finer = Variations(
                solve_by_stages(optimum.task, nodes, guess, optimum.scale, variations.unit)
            )
            finer.require_minimum()
        except SynthesisError as error:
            return variations, str(error).split(";")[0]
        variations = finer
    return variations, ""
