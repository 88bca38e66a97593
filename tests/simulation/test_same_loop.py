"""Every way to close a loop gives the same states, at every sample."""

from itertools import product

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc._simulation.model_loop import ModelLoop
from control_neoc._simulation.simulation import simulate
from control_neoc._simulation.subject import Bench

from ..runtime.test_every_sample import SAMPLES, limited, linear

START, PERIOD = np.array([0.9, -0.15]), 0.25
DESIGNS = [
    *((linear, links) for links in product((0, 2), (1, 2), (False, True))),
    pytest.param(
        limited, (2, 2, True, True), marks=pytest.mark.xdist_group("limited (2, 2, True, True)")
    ),
]


def simulated(source, noise):
    bench = Bench(source._subject(), None, None)
    runs = simulate(bench.plant, bench.subject.controller, START[:, None], noise[..., None])
    return runs.states[..., 0]


def in_python_control(source, noise=None):
    loop = source.closed_loop()
    inputs = np.zeros((loop.ninputs, SAMPLES))
    if noise is not None:
        inputs[-len(noise) :] = noise
    start = np.pad(START, (0, loop.nstates - 2))
    return ct.input_output_response(loop, PERIOD * np.arange(SAMPLES), inputs, start).states[:2]


@pytest.mark.parametrize(("make", "links"), DESIGNS)
def test_a_law_in_the_simulator_in_python_control_and_in_its_design(make, links):
    law = make(*links).nominal
    states = in_python_control(law)
    assert_allclose(simulated(law, np.zeros((2, SAMPLES))), states, atol=1e-4)

    point = law._feedback.point
    start = np.pad(START, (0, len(point.centre) - 2)) / point.problem.units
    runs = ModelLoop(law._feedback, point.params).run(point, start[:, None])
    own = point.states_at(runs.states[:-1, :-1, 0].T)[:2, :SAMPLES]
    assert own.shape[1] > 10
    assert_allclose(own, states[:, : own.shape[1]], atol=1e-4)


@pytest.mark.parametrize(("make", "links"), DESIGNS)
def test_a_filter_in_the_simulator_and_in_python_control(make, links):
    feedback = make(*links).output_feedback(1e-3, 1e-3)
    noise = 0.03 * np.random.default_rng(0).normal(size=(1, SAMPLES))
    assert_allclose(simulated(feedback, noise), in_python_control(feedback, noise), atol=1e-4)
