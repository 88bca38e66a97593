"""Parameters that reach a controller as signals."""

from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any

from .._model.reading.arguments import nearest
from .controller import Call

DIRECT = ContextVar("direct", default=False)  # whether the user, not a simulation, is calling


def scheduled_names(scheduled: Any, followed: Sequence[str], states: Sequence[str]) -> list[str]:
    names = [scheduled] if isinstance(scheduled, str) else list(scheduled or ())
    for name in names:
        if name not in followed:
            raise ValueError(
                f"scheduled names {name!r}, which the law does not follow{nearest(name, followed)}"
            )
        if names.count(name) > 1 or name in states:
            raise ValueError(f"scheduled would make two signals named {name!r}; rename one")
    return names


class Placeholders:
    """An interconnection first calls each subsystem with zero on its internal signals.

    So zeros are believed in an update, in a direct call, and once they last to another time.
    """

    def __init__(self) -> None:
        self._since: float | None = None

    def possible(self, zeros: bool, call: Call) -> bool:
        """Return whether a call may be such a one."""
        if not zeros or call.final or DIRECT.get():
            self._since = None
            return False
        if self._since is None:
            self._since = call.t
        return self._since == call.t
