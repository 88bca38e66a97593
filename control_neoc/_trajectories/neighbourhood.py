"""The neighbouring extremals of optimal runs: how their inputs follow the state and a parameter."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from .direct import Extremals
from .ilqr import sweep, track
from .transcription import Paths, Transcription

# A limit counts as active within this share of its room, as a search may stop short.
_CHATTER = 1e-4


class PressedRuns(NamedTuple):
    """Optimal runs, with what their inputs would do but for their bounds."""

    stages: Transcription
    paths: Paths
    pressures: Array  # (N, m, k), as in `Sweep`


class Neighbourhood:
    """One backward sweep, with the second derivatives and the active limits, gives du/dx."""

    def __init__(self, extremals: Extremals) -> None:
        stages, paths = extremals.stages, extremals.paths
        self.extremals, pressed = extremals, paths.usages > stages.penalty.onset - _CHATTER
        self._onsets = np.where(pressed, np.minimum(paths.usages, stages.penalty.onset), np.nan)
        self.sweep = sweep(stages, *paths[:2], onsets=self._onsets)
        self.pressed_runs = PressedRuns(
            stages, paths._replace(gains=self.sweep.gains), self.sweep.pressures
        )

    def moved(self, stages: Transcription) -> PressedRuns:
        """Return the runs of a problem a very small way off, to first order, which gives du/dp.

        That is the same sweep with another right-hand side. What this one leaves of the search's
        own error is taken out.
        """
        starts, own = self.extremals.starts, self.sweep
        held = track(stages, starts, self.pressed_runs.paths)
        found = sweep(stages, *held[:2], onsets=self._onsets, bends=own.bends)
        paths = track(stages, starts, held, found.steps - own.steps)
        moves = np.array([stages.along(move) for move in paths.states[:-1] - held.states[:-1]])
        pressures = found.pressures + np.einsum("tjrk,trk->tjk", own.pressure_gains, moves)
        return PressedRuns(stages, paths, pressures)

    def response(self, moves: Array) -> tuple[Array, Array]:
        """Return how the acting states and the inputs follow moves, (N, r, k)."""
        own, stages = self.sweep, self.pressed_runs.stages
        middles, inputs = (
            np.einsum("tjrk,trk->tjk", gains, moves) for gains in (own.middle_gains, own.gains)
        )
        acting = moves + stages.lateness * (middles - moves)
        return acting if stages.directions is None else stages.directions @ acting, inputs
