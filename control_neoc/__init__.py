"""Optimal controllers for python-control that re-tune when a parameter changes."""

from ._errors import NEOCWarning, SynthesisError
from ._hjb.options import Basis
from ._model.dead_times import sample_delayed
from ._presentation.design import Design
from ._presentation.fit import ParameterFit, fit_parameters
from ._presentation.law import Law, LinearLaw
from ._presentation.lqr_design import LQRSensitivity, lqr_sensitivity
from ._presentation.nonlinear_design import NonlinearNEOC
from ._presentation.output_feedback import OutputFeedback
from ._presentation.portable import PortableLaw, load
from ._presentation.receding_design import RecedingNEOC, create_mpc_iosystem
from ._presentation.reports.certificate import Certificate
from ._presentation.reports.comparison import Comparison
from ._presentation.reports.estimation import EstimationVerification, Replay
from ._presentation.reports.optimality import OptimalityGap
from ._presentation.reports.plots import ErrorCurve, Responses
from ._presentation.reports.review import Review
from ._presentation.reports.schedule_verification import ScheduleVerification
from ._presentation.reports.trajectories import TrajectoryVerification
from ._presentation.reports.verification import Verification
from ._presentation.schedule import Schedule
from ._presentation.trajectory_design import TrajectoryNEOC
from ._presentation.trajectory_filter import TrajectoryOutputFeedback
from ._presentation.trajectory_law import TrajectoryLaw
from ._simulator.margins import Margins
from ._tuning.solution import Iteration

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
