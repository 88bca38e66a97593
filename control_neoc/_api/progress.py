"""The progress bar, and the setting in which all long work runs."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from tqdm import tqdm

from .._numerics.threads import single_blas_thread
from .._types import Tick, no_tick
from .interrupts import relaying_signals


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
