"""How much the extremals method solves and learns, for each kind of problem."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._lqr.refinement import Start
from .._numerics.ilqr import Effort
from .._problem.condition import Condition

MOST_COORDINATES = 12  # inputs of the network; more need more runs than there is time for
ROUTE_EFFORT = Effort(5e-4, 6, 0.05)  # the choice of a route matters more than its last digits
_WIDTHS = 40, 40, 48  # for the same work, three layers follow corners better than two


class Round(NamedTuple):
    runs: int  # new extremals
    steps: int  # of learning from all so far
    spread: float = 0  # how far the parameters move, as a share of their span


class Plan(NamedTuple):
    rounds: tuple[Round, ...]  # the last one ends every search; earlier ones may be skipped
    widths: tuple[int, ...]  # of the hidden layers
    enough: float  # the extra cost on fresh starts at which no more rounds are needed
    rate: float = 0.006  # of learning
    margin: float = 0.1  # how far past a limit that binds the law is asked to be, as a share of it
    emphasis: float = 0  # on points at which a limit binds hard
    most_pressure: float = 5  # on an input, in limits, beyond which the emphasis stops growing
    stiffest: float = 20  # times the usual curvature; more lets a few points at a limit rule a fit
    hard_share: float = 0.4  # of a round's starts lie on the runs that go worst
    hanging_share: float = 0  # near the bottom of a swing, which runs leave too soon to teach much
    effort: Effort = Effort(1e-4, 15, 0.03)
    span: float = 0  # the share of each parameter, on either side, over which slopes are learned
    past: float = 0  # how far past a state limit the law is taught to turn back, as a share of it
    outlier: float = 30  # times the usual loss; beyond, a point counts in proportion to its error


def plan_for(start: Start, routes: bool) -> Plan:
    nominal, nstates = start.problem.nominal, len(start.problem.states)
    if routes:
        # A switch that is soft loses energy, and so the route: hence the margin and the emphasis.
        # Runs that only just keep their route are stiff, and a slip there costs a whole swing.
        sharp = partial(Plan, enough=0, stiffest=200)
        if nstates <= 2:
            early = Round(60, 1000), Round(300, 1500), *[Round(750, 2000, 1)] * 2
            return sharp(
                (*early, Round(1200, 9000, 1)),
                _WIDTHS,
                rate=0.008,
                span=0.12,
                margin=0.5,
                emphasis=1,
                most_pressure=100,
                outlier=1000,
                hard_share=0.3,
                hanging_share=0.06,
            )
        early = Round(50, 3000), Round(200, 4000), Round(400, 5000, 0.3), Round(600, 6000, 0.6)
        return sharp(
            (*early, *[Round(800, 8000, 1)] * 2, Round(900, 25000, 1)),
            (48, 48, 48, 56),
            span=0.2,
            margin=0.4,
            emphasis=2,
            most_pressure=30,
            outlier=12,
            effort=ROUTE_EFFORT,
        )
    if nstates > MOST_COORDINATES:
        # Some of these extremals are poor ones, and the rest are too few to outvote them.
        return Plan(
            (Round(24, 800), Round(80, 1500), *[Round(220, 2500)] * 2, Round(260, 9000)),
            _WIDTHS,
            1e-3,
            outlier=3,
        )
    moving, riding = _limits_move(start), _can_ride_a_limit(nominal)
    if moving or riding:
        # A corner at a limit can only move with the weights if the basis has learned to let it.
        return Plan(
            (Round(200, 1000), Round(500, 2000, 1), Round(600, 7000, 1)),
            (40, 40, 56),
            enough=0,  # a good nominal law says little of its slopes
            margin=0.5,
            stiffest=200,
            outlier=15,
            span=0.15 if moving else 0.2,  # a limit that moves is linear over less
            past=0.4 * riding,
        )
    if nstates > 6:
        return Plan((Round(150, 1500), Round(350, 3000), Round(400, 7000)), (56, 48, 56), 2e-4)
    runs = 700 if nominal.timebase.stepping_plant else 300  # those take one call a step, not four
    return Plan((Round(200, 1000), Round(runs, 2000), Round(runs, 5500)), _WIDTHS, 1e-4, outlier=15)


def _limits_move(start: Start) -> bool:
    """Whether a varied parameter moves a state limit relative to the trim."""
    room = start.problem.nominal.room.states
    others = (stencil.samples[0].room.states for stencil in start.stencils)
    return room is not None and any(np.any(other != room) for other in others)


def _can_ride_a_limit(condition: Condition) -> bool:
    """Whether an input drives a limited state directly. The law then has a wall at the limit."""
    if (room := condition.room.states) is None:
        return False
    local, limited = condition.local, np.flatnonzero(np.isfinite(room).any(axis=0))
    # An input that acts by way of another state does more in the step after its own.
    later = np.abs(local.A @ local.B) * local.discrete
    return bool((np.abs(local.B) > 0.75 * later)[limited].any())
