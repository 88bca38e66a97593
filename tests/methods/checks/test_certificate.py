"""Certificates, on loops whose true share of good starts is known."""

from functools import cache

import numpy as np
import pytest
from scipy.stats import binom

from control_neoc import NEOCWarning, NonlinearNEOC, lqr_sensitivity

from ...helpers import system, trolley_design


@cache
def weak_design():
    """With |u| <= 1, x' = a x + u comes home from just those starts with |x| < 1 / a."""
    plant = system(lambda t, x, u, p: p["a"] * x + u, 1, a=1.0)
    return NonlinearNEOC(plant, 1, 1, domain=(-0.9, 0.9), input_limits=(-1, 1))


def test_without_a_failure_the_bound_has_a_closed_form():
    certificate = weak_design().nominal.certify(runs=500)
    assert certificate.share == pytest.approx(0.01 ** (1 / 500))
    assert certificate.failures.shape == (1, 0)
    assert "at least 99.08%" in str(certificate)


def test_the_bound_is_just_below_a_known_share():
    certificate = weak_design().nominal.certify({"a": 1.5}, runs=2000)
    good = 2000 - certificate.failures.shape[1]
    assert 1 / 1.5 / 0.9 - 0.05 < certificate.share < 1 / 1.5 / 0.9
    assert binom.sf(good - 1, 2000, certificate.share) == pytest.approx(0.01)
    assert np.abs(certificate.failures).min() > 1 / 1.5 - 1e-3


def test_plants_are_drawn_from_a_range():
    certificate = weak_design().nominal.certify({"a": (1, 2)}, runs=1500)
    a = np.linspace(1, 2, 1001)
    truth = np.minimum(1 / (0.9 * a), 1).mean()
    assert truth - 0.06 < certificate.share < truth
    assert (np.abs(certificate.failures[0]) * certificate.failure_params["a"]).min() > 0.999


def test_the_seed_chooses_the_starts():
    law = weak_design().nominal
    first, again, other = (law.certify({"a": 2}, runs=50, seed=k).failures for k in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.isin(first, other).any()


@pytest.mark.xdist_group("trolley")
def test_hopeless_starts_are_counted_apart():
    certificate = trolley_design().neoc({"top": 0.4}).certify(runs=600)
    assert certificate.failures.shape == (2, 0)
    assert certificate.infeasible.shape[1] == pytest.approx(60, abs=25)
    assert certificate.infeasible[1].max() < -0.4
    assert "counted apart" in str(certificate)


def test_a_schedule_is_certified_across_its_ranges():
    design = lqr_sensitivity(system(lambda t, x, u, p: p["a"] * x + u, 1, a=1.0), 1, 1)
    assert design.schedule({"a": (0, 5)}).certify(runs=300).share == pytest.approx(
        0.01 ** (1 / 300)
    )
    assert design.nominal.certify({"a": (0, 5)}, runs=300).share < 0.55


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"runs": 0}, "runs"), ({"params": {"a": (2, 1)}}, "range"), ({"params": {"b": 1}}, "'b'")],
)
def test_refusals(arguments, message):
    with pytest.raises((ValueError, NEOCWarning), match=message):
        weak_design().nominal.certify(**arguments)
