"""Logs as they are really kept, in any units, and plants that a simulation cannot follow."""

import datetime

import control as ct
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from control_neoc import NEOCWarning, fit_parameters, sample_delayed

from ..cases.random_fits import judged

ROOM = ct.nlsys(
    lambda t, x, u, p: (p["a"] * u[0] + p["b"] * u[1] - x) / p["tau"],
    None,
    states=1,
    inputs=["heat", "fan"],
    outputs="warmth",
    params={"a": 1.0, "b": 1.0, "tau": 2.0},
)
NAMES, T = ["a", "b", "tau"], 0.5 * np.arange(200)
HEAT, FAN = U = np.random.default_rng(0).uniform(0, 1, (2, 20)).repeat(10, axis=1)
NOISE = np.random.default_rng(1).normal(0, 0.005, 200)
Y = lfilter([0, -np.expm1(-0.5 / 3)], [1, -np.exp(-0.5 / 3)], 2 * HEAT - 0.5 * FAN) + NOISE
GAP = (T > 20) & (T < 25)
STAMPS = pd.Timestamp("2024-03-31 00:59", tz="Europe/Paris") + pd.to_timedelta(T, "s")


def fitted(log, **options):
    return list(fit_parameters(ROOM, log, NAMES, **options).params.values())


def doubled():
    """Return the log with a second row wherever the inputs step."""
    rows = np.sort(np.r_[:200, 10:200:10])
    return T[rows], U[:, np.where(np.diff(rows, append=999) == 0, rows - 1, rows)], Y[rows]


@pytest.mark.parametrize(
    "log",
    [
        (STAMPS, U, Y),
        (pd.Series(STAMPS), U, pd.Series(Y, dtype="Float64")),
        (list(STAMPS.to_pydatetime()), U, Y),
        ([datetime.timedelta(seconds=t) for t in T], U, Y),
        ((1e3 * T).astype("timedelta64[ms]"), U, Y),
        (np.datetime64("2024-01-01") + (1e3 * T).astype("timedelta64[ms]"), U, Y),
        (T + 1.7e9, U, Y),
        (T, pd.DataFrame({" Fan": FAN, "other": T, "HEAT": HEAT}), pd.DataFrame({"Warmth": Y})),
        (T, pd.DataFrame({"first": HEAT, "second": FAN}), Y),
        (T, {"fan": FAN, "heat": HEAT}, Y),
        (T, np.rec.fromarrays([FAN, HEAT], names="fan,heat"), Y),
        ct.TimeResponseData(T, Y[None], None, U[::-1], input_labels=["fan", "heat"]),
        doubled(),
    ],
)
def test_a_log_as_it_is_kept_gives_the_fit_of_a_clean_one(log):
    assert fitted(log, interpolation="hold") == pytest.approx(fitted((T, U, Y)), rel=1e-5)


