"""Optimal regulators for python-control that re-tune when a parameter changes."""

from ._errors import NEOCWarning, SynthesisError
from ._hjb.equation.projection import Iteration
from ._hjb.options import Basis
from ._presentation.design import Design
from ._presentation.law import Law, LinearLaw
from ._presentation.lqr_design import LQRSensitivity, lqr_sensitivity
from ._presentation.nonlinear_design import NonlinearNEOC
from ._presentation.reports.comparison import Comparison
from ._presentation.reports.plots import ErrorCurve, Responses
from ._presentation.reports.verification import Verification

__all__ = [
    "Basis",
    "Comparison",
    "Design",
    "ErrorCurve",
    "Iteration",
    "LQRSensitivity",
    "Law",
    "LinearLaw",
    "NEOCWarning",
    "NonlinearNEOC",
    "Responses",
    "SynthesisError",
    "Verification",
    "lqr_sensitivity",
]
