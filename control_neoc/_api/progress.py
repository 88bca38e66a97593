"""The setting in which all long work runs: a progress bar, and a way out for interrupts.

An exception from a signal handler, such as a timeout's, would be taken for a failure of the user's
function at that point, or be lost inside IPOPT. So it travels as a Ctrl-C does, which everything
lets through, and leaves the work as itself.
"""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from tqdm import tqdm

from .._numerics.threads import single_blas_thread
from .._types import Tick, no_tick


class _Bar(tqdm):
    monitor_interval = 0  # tqdm would otherwise leave a thread running


def _interactive() -> bool:
    try:
        return "ipykernel" in sys.modules or bool(sys.stderr.isatty())
    except (AttributeError, ValueError):  # a logger, or a closed stream
        return False


@contextmanager
def working(title: str = "", progress: bool | None = False) -> Iterator[Tick]:
    """Yield a function that reports progress. None shows a bar if the wait is felt."""
    # A search tries points at which a plant overflows, and checks for that itself.
    with relaying_signals(), single_blas_thread(), np.errstate(all="ignore"):
        if not (_interactive() if progress is None else progress):
            yield no_tick
            return
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        delay = 0 if progress else 1
        with _Bar(
            total=1, desc=title, bar_format=layout, delay=delay, leave=False, miniters=0
        ) as bar:

            def tick(share: float, activity: str) -> None:
                bar.set_postfix_str(activity, refresh=False)
                bar.update(max(min(share, 1) - bar.n, 0))

            yield tick


class _Relay:
    """Stands in for a handler, and notes what it raises."""

    def __init__(self, handler: Callable[..., Any], raised: list[BaseException]) -> None:
        self.handler, self._raised = handler, raised

    def __call__(self, *arguments: Any) -> None:
        try:
            self.handler(*arguments)
        except BaseException as error:
            self._raised.append(error)
            raise KeyboardInterrupt from None


@contextmanager
def relaying_signals() -> Iterator[None]:
    raised: list[BaseException] = []
    relays: dict[int, _Relay] = {}
    try:
        if threading.current_thread() is threading.main_thread():  # handlers run nowhere else
            for number in range(1, signal.NSIG):
                handler = signal.getsignal(number)
                own = handler is signal.default_int_handler or isinstance(handler, _Relay)
                if callable(handler) and not own:
                    relays[number] = _Relay(handler, raised)
                    signal.signal(number, relays[number])
        yield
    except BaseException:
        if not raised:
            raise
    finally:
        for number, relay in relays.items():
            handler = relay.handler
            if signal.getsignal(number) is relay:  # a handler may have named its successor
                signal.signal(number, handler)
    if raised:
        raise raised[0]
