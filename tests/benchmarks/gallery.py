"""The problems with limits, swing-ups and many states, against the true optimum."""

from ..cases import GALLERY
from .accuracy import report, score_stored


def run():
    return report(GALLERY, score_stored)
