"""Constraints, rates and delays that make no sense."""

import control as ct
import control.optimal as obc
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from control_neoc import NonlinearNEOC, SynthesisError, lqr_sensitivity

from ..helpers import DOUBLE_INTEGRATOR

PLANT = DOUBLE_INTEGRATOR.sample(0.1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (
            {"constraints": [obc.state_range_constraint(PLANT, [1, -1], [2, 1])]},
            SynthesisError,
            "trim",
        ),
        (
            {"constraints": [(NonlinearConstraint, lambda x, u: u @ u, 1, 2)]},
            SynthesisError,
            "trim",
        ),
        ({"constraints": [obc.input_range_constraint(PLANT, [1], [-1])]}, ValueError, "empty"),
        ({"constraints": [LinearConstraint([1, 1, 0], 0, 0)]}, ValueError, "equality"),
        ({"constraints": [LinearConstraint([1, 1], -1, 1)]}, ValueError, "shape"),
        (
            {"constraints": [(NonlinearConstraint, lambda x, u: x, -np.ones(3), 1)]},
            ValueError,
            "shape",
        ),
        ({"constraints": [lambda x, u: x]}, TypeError, r"constraints\[0\] must be"),
        ({"constraints": {"x": 1}}, TypeError, "list"),
        ({"input_rate_limits": (0, 1)}, ValueError, "can rest"),
        ({"input_rate_limits": [(-1, 1)] * 3}, ValueError, "input_rate_limits"),
        ({"input_delay": 1.5}, ValueError, "whole number"),
        ({"input_delay": -1}, ValueError, "input_delay"),
        ({"input_delay": 101}, ValueError, "limit of 100"),
        ({"tol": 0}, ValueError, "tol"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        NonlinearNEOC(PLANT, 1, 1, domain=(-0.5, 0.5), **options)


@pytest.mark.parametrize("options", [{"input_rate_limits": (-1, 1)}, {"input_delay": 1}])
def test_memory_needs_samples(options):
    with pytest.raises(ValueError, match="sample_time"):
        NonlinearNEOC(DOUBLE_INTEGRATOR, 1, 1, domain=(-1, 1), **options)


def test_remembered_inputs_must_fit():
    law = lqr_sensitivity(PLANT, 1, 1, input_delay=2).nominal
    with pytest.raises(ct.ControlDimension, match="remembered"):
        law([1, 0], remembered=np.zeros((3, 1)))
