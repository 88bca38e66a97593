"""The plant is what its function returns for plain numbers, however it is written."""

import copy
import warnings

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import interp1d
from threadpoolctl import ThreadpoolController

from control_neoc import NonlinearNEOC, lqr_sensitivity

from ..helpers import response, system

TABLE = interp1d([-0.02, 0.02], [-0.06, 0.06])


def looked_up(x):
    try:
        return TABLE(x[0])
    except ValueError:
        return 0


def copied(x):
    other = copy.copy(x)
    other[0] = 0
    return 3 * (x[0] - other[0])


def filled_in(x):
    with np.errstate(invalid="ignore"):
        return 3 * x[0] * np.nan_to_num(np.tanh(x[1]) / x[1], nan=1)


SPRINGS = [
    looked_up,
    copied,
    filled_in,
    lambda x: 3 * x[0] if np.isscalar(x[0]) else 0,
    lambda x: 3 * x[0] if type(x[0]) is np.float64 else 0,
    lambda x: 3 * x[0] if x.dtype.char == "d" and x.nbytes == 16 else 0,
]


@pytest.mark.parametrize("spring", SPRINGS)
def test_every_spelling_of_a_spring_gives_its_gain(spring):
    design = lqr_sensitivity(system(lambda t, x, u, p: [x[1], spring(x) + u[0]]), np.eye(2), 1)
    assert_allclose(design.K, ct.lqr([[0, 1], [3, 0]], [[0], [1]], np.eye(2), 1)[0], rtol=1e-4)


@pytest.mark.slow
def test_a_trace_that_is_wrong_only_far_from_the_trim_is_given_up():
    def update(t, x, u, p):
        return u + (4 * np.maximum(x - 0.8, 0) if type(x[0]) is np.float64 else 0)

    design = NonlinearNEOC(system(update, 1), 1, 1, domain=(-1.5, 1.5))
    assert "differs from what it returns" in str(design)
    assert abs(response(design.nominal.closed_loop(), [0, 15], [1.5]).states[0, -1]) < 1e-3


def test_an_object_that_keeps_its_state_is_left_with_numbers():
    seen = {}

    def update(t, x, u, p):
        seen.update(first=x[0], all=x)
        return [x[1], np.sin(x[0]) + u[0]]

    NonlinearNEOC(system(update), 1, 1, domain=(-1, 1), degree=2)
    assert (type(seen["first"]), seen["all"].dtype) == (np.float64, float)


@pytest.mark.parametrize("limits", [None, (-1, 1)])
def test_a_state_space_plant_fares_as_its_function_does(limits):
    A, B = np.diag([1.2, 1]), np.array([[0.3], [1]])
    function = ct.nlsys(lambda t, x, u, p: A @ x + B @ u, None, states=2, inputs=1, dt=1)
    options = {"domain": [(-0.8, 0.8), (-3, 3)], "input_limits": limits, "tol": 0.02}
    first, second = (
        NonlinearNEOC(plant, 1, 1, **options) for plant in (ct.ss(A, B, np.eye(2), 0, 1), function)
    )
    assert_allclose(first.nominal.verify().cost, second.nominal.verify().cost, rtol=0.02)
    assert ("fails from" in str(first)) == ("fails from" in str(second))
    assert "above LQR" not in str(first)


def test_blas_pools_of_different_sizes_cause_no_warning():
    pools = ThreadpoolController().select(user_api="blas")
    with pools.limit(limits=1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pools.lib_controllers[0].set_num_threads(2)
        lqr_sensitivity(-np.eye(260), np.ones((260, 1)), 1, 1)
    assert caught == []
