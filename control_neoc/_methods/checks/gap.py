"""The optimal cost from many states at once, by the solver that the design itself uses."""

from typing import NamedTuple

import numpy as np

from ..._errors import SynthesisError
from ..._numerics.differences import quadratic_part
from ..._numerics.riccati import solve_riccati
from ..._numerics.runs import HOME
from ..._numerics.sampling import quadratic_form
from ..._problem.constraints import SLACK
from ..._problem.laws.feedback import Feedback
from ..._problem.regulator import OperatingPoint
from ..._simulation.model_loop import ModelLoop
from ..._trajectories.direct import Extremals, lqr_guess, solve_from
from ..._trajectories.ilqr import Effort, through
from ..._trajectories.mesh import Accuracy, halved
from ..._trajectories.routes import RivalGuesses, RouteSearch, has_routes
from ..._trajectories.transcription import Paths, Penalty, Transcription
from ..._types import Array

FINE = Accuracy(loss=2e-4, intervals=120, tail=2e-4, directions=32, refined=True)
QUICK = Accuracy(loss=2e-3, intervals=40, tail=2e-3, directions=16, refined=True)
CRUDE = Accuracy(loss=5e-3, intervals=40, tail=3e-3, directions=16)  # tells what is possible
_STIFF = Penalty(stiffness=1.2e6, onset=1.0)
_NEARER = 0.3  # the share of each start from which a law is tried as a first guess
_UNAVOIDABLE = SLACK  # an overshoot that is left under so stiff a penalty cannot be avoided


class Guess(NamedTuple):
    times: Array
    states: Array  # with a row for each time
    inputs: Array  # and for each interval


class DirectSolutions(NamedTuple):
    costs: Array
    guesses: list[list[Guess]]  # the solutions that were found from each start
    S: Array  # of the cost after them
    blocked: Array  # where the limits were in the way; elsewhere, a search may just have failed
    exact: bool = False


def optimal_costs(
    law: Feedback, actual: OperatingPoint, starts: Array, accuracy: Accuracy
) -> Array:
    return direct_solutions(law, actual, starts, accuracy).costs


def direct_solutions(
    law: Feedback, actual: OperatingPoint, starts: Array, accuracy: Accuracy = FINE
) -> DirectSolutions:
    """Return the least cost found from each start; infinite where no run keeps the limits.

    The solutions are local ones, found from the runs of `law` or, if those fail, of LQR.
    """
    problem, riccati = actual.problem, solve_riccati(actual.local)
    if (
        riccati
        and problem.linear
        and problem.quadratic_cost
        and not (problem.constraints.names or problem.memory.rated)
        and actual.limits.inputs is None
        and not len(problem.angles)
    ):
        costs = quadratic_form(riccati.S, problem.units[:, None] * starts)
        return DirectSolutions(costs, [], riccati.S, np.zeros(len(costs), bool), True)
    S = riccati.S if riccati else quadratic_part(law.value, problem.units)
    costs = quadratic_form(S, problem.wrap(problem.units[:, None] * starts))
    costs[~(np.abs(problem.fold(starts)).max(axis=0) < HOME)] = np.nan  # still to be solved for
    causes, guesses = [], [list[Guess]() for _ in costs]
    # A law that fails near the trim gives slow guesses, and so a very long mesh. One that plans
    # takes long to fail, and the verdict on it should not start from its own answer.
    guides: tuple[Feedback | None, ...] = (
        (None,) if law.plan_size and accuracy is CRUDE else (None, law)
    )
    if len(guides) > 1:
        loop = ModelLoop(law, actual.params, actual.centre)
        if loop.run(actual, _NEARER * starts[:, :50], True).settled.mean() > 0.5:
            guides = law, None
    for guide in guides:
        # From a law that ignores a dead input, nothing shows that using it would pay.
        wanted = np.flatnonzero(np.isnan(costs) | (actual.dead_bands.any() & (guide is None)))
        if not wanted.size or not (guide := guide or lqr_guess(actual)):
            continue
        try:
            found, (stages, paths) = _extrapolated(guide, actual, starts[:, wanted], S, accuracy)
        except SynthesisError as cause:
            causes.append(cause)
        else:
            costs[wanted] = np.fmin(costs[wanted], found)
            for k in np.flatnonzero(np.isfinite(found)):
                guesses[wanted[k]].append(
                    Guess(stages.mesh.times, paths.states[..., k], paths.inputs[..., k])
                )
    if len(causes) == len(guides):
        raise causes[0]
    return DirectSolutions(np.where(np.isnan(costs), np.inf, costs), guesses, S, np.isinf(costs))


def infeasible_starts(law: Feedback, actual: OperatingPoint, starts: Array) -> Array:
    """Return from which starts not even a direct solution keeps the limits, if there are any."""
    if not (actual.problem.constraints.names and starts.size):
        return np.zeros(starts.shape[1], bool)
    return direct_solutions(law, actual, starts, CRUDE).blocked


def _extrapolated(
    law: Feedback, actual: OperatingPoint, starts: Array, S: Array, accuracy: Accuracy
) -> tuple[Array, tuple[Transcription, Paths]]:
    """Solve on a mesh and on its halves; the loss falls as the square of the intervals.

    The cost is infinite where the limits are in the way, and NaN where the search got lost.
    """
    effort = Effort(accuracy.loss / 50, 40)
    if has_routes(actual.problem, starts):
        coarse = RouteSearch(law, actual, starts, S, _STIFF).best(RivalGuesses(2, 6), effort)
    else:
        coarse = solve_from(law, actual, starts, S, accuracy, _STIFF, effort)
    mesh, owners = halved(coarse.stages.mesh, actual.timebase.period)
    fine = coarse
    if accuracy.refined and len(owners) > len(coarse.stages.weights):
        stages, paths = Transcription(actual, mesh, S, _STIFF), coarse.paths
        later = (np.diff(owners, prepend=-1) == 0)[:, None, None]
        states = np.concatenate(
            [np.where(later, paths.middles[owners], paths.states[owners]), paths.states[-1:]]
        )
        fine = Extremals(stages, through(stages, states, paths.inputs[owners])).moved(
            stages, effort
        )
    rough, cost = coarse.cost_within_limits, fine.cost_within_limits
    with np.errstate(invalid="ignore"):
        gain = rough - cost
    cost = np.minimum(
        cost - np.where(np.abs(gain) < 30 * accuracy.loss * cost, gain / 3, 0), 1.01 * rough
    )
    blocked = np.fmin(fine.overshoot, coarse.overshoot) >= _UNAVOIDABLE
    cost = np.where(blocked, np.inf, np.where(np.isfinite(cost), cost, np.nan))
    return cost, (fine.stages, fine.paths)
