"""Optimal regulators for python-control that re-tune when a parameter changes."""

from ._errors import NEOCWarning, SynthesisError
from ._presentation.lqr import LQRSensitivity, lqr_sensitivity
from ._presentation.nonlinear import NonlinearNEOC
from ._problem.options import Basis

__all__ = [
    "Basis",
    "LQRSensitivity",
    "NEOCWarning",
    "NonlinearNEOC",
    "SynthesisError",
    "lqr_sensitivity",
]
