"""How much the extremals method solves and learns, for each kind of problem."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._lqr.refinement import Start
from .._numerics.ilqr import Effort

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
    hardest: float = 5  # limits' worth of pressure on an input, beyond which emphasis stops growing
    stiffest: float = 20  # times the usual curvature; more lets a few points at a limit rule a fit
    hard: float = 0.4  # of a round's starts lie on the runs that go worst
    hanging: float = 0  # and near the bottom of a swing, which runs leave too soon to teach much
    effort: Effort = Effort(1e-4, 15, 0.03)
    span: float = 0  # the share of each parameter, on either side, over which slopes are learned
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
                hardest=100,
                outlier=1000,
                hard=0.3,
                hanging=0.06,
            )
        early = Round(50, 3000), Round(200, 4000), Round(400, 5000, 0.3), Round(600, 6000, 0.6)
        return sharp(
            (*early, *[Round(800, 8000, 1)] * 2, Round(900, 25000, 1)),
            (48, 48, 48, 56),
            span=0.2,
            margin=0.4,
            emphasis=2,
            hardest=30,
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
    rooms = [stencil.samples[0].room.states for stencil in start.stencils]
    if nominal.room.states is not None and any(np.any(r != nominal.room.states) for r in rooms):
        # A corner at a limit can only move with the weights if the basis has learned to let it.
        rounds = Round(200, 1000), Round(600, 2500, 1), Round(700, 8000, 1)
        return Plan(rounds, (40, 40, 64), 1e-4, margin=0.5, outlier=15, span=0.15)
    if nstates > 6:
        return Plan((Round(150, 1500), Round(350, 3000), Round(400, 7000)), (56, 48, 56), 2e-4)
    runs = 700 if nominal.timebase.stepping_plant else 300  # those take one call a step, not four
    return Plan((Round(200, 1000), Round(runs, 2000), Round(runs, 5500)), _WIDTHS, 1e-4, outlier=15)
