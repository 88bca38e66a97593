"""Problems whose runs ride a state limit, against multiple shooting by IPOPT."""

from ..cases.riding import CASES
from .accuracy import report
from .held_out import score_afresh


def run():
    return report(CASES, score_afresh)
