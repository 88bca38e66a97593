"""Each assumption that the package makes about python-control and slycot."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
import slycot
from numpy.testing import assert_allclose

from .helpers import pendulum, system


@pytest.mark.parametrize("dico", ["C", "D"])
def test_sb03md57_reuses_a_schur_form_and_leaves_its_arguments_alone(dico):
    A = np.random.default_rng(0).normal(size=(5, 5)) / 4
    arguments = (*scipy.linalg.schur(A), np.asfortranarray(A + A.T))
    before = [array.copy() for array in arguments]
    X, scale = slycot.sb03md57(*arguments, dico, fact="F")[2:4]
    assert_allclose(
        A.T @ X + X @ A if dico == "C" else A.T @ X @ A - X, scale * before[2], atol=1e-12
    )
    assert np.array_equal(arguments, before)


def test_a_singular_lyapunov_equation_is_reported():
    with pytest.raises(slycot.exceptions.SlycotError):
        slycot.sb03md57(np.zeros((1, 1)), np.eye(1), np.eye(1), "C", fact="F")


def test_a_failed_riccati_solve_raises_a_kind_that_is_caught():
    with pytest.raises((slycot.exceptions.SlycotError, ValueError, ArithmeticError)):
        ct.lqr(1, 0, 1, 1)


def test_exception_families():
    assert issubclass(ct.ControlDimension, ValueError)
    assert issubclass(ct.ControlArgument, TypeError)


def test_the_users_functions_are_public_attributes():
    plant = system(pendulum, m=1)
    assert (plant.updfcn, plant.outfcn, plant.output_labels) == (pendulum, None, plant.state_labels)
    assert ct.nlsys(pendulum, None).nstates is None


def test_a_simulation_starts_from_the_systems_own_params():
    seen = []
    probe = ct.nlsys(
        None, lambda t, x, u, p: seen.append(dict(p)) or u, inputs=1, outputs=1, params={"a": 1}
    )
    for params in ({"a": 2, "b": 3}, None):
        ct.input_output_response(probe, [0, 1], 0, params=params)
    assert (seen[0], seen[-1]) == ({"a": 2, "b": 3}, {"a": 1})


def test_an_interconnection_merges_params_and_starts_its_signals_at_zero():
    seen = []
    source = ct.nlsys(None, lambda t, x, u, p: p["a"], inputs=0, outputs="s", params={"a": 1})
    sink = ct.nlsys(
        None, lambda t, x, u, p: seen.append(u[0]) or u, inputs="s", outputs="y", params={"a": 2}
    )
    both = ct.interconnect([source, sink], inputs=[], outputs="y")
    assert both.output(0, [], []) == 2
    assert seen[0] == 0


def test_an_interconnection_is_its_public_maps():
    first, second = (
        ct.ss(-1, 1, 2, 0),
        ct.nlsys(None, lambda t, x, u, p: 3 * u, inputs=1, outputs=1),
    )
    loop = ct.feedback(first, second)
    assert [part.nstates for part in loop.syslist] == [1, 0]
    assert_allclose(loop.connect_map, [[0, -1], [1, 0]])
    assert_allclose(loop.input_map, [[1], [0]])
    assert_allclose(loop.output_map, [[1, 0, 0, 0]])  # outputs, then inputs


def test_a_bare_count_in_control_indices_means_the_first_inputs():
    plant = ct.ss(-1, [[1, 1]], 1, 0)
    controller = ct.create_statefbk_iosystem(plant, np.ones((1, 1)), control_indices=1)[0]
    assert controller.output_labels == ["u[0]"]