def test_what_is_masked_or_missing_is_a_gap():
    wanted = fitted((T, U, np.where(GAP, np.nan, Y)))
    assert fitted((T, U, np.ma.array(np.where(GAP, -999, Y), mask=GAP))) == wanted
    assert fitted((T, U, pd.Series(Y, dtype="Float64").mask(GAP))) == wanted


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        ((T, pd.DataFrame({"fan": FAN, "power": HEAT}), Y), "names fan but not heat"),
        ((T, pd.DataFrame({"Fan": FAN, "FAN": FAN, "heat": HEAT}), Y), "more than once"),
        ((T, np.ma.array(U, mask=[GAP, GAP]), Y), "gap, a NaN or a masked value, in heat"),
        ((np.floor(T), U, Y), "too coarse"),
        ((STAMPS.astype(str), U, Y), "parse them first"),
    ],
)
def test_an_ambiguous_log_is_refused(log, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        fitted(log)


@pytest.mark.parametrize("stuck", [np.ones(200), 1 + NOISE])
def test_a_stuck_sensor_is_told_of(stuck):
    with pytest.warns(NEOCWarning) as caught:
        fit_parameters(ROOM, (T, U, stuck), ["a", "b"])
    assert any("explains no more" in str(each.message) for each in caught)


def test_python_controls_own_response_gives_the_truth():
    truth, accuracy = {"a": 2, "b": -0.5, "tau": 0.7}, {"rtol": 1e-9, "atol": 1e-12}
    run = ct.input_output_response(
        ROOM, T, np.sin([T, 2 * T]), params=truth, solve_ivp_kwargs=accuracy
    )
    assert fitted(run) == pytest.approx([2, -0.5, 0.7], rel=1e-4)


@pytest.mark.parametrize("given", [3.3, (0, 8)])
def test_a_dead_time_is_used_or_found(given):
    late = sample_delayed(ct.ss(-1 / 3, [[2 / 3, -0.5 / 3]], 1, 0), 0.5, [3.3, 0])
    u = np.where(T > 0, U, 0)
    y = ct.forced_response(late, T, u).outputs[0] + NOISE
    options = {"input_delay": {"heat": given}, "initial_state": 0, "fit_initial_state": False}
    fit = fit_parameters(ROOM, (T, u, y), NAMES, **options)
    assert list(fit.params.values()) == pytest.approx([2, -0.5, 3], rel=0.01)
    assert fit.input_delay == pytest.approx({"heat": 3.3}, abs=0.02)
    assert fit.initial_states == 0


def test_whole_steps_of_delay_are_found_for_a_discrete_plant():
    plant = ct.nlsys(
        lambda t, x, u, p: p["pole"] * x + u, None, states=1, inputs=1, dt=0.5, params={"pole": 0.5}
    )
    y = lfilter([0, 0, 0, 0, 1], [1, -0.8], np.r_[0, HEAT[1:]]) + NOISE
    fit = fit_parameters(plant, (T, np.r_[0, HEAT[1:]], y), "pole", input_delay={"u[0]": (0, 3)})
    assert (fit.input_delay, fit.params) == ({"u[0]": 1.5}, pytest.approx({"pole": 0.8}, abs=1e-3))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"input_delay": {"heat": -1}}, "negative"),
        ({"input_delay": {"heta": 1}}, "did you mean 'heat'"),
        ({"interpolation": "cubic"}, "interpolation"),
        ({"fit_initial_state": False}, "needs the initial_state"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        fitted((T, U, Y), **options)


def body(acceleration, **params):
    def update(t, x, u, p):
        return [x[1], acceleration(x[1], u[0], p)]

    return ct.nlsys(update, lambda t, x, u, p: x[0], states=2, inputs=1, outputs=1, params=params)


def test_integrators_that_were_logged_in_closed_loop():
    rng, x, rows = np.random.default_rng(0), np.zeros(2), []
    for goal in rng.uniform(-1, 1, 30).repeat(20):
        rows.append((2 * (goal - x[0]) - 1.5 * x[1], x[0] + rng.normal(0, 0.003)))
        push = 3 * rows[-1][0] + rng.normal(0, 0.1)
        x = x + 0.1 * np.array([x[1] + 0.05 * push, push])
    log = 0.1 * np.arange(600), *np.transpose(rows)
    fit = fit_parameters(body(lambda v, u, p: p["gain"] * u, gain=1.5), log, "gain")
    assert fit.params["gain"] == pytest.approx(3, rel=0.03)


def test_friction_that_sticks():
    t, x, positions = 0.04 * np.arange(500), np.zeros(2), []
    forces = (2.5 - 1.5 * np.cos(0.5 * t)) * np.sin(1.3 * t)
    for force in forces:
        positions.append(x[0])
        for _ in range(50):
            free = x[1] + 8e-4 * (force - x[1]) / 2
            x = np.array([x[0] + 8e-4 * x[1], np.sign(free) * max(abs(free) - 8e-4 * 1.2 / 2, 0)])
    slide = body(lambda v, u, p: (u - v - p["dry"] * np.sign(v)) / p["mass"], dry=0.8, mass=1.5)
    y = positions + np.random.default_rng(0).normal(0, 1e-3, 500)
    fit = fit_parameters(slide, (t, forces, y), ["dry", "mass"])
    assert fit.params == pytest.approx({"dry": 1.2, "mass": 2}, rel=0.03)


@pytest.mark.parametrize("seed", range(8))
def test_a_random_plant_in_wild_units_is_found(seed):
    given, found, _ = judged(seed)
    assert given
    assert found
