"""An exception from a signal handler, such as a timeout's, leaves long work as itself.

On its way out it would be taken for a failure of the user's function at that point, or be lost
inside IPOPT. So it travels as a Ctrl-C does, which everything lets through.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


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
