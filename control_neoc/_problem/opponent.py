"""The other player of a zero-sum game: the inputs that work against the controller."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._model.reading.arguments import control_selection, positive_number, selection
from .._model.reading.parameters import evaluated
from .._types import Array, Params


class Opponent:
    """It maximises the cost less gamma**2 w'w, where w is its inputs' deviation from the trim."""

    def __init__(self, indices: Any, gamma: Any, inputs: Sequence[str]) -> None:
        if indices is None or gamma is None:
            raise ValueError(
                "a game needs both disturbance_indices, the opponent's inputs, and gamma, the "
                "price of using them"
            )
        self.indices, self._gamma = selection(indices, "disturbance_indices", inputs), gamma
        self.names = [inputs[j] for j in self.indices]
        self.picks = np.eye(len(inputs))[:, self.indices]

    def gamma(self, params: Params) -> float:
        return positive_number(evaluated("gamma", self._gamma, params), "gamma")

    def controlled(self, control_indices: Any, inputs: Sequence[str]) -> Array:
        """Return the controller's inputs, which by default are all the others."""
        chosen = control_selection(control_indices, inputs)
        shared = np.isin(chosen, self.indices)
        if shared.all():
            raise ValueError("disturbance_indices leaves the controller no input")
        if shared.any() and control_indices is not None:
            raise ValueError(
                f"{inputs[chosen[shared][0]]} is in both control_indices and disturbance_indices"
            )
        return chosen[~shared]
