"""Fits of logs whose truth is known."""

import math
import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

from control_neoc import NEOCWarning, SynthesisError, fit_parameters, lqr_sensitivity

TRUTH, GUESS, NOISE = {"k": 4.0, "c": 0.3}, {"k": 1.5, "c": 1.0}, np.array([0.01, 0.1])
TIMES = 0.1 * np.arange(200)


def swing(t, x, u, p):
    return [x[1], u[0] - p["k"] * np.sin(x[0]) - p["c"] * x[1]]


def plant(update=swing, output=None, outputs=("angle", "speed"), **params):
    return ct.nlsys(
        update, output, states=2, inputs="torque", outputs=list(outputs), params=GUESS | params
    )


def logged(t=TIMES, x=(0.5, 0), seed=0, params=TRUTH, law=None):
    """Return a log by SciPy's integrator. A `law` closes the loop on the noisy measurements."""
    rng, us, ys = np.random.default_rng(seed), [], []
    pushes = rng.normal(size=len(t)).repeat(5)
    for k, h in enumerate(np.diff(t, append=t[-1] + 1e-3)):
        ys.append(x + NOISE * rng.normal(size=2))
        us.append(pushes[k] + (law(ys[-1]) if law else 0))
        x = solve_ivp(swing, (0, h), x, args=(us[-1:], params), rtol=1e-8, atol=1e-10).y[:, -1]
    return t, np.array(us), np.array(ys).T


def misses(fit, truth=TRUTH):
    errors = [fit.params[name] - truth[name] for name in fit.estimate]
    return np.abs(errors) / np.sqrt(np.diag(fit.covariance))


def test_it_finds_the_parameters_the_start_and_the_noise():
    system, log = plant(), logged()
    kept = pickle.dumps(log)
    fit = fit_parameters(system, log, ["k", "c"])
    assert misses(fit).max() < 3
    assert np.sqrt(np.diag(fit.covariance)).max() < 0.01
    assert_allclose(fit.initial_states, [[0.5, 0]], atol=0.02)
    assert_allclose(np.sqrt(np.diag(fit.RN)), NOISE, rtol=0.15)
    assert fit.ranges(0.999)["k"][0] < 4 < fit.ranges(0.999)["k"][1]
    assert "not white" not in str(pickle.loads(pickle.dumps(fit)))
    assert fit.plot().axes.shape == (2, 2)
    assert (system.params, pickle.dumps(log)) == (GUESS, kept)
    design = lqr_sensitivity(system, 1, 1, params=fit.params, sample_time=0.1)
    assert design.nominal.certify(fit.ranges(), runs=20).counts["good"] == 20


def test_records_with_uneven_times_gaps_and_a_hidden_state():
    rng, logs = np.random.default_rng(1), []
    for seed, start in enumerate([(1, 0), (-0.5, 1)]):
        t, u, y = logged(np.cumsum(rng.uniform(0.02, 0.6, 80)), start, seed)
        logs.append((t, u, np.where(rng.uniform(size=80) < 0.2, np.nan, y[0])))
    fit = fit_parameters(
        plant(output=lambda t, x, u, p: x[:1], outputs=["angle"]), logs, ["k", "c"]
    )
    assert misses(fit).max() < 3
    assert_allclose(fit.initial_states, [(1, 0), (-0.5, 1)], atol=0.03)


def test_an_unstable_plant_logged_in_closed_loop():
    truth = {"k": -9.0, "c": 0.3}
    log = logged(0.05 * np.arange(600), (0.1, 0), 0, truth, lambda y: -20 * y[0] - 5 * y[1])
    fit = fit_parameters(plant(k=-3.0), log, ["k", "c"])
    assert misses(fit, truth).max() < 3
    assert fit.params["k"] == pytest.approx(-9, rel=0.03)
    assert "unstable" in str(fit)


def test_an_untraceable_plant_gives_the_same():
    def opaque(t, x, u, p):
        return swing(t, np.array(list(map(float, x))), u, p)

    log = logged(TIMES[:60])
    slow, quick = (fit_parameters(plant(update), log, ["k", "c"]) for update in (opaque, swing))
    assert slow.params == pytest.approx(quick.params, rel=1e-4)
    assert_allclose(slow.covariance, quick.covariance, rtol=0.01)


