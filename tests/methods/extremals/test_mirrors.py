"""A run stands for its mirror image only where the whole problem is symmetric."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import NonlinearNEOC
from control_neoc._methods.extremals import rounds
from control_neoc._methods.extremals.mirrors import with_images

from ...helpers import system


class Found(Exception):
    pass


def first_images(monkeypatch, update, inputs=1, Q=1, **options):
    def stop(*arguments):
        raise Found(with_images(*arguments))

    monkeypatch.setattr(rounds, "with_images", stop)
    monkeypatch.setattr(rounds, "_RUNS", (24,))
    plant = system(update, inputs=inputs, wind=0.0, k=1.0)
    with pytest.raises(Found) as found:
        NonlinearNEOC(
            plant,
            Q,
            np.eye(inputs),
            domain=(-1, 1),
            method="extremals",
            **{"vary": ["k"]} | options,
        )
    return found.value.args[0]


def odd(t, x, u, p):
    return [x[1], p["k"] * np.sin(x[0]) + u[0] + p["wind"] * x[1] ** 2]


def test_an_odd_plant_has_one_image(monkeypatch):
    limits = {"input_limits": (-2, 2), "input_rate_limits": (-20, 20), "sample_time": 0.1}
    own, image = first_images(monkeypatch, odd, **limits)
    for name in ("z", "demand", "side", "nearby", "nearby_change"):
        assert_allclose(getattr(image, name), -getattr(own, name))
    assert_allclose(image.weight, own.weight)
    assert_allclose(image.to_go, own.to_go)


def test_an_image_may_swap_inputs(monkeypatch):
    def two_rotors(t, x, u, p):
        return [p["k"] * np.sin(x[0]) + u[0] - u[1], u[0] + u[1] - x[0] ** 2]

    own, image = first_images(monkeypatch, two_rotors, inputs=2, input_limits=[(-1, 2)] * 2)
    assert_allclose(image.z, own.z * [-1, 1])
    for name in ("demand", "side", "weight"):
        assert_allclose(getattr(image, name), getattr(own, name)[:, ::-1])


@pytest.mark.parametrize(
    ("update", "options"),
    [
        (lambda t, x, u, p: [x[1], p["k"] * x[0] + 1e-3 * x[0] ** 2 + u[0]], {}),
        (lambda t, x, u, p: [x[1], p["k"] * x[0] + u[0] + max(x[0] - 0.7, 0) ** 2], {}),
        (odd, {"vary": ["wind"]}),
        (odd, {"input_limits": (-2, 2.1)}),
        (odd, {"state_limits": {1: (-1.5, 1.6)}}),
        (odd, {"input_rate_limits": (-20, 21), "sample_time": 0.1}),
        (odd, {"Q": lambda x, p: x @ x + 0.1 * x[0] ** 3}),
    ],
    ids=["plant", "far out", "parameter", "input", "state", "rate", "cost"],
)
def test_anything_uneven_rules_an_image_out(monkeypatch, update, options):
    assert len(first_images(monkeypatch, update, **options)) == 1
