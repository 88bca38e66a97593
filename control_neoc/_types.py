"""Type aliases for all layers, and the way long work reports its progress."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Params = dict[str, Any]
Tick = Callable[[float, str], None]
"""Told the share of some long work that is done, and what is being done now."""


def no_tick(share: float, activity: str) -> None:
    pass