def test_the_forms_of_a_log():
    class Table:  # all that is used of pandas
        columns = ("speed", "angle")

        def __getitem__(self, names):
            return y[[1 - self.columns.index(name) for name in names]].T

    t, u, y = logged(TIMES[:60])
    response = ct.TimeResponseData(t, y, inputs=u[None])
    forms = (t, u, y), (t, u[:, None], y.T), (list(t), list(u), Table()), response, [response]
    fits = (fit_parameters(plant(**TRUTH), form, "k", interpolation="hold") for form in forms)
    assert len({fit.params["k"] for fit in fits}) == 1


LAG = ct.nlsys(
    lambda t, x, u, p: p["a"] * x + p["b"] * u, None, states=1, inputs=1, dt=1,
    params={"a": 0.5, "b": 2.0},
)  # fmt: skip


@pytest.mark.parametrize(("colour", "least"), [(0, 0.92), (0.8, 0.89)])
@pytest.mark.slow
def test_the_intervals_cover_the_truth(colour, least):
    """Of 240 intervals, 95% should; intervals that ignore the colour cover 60%."""
    covered = []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        u = rng.normal(size=100).repeat(4)
        y = lfilter([0, 1], [1, -0.8], u) + lfilter([0.3], [1, -colour], rng.normal(size=400))
        fit = fit_parameters(LAG, (np.arange(400), u, y), ["a", "b"])
        covered += list(misses(fit, {"a": 0.8, "b": 1}) < 1.96)
    assert least < np.mean(covered) < 0.985
    assert ("not white" in str(fit)) == bool(colour)
    assert math.sqrt(fit.RN[0, 0]) == pytest.approx(0.3, rel=0.15)


def test_parameters_that_cannot_be_told_apart_are_named_together():
    def update(t, x, u, p):
        return swing(t, x, u, {"k": p["g"] / p["length"], "c": p["c"]})

    system = plant(update, g=9.0, length=2.0)
    with pytest.warns(NEOCWarning, match="cannot tell g.*length apart; .* nothing about k"):
        fit = fit_parameters(system, logged(), ["g", "c", "length", "k"])
    assert np.isfinite(np.diag(fit.covariance)).tolist() == [False, True, False, False]
    assert fit.params["g"] / fit.params["length"] == pytest.approx(4, rel=0.01)
    with pytest.raises(ValueError, match="no finite ranges"):
        fit.ranges()


def test_a_bound_holds():
    fit = fit_parameters(plant(), logged(), ["k", "c"], bounds={"c": (0.35, None)})
    assert fit.params["c"] == pytest.approx(0.35)
    assert fit.ranges()["c"][0] == 0.35
    assert "on its bound" in str(fit)


U, Y = np.ones(200), np.ones((2, 200))


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        ((TIMES[::-1], U, Y), {}, "must rise"),
        ((TIMES, U[1:], Y), {}, "length differs"),
        ((TIMES, U, Y), {"estimate": "kk"}, "unknown parameter 'kk'"),
        ((TIMES, U, Y * [[1], [np.nan]]), {}, "no finite sample of speed"),
        ((TIMES, U * np.nan, Y), {}, "inputs"),
        ((TIMES, U, Y), {"bounds": {"k": (2, 3)}}, "first guess k=1.5 is outside"),
        ((TIMES, U, Y), {"bounds": {"c": (0, 3)}}, "not estimated"),
    ],
)
def test_bad_input(log, options, message):
    with pytest.raises(ValueError, match=message):
        fit_parameters(plant(), log, **{"estimate": "k"} | options)


def test_a_plant_that_fails_along_the_log_is_refused():
    system = plant(lambda t, x, u, p: [x[1], np.sqrt(1 - t) * p["k"]])
    with pytest.raises(SynthesisError, match="NaN or infinity along the log"):
        fit_parameters(system, (TIMES, U, Y), "k")


def test_a_filter_replays_a_log():
    t, u, y = logged()
    design = lqr_sensitivity(plant(c=0.3, k=3.5), 1, 1, sample_time=0.1, vary="k")
    with pytest.warns(NEOCWarning, match="only in motion"):
        adaptive = design.output_feedback(1e-10, np.diag(NOISE**2), P0=0.1, estimate="k")
    replay = adaptive.replay(t, u, y)
    assert replay.labels[-1] == "k"
    assert abs(replay.estimates[-1, -1] - 4) < 3 * replay.deviations[-1, -1] < 0.03
    assert replay.plot().axes.shape == (3, 1)
