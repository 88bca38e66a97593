"""Nothing of the user's is changed, and designs can be copied and sent to other processes."""

import copy
import multiprocessing
import pickle
import threading
import warnings

import control as ct
import numpy as np
import pytest
from threadpoolctl import threadpool_info

from control_neoc import NonlinearNEOC, lqr_sensitivity

from ...helpers import cart_pole_matrices, grid, pendulum, pendulum_design, system

X = grid((-1, 1), (-1, 1), count=3)


def global_state():
    legacy_random = np.random.get_state()[1].tobytes()  # noqa: NPY002
    pools = [pool["num_threads"] for pool in threadpool_info()]
    settings = np.geterr(), list(warnings.filters), dict(ct.config.defaults)
    return legacy_random, pools, threading.active_count(), settings


@pytest.mark.parametrize("ending", [None, ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("nonlinear", [True, False])
def test_users_objects_are_unchanged(nonlinear, ending):
    calls = []

    def update(t, x, u, p):
        calls.append(None)
        if ending and len(calls) > 80:
            raise ending
        rates = pendulum(t, x, u, p)
        x *= 0
        p["scratch"][0] += 1
        p["junk"] = 1
        return rates

    plant = system(update, m=1.0, scratch=np.zeros(1))
    arguments = {"Q": np.eye(2), "R": np.eye(1), "params": {"m": 1.1}, "vary": ["m"]}
    arguments |= {"equilibrium": (np.zeros(2), np.zeros(1))}
    arguments |= {"domain": np.array([[-1.0, 1], [-1, 1]]), "degree": 4} if nonlinear else {}

    def snapshot():
        owned = {name: value for name, value in vars(plant).items() if not callable(value)}
        return pickle.dumps((owned, arguments)), global_state()

    def use():
        design = (NonlinearNEOC if nonlinear else lqr_sensitivity)(plant, **arguments)
        ct.input_output_response(design.neoc({"m": 1.2}).closed_loop(), [0, 1], 0, [1, 0])

    before = snapshot()
    if ending:
        with pytest.raises(ending if ending is KeyboardInterrupt else (ValueError, RuntimeError)):
            use()
    else:
        use()
    assert snapshot() == before


def test_later_edits_do_not_reach_a_design():
    A, Q, params = np.array([[0.0, 1], [0, 0]]), np.eye(2), {"a": 0.0}
    design = lqr_sensitivity(A, [0, 1], Q, 1, params=params, dA={"a": Q})
    before = design.neoc({"a": 0.1}).K, design.recalculate({"a": 0.1}).K
    for array in (A, Q, design.K, design.dK["a"], design.nominal.K):
        array += 1
    params["a"] = design.nominal.params["a"] = 5
    assert np.array_equal(before, (design.neoc({"a": 0.1}).K, design.recalculate({"a": 0.1}).K))


def spring(t, x, u, p):
    return u - p["m"] * x**3


def interconnected_design():
    lag = ct.ss(-1, 1, 1, 0, inputs="u", outputs="v")
    body = ct.nlsys(spring, None, states=1, inputs="v", outputs="y", params={"m": 1.0})
    return pendulum_design(ct.interconnect([lag, body], inputs="u", outputs="y"), domain=(-1, 1))


def law_at(design, m):
    return design.neoc({"m": m})


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
@pytest.mark.parametrize(
    "make",
    [
        pendulum_design,
        interconnected_design,
        lambda: pendulum_design(projection="galerkin", domain=(-1, 1)),
        lambda: lqr_sensitivity(system(pendulum, m=1.0), np.eye(2), 1),
        lambda: lqr_sensitivity(
            ct.ss(np.eye(2, k=1), [[0], [1]], np.eye(2), 0), 1, 1, dB={"m": [0, 1]}
        ),
    ],
)
def test_copies(make, clone):
    design, change = make(), {"m": 1.1}
    for use in (lambda d: d.neoc(change, 2), lambda d: d.recalculate(change), lambda d: d.nominal):
        copied, law = use(clone(design)), use(design)
        assert np.array_equal(copied(X), law(X))
        assert np.array_equal(clone(law)(X), law(X))


def test_sweep_in_other_processes():
    design, masses = pendulum_design(), [0.9, 1.1]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        laws = pool.starmap(law_at, [(design, m) for m in masses])
    for law, m in zip(laws, masses, strict=True):
        np.testing.assert_allclose(law(X), law_at(design, m)(X), rtol=1e-9)


def test_function_of_matrices_can_be_pickled():
    design = lqr_sensitivity(cart_pole_matrices, np.eye(4), 1, params={"b": 0.1})
    assert np.array_equal(pickle.loads(pickle.dumps(design)).dE["b"], design.dE["b"])
