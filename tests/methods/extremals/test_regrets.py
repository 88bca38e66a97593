"""A law is judged against each known extremal, and the lessons are weighted by the outcome."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import NonlinearNEOC
from control_neoc._methods.extremals.regrets import KnownRuns


class Found(Exception):
    pass


@pytest.fixture(scope="module")
def judged():
    """Return a record of nearly x+ = 2x + u, with cost x^2 + u^2, and its optimal law."""

    def stop(record, law):
        raise Found(record, law)

    def update(t, x, u, p):
        return p["a"] * x + u + 1e-4 * x**3

    plant = ct.nlsys(update, None, states=1, inputs=1, dt=1, params={"a": 2.0})
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Found) as found:
        patch.setattr(KnownRuns, "regrets", stop)
        NonlinearNEOC(plant, 1, 1, domain=(-1, 1), vary=["a"], method="extremals")
    return found.value.args


def test_a_regret_is_the_share_above_the_known_cost(judged):
    record, law = judged
    optimum = (2 + np.sqrt(5)) * (record.starts[0] * law.point.problem.units) ** 2
    shares = np.resize([0, 0.1, -0.1, 3], len(optimum))
    regrets = record._replace(cost=optimum / (1 + shares)).regrets(law)
    assert_allclose(regrets, np.minimum(shares, 0.2), atol=2e-3)


def test_a_run_that_passes_a_limit_is_no_standard(judged):
    record, law = judged
    assert not record._replace(cost=np.nan * record.cost).regrets(law).any()


def test_weight_goes_to_the_runs_that_the_law_cannot_follow(judged):
    record, _ = judged
    regrets = np.resize([0, 0.02, 0.2, -0.001, -0.1], len(record.cost))
    factors = np.resize([1, 3, 11, 1, 1], len(record.cost))[record.runs, None]
    weight = record.emphasised(regrets, usual=0.01).weight
    assert_allclose(weight / record.samples.weight, factors, atol=2e-3)
