"""How much the extremals method solves and learns, for each kind of problem."""

from functools import partial
from typing import NamedTuple

MOST_COORDINATES = 12  # inputs of the network; more need more runs than there is time for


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
    span: float = 0  # the share of each parameter, on either side, over which slopes are learned
    outlier: float = 30  # times the usual loss; beyond, a point counts in proportion to its error


def plan_for(nstates: int, routes: bool, state_limits: bool) -> Plan:
    if routes:
        # A switch that is soft loses energy, and so the route: hence the margin and the emphasis.
        sharp = partial(Plan, enough=0, rate=0.012, margin=0.5, emphasis=5)
        if nstates <= 2:
            early = Round(60, 1000), Round(300, 1500), *[Round(750, 2000, 1)] * 2
            return sharp((*early, Round(1200, 9000, 1)), (48, 48), span=0.09)
        early = Round(50, 3000), Round(200, 4000), Round(400, 5000, 0.3), Round(600, 6000, 0.6)
        return sharp((*early, Round(900, 8000, 1), Round(900, 25000, 1)), (64, 64), span=0.16)
    if nstates > MOST_COORDINATES:
        # Some of these extremals are poor ones, and the rest are too few to outvote them.
        return Plan(
            (Round(24, 800), Round(80, 1500), *[Round(220, 2500)] * 2, Round(260, 9000)),
            (48, 48),
            1e-3,
            outlier=3,
        )
    if nstates > 6:
        return Plan((Round(150, 1500), Round(350, 3000), Round(400, 9000)), (80, 64), 2e-4, 0.005)
    return Plan(
        (Round(200, 1000), Round(300, 2000), Round(300, 8000 if state_limits else 6000)),
        (64, 64),
        1e-4,
        0.008,
        outlier=15,
    )
