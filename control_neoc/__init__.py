"""Optimal controllers for python-control that re-tune when a parameter changes."""

from ._api.design import Design
from ._api.fit import ParameterFit, fit_parameters
from ._api.law import Law, LinearLaw
from ._api.lqr_design import LQRSensitivity, lqr_sensitivity
from ._api.nonlinear_design import NonlinearNEOC
from ._api.output_feedback import OutputFeedback
from ._api.portable import PortableLaw, load
from ._api.receding_design import RecedingNEOC, create_mpc_iosystem
from ._api.reports.certificate import Certificate
from ._api.reports.comparison import Comparison
from ._api.reports.estimation import EstimationVerification, Replay
from ._api.reports.optimality import OptimalityGap
from ._api.reports.plots import ErrorCurve, Responses
from ._api.reports.review import Review
from ._api.reports.trajectories import TrajectoryVerification
from ._api.reports.verification import ScheduleVerification, Verification
from ._api.schedule import Schedule
from ._api.trajectory_design import TrajectoryNEOC
from ._api.trajectory_law import TrajectoryLaw, TrajectoryOutputFeedback
from ._errors import NEOCWarning, SynthesisError
from ._methods.hjb.options import Basis
from ._methods.tuning.solution import Iteration
from ._model.dead_times import sample_delayed
from ._simulation.margins import Margins

__all__ = [
    "Basis",
    "Certificate",
    "Comparison",
    "Design",
    "ErrorCurve",
    "EstimationVerification",
    "Iteration",
    "LQRSensitivity",
    "Law",
    "LinearLaw",
    "Margins",
    "NEOCWarning",
    "NonlinearNEOC",
    "OptimalityGap",
    "OutputFeedback",
    "ParameterFit",
    "PortableLaw",
    "RecedingNEOC",
    "Replay",
    "Responses",
    "Review",
    "Schedule",
    "ScheduleVerification",
    "SynthesisError",
    "TrajectoryLaw",
    "TrajectoryNEOC",
    "TrajectoryOutputFeedback",
    "TrajectoryVerification",
    "Verification",
    "create_mpc_iosystem",
    "fit_parameters",
    "load",
    "lqr_sensitivity",
    "sample_delayed",
]
