"""Manoeuvres as they are flown: in least time, by the clock, sampled, and from sensors."""

import pickle

import control as ct
import control.optimal as obc
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import NonlinearConstraint

import control_neoc
from control_neoc import NEOCWarning, SynthesisError, TrajectoryNEOC, lqr_sensitivity

from ..stepping import in_c, in_python

A, B = np.array([[0, 1.0], [2, -0.3]]), np.array([[0], [1.0]])
LINEAR, TIMES = ct.ss(A, B, [[1, 0]], 0), np.linspace(0, 2, 21)


def pushed(t, x, u, params):
    return [x[1], u[0] / params["m"]]


def position(t, x, u, params):
    return x[:1]


def one(x, u):
    return 1


def effort(x, u):
    return x @ x + u @ u


MASS = ct.nlsys(pushed, position, states=2, inputs=1, outputs=1, params={"m": 1.0})


def least_time(distance=1.0, force=1.0, more=(), final_time=(0.01, 1000), guess=3.0, **options):
    limits = [obc.input_range_constraint(MASS, [-force], [force]), *more]
    end = [obc.state_range_constraint(MASS, [distance, 0], [distance, 0])]
    times = np.linspace(0, guess, 21)
    return TrajectoryNEOC(
        MASS, times, [0, 0], one, limits, None, end, final_time=final_time, **options
    )


@pytest.mark.parametrize(
    ("m", "distance", "force", "guess"), [(1, 1, 1, 3), (2.5, 3, 4, 1), (1200, 50, 3000, 30)]
)
def test_least_time_of_a_mass(m, distance, force, guess):
    design = least_time(distance, force, guess=guess, params={"m": float(m)})
    law, duration = design.nominal, 2 * np.sqrt(m * distance / force)
    assert (law.time[-1], law.cost) == pytest.approx((duration, duration), rel=1e-3)
    assert np.allclose(law.time, np.linspace(0, law.time[-1], 21))
    assert law.inputs[[2, -3]] == pytest.approx([force, -force], rel=1e-3)
    assert not law.gains[:, :, 2].any()
    # The duration goes as the root of the mass, and of the distance that is left.
    heavier = design.neoc({"m": 1.04 * m}, [0.02 * distance, 0])
    assert heavier.time[-1] / law.time[-1] == pytest.approx(1.01, abs=2e-4)
    assert heavier.cost == pytest.approx(duration * np.sqrt(1.04 * 0.98), rel=1e-3)
    pushes = law(0.5 * duration, np.random.default_rng(0).normal(0, distance, (2, 200)))
    assert np.abs(pushes).max() <= force


@pytest.mark.slow
def test_a_large_change_of_a_least_time_move():
    design = least_time()
    for law in (design.recalculate({"m": 2.25}), design.homotopy({"m": 2.25})):
        assert law.time[-1] == pytest.approx(3, rel=1e-3)
        run = ct.input_output_response(law.closed_loop(), law.time, solve_ivp_kwargs={"rtol": 1e-7})
        assert run.states[:, -1] == pytest.approx([1, 0], abs=2e-3)


def test_a_singular_arc_along_a_speed_limit():
    law = least_time(more=[obc.state_range_constraint(MASS, [-9, -0.5], [9, 0.5])]).nominal
    assert law.time[-1] == pytest.approx(2.5, rel=1e-3)
    assert law.inputs[10] == pytest.approx(0, abs=0.02)


def test_the_brachistochrone():
    def bead(t, x, u, params):
        return [x[2] * np.sin(u[0]), x[2] * np.cos(u[0]), params["g"] * np.cos(u[0])]

    plant = ct.nlsys(bead, None, states=3, inputs=1, params={"g": 9.81})
    end = [obc.state_range_constraint(plant, [np.pi, 2, -np.inf], [np.pi, 2, np.inf])]
    design = TrajectoryNEOC(
        plant, TIMES, [0, 0, 0], one, None, None, end, initial_guess=1.0, final_time=(0.1, 10)
    )
    duration = np.pi / np.sqrt(9.81)  # half a turn of the cycloid of a unit circle
    assert design.nominal.time[-1] == pytest.approx(duration, rel=1e-4)
    assert design.neoc({"g": 9.81 * 1.02}).time[-1] == pytest.approx(0.99 * duration, rel=1e-4)


def test_time_against_effort_and_a_bound_on_the_time():
    """The cost is T + 12 / T^3."""
    end = [obc.state_range_constraint(MASS, [1, 0], [1, 0])]

    def design(final_time):
        return TrajectoryNEOC(
            MASS, 5 + TIMES, [0, 0], lambda x, u: 1 + u @ u, None, None, end, final_time=final_time
        )

    assert design((5, np.inf)).nominal.time[-1] == pytest.approx(5 + 6**0.5, rel=1e-5)
    hurried = design((5, 7)).neoc({"m": 1.01})
    assert (hurried.time[-1], hurried.cost) == pytest.approx((7, 2 + 1.5 * 1.01**2), rel=1e-4)
    with pytest.warns(NEOCWarning, match="final_time would become active"):
        design((5, 7.5)).neoc({"m": 1.3})


def test_too_little_time_is_infeasible():
    with pytest.raises(SynthesisError, match="infeasible"):
        least_time(final_time=(0.5, 1.5))


@pytest.mark.parametrize("sample_time", [None, 0.25])
def test_an_hourly_table(sample_time):
    """To fill a store at the least sum of price times flow squared, the flow is 1 / price."""
    prices, store = np.array([1, 4, 2, 8.0]), ct.ss(0, 1, 1, 0)
    end = [obc.state_range_constraint(store, [1], [1])]
    law = TrajectoryNEOC(
        store,
        np.arange(5),
        0,
        lambda t, x, u: prices[int(t)] * u[0] ** 2,
        None,
        None,
        end,
        sample_time=sample_time,
    ).nominal
    assert law.cost == pytest.approx(1 / (1 / prices).sum(), rel=1e-6)
    assert law.inputs[:4] == pytest.approx(law.cost / prices, rel=1e-5)


def test_a_table_for_each_step_of_a_discrete_plant():
    prices, store = np.array([1, 4, 2, 8.0]), ct.ss(1, 1, 1, 0, 1)
    end = [obc.state_range_constraint(store, [1], [1])]
    design = TrajectoryNEOC(
        store, np.arange(5), 0, lambda t, x, u: prices[int(t)] * u @ u, None, None, end
    )
    assert design.nominal.cost == pytest.approx(1 / (1 / prices).sum(), rel=1e-6)


@pytest.mark.parametrize("sample_time", [None, 0.05])
def test_limits_that_change_with_the_time(sample_time):
    store, caps = ct.ss(0, 1, 1, 0), [0.2, 1.0, 1.0]
    limit = NonlinearConstraint(lambda t, x, u: u[0] - caps[int(t)], -np.inf, 0)
    end = [obc.state_range_constraint(store, [1], [1])]
    law = TrajectoryNEOC(
        store, [0, 1, 2], 0, lambda x, u: u @ u, [limit], None, end, sample_time=sample_time
    ).nominal
    assert law.cost == pytest.approx(0.2**2 + 0.8**2, rel=1e-4)
    assert law(0.5, [-0.5])[0] <= 0.2 + 1e-3


def test_a_free_time_meets_a_moving_target():
    walker = ct.ss(0, 1, 1, 0)
    caught = NonlinearConstraint(lambda t, x, u: x[0] - 1 - t / 2, 0, 0)
    limits = [obc.input_range_constraint(walker, [-1], [1])]
    design = TrajectoryNEOC(walker, [0, 5], 0, one, limits, None, [caught], final_time=(0, 10))
    assert design.nominal.time[-1] == pytest.approx(2, rel=1e-3)


def test_the_gains_are_the_riccati_equations():
    def riccati(t, flat):
        P = flat.reshape(2, 2)
        return -(A.T @ P + P @ A - P @ B @ B.T @ P + np.eye(2)).ravel()

    law = TrajectoryNEOC(LINEAR, TIMES, [1, 0], effort, None, lambda x, u: 3 * x @ x).nominal
    P = solve_ivp(riccati, [2, 0], 3 * np.eye(2).ravel(), t_eval=TIMES[::-1], rtol=1e-10).y[:, ::-1]
    assert law.gains.shape == (1, 2, 21)
    assert np.abs(law.gains[0] - P[2:]).max() < 1e-3 * np.abs(P[2:]).max()


def test_a_sampled_law_far_from_its_end_is_the_sampled_regulator():
    times = np.linspace(0, 12, 25)  # half of these lie between samples
    law = TrajectoryNEOC(LINEAR, times, [1, 0], effort, sample_time=0.2).nominal
    regulator = lqr_sensitivity(LINEAR, 1, 1, sample_time=0.2).nominal
    assert law.gains[:, :, 0] == pytest.approx(regulator.K, rel=1e-4)
    assert law.cost == pytest.approx(regulator.S[0, 0], rel=1e-4)
    assert law.controller().dt == 0.2
    fine = np.arange(121) * 0.1
    truth = ct.forced_response(
        LINEAR.sample(0.1),
        fine[:11],
        np.interp(fine[:11] + 1e-3, *law.open_loop()[:1], law.open_loop()[1][0]),
        [1, 0],
    )
    assert law.states[:, :3] == pytest.approx(truth.states[:, ::5], abs=1e-5)


def test_least_time_in_whole_samples():
    design = least_time(sample_time=0.07)
    assert design.nominal.time[-1] == pytest.approx(29 * 0.07)
    assert design.neoc({"m": 1.1}).time[-1] == pytest.approx(30 * 0.07)
    run = ct.input_output_response(design.nominal.closed_loop(), 0.07 * np.arange(30))
    assert run.states[:, -1] == pytest.approx([1, 0], abs=1e-4)


def test_tracking_an_output_is_tracking_the_state_that_it_is():
    wave = np.sin(TIMES)
    by_state = TrajectoryNEOC.tracking(LINEAR, TIMES, [wave, 0 * wave], None, np.diag([50, 0]), 1)
    for outputs, guess in ((wave, None), ({"y[0]": wave}, 0.3)):
        law = TrajectoryNEOC.tracking(
            LINEAR, TIMES, None, None, 50, 1, outputs=outputs, initial_guess=guess
        ).nominal
        assert law.cost == pytest.approx(by_state.nominal.cost, rel=1e-6)
        assert law.plot().axes[-1, 0].get_ylabel() == "y[0]"


def test_an_output_that_depends_on_a_parameter():
    plant = ct.nlsys(
        lambda t, x, u, p: u,
        lambda t, x, u, p: p["gain"] * x,
        states=1,
        inputs=1,
        params={"gain": 2.0},
    )
    design = TrajectoryNEOC.tracking(plant, [0, 10, 20], None, None, 1, 1, outputs=1.0)
    assert design.nominal.states[0, 1] == pytest.approx(0.5, rel=1e-5)
    assert design.neoc({"gain": 2.02}).states[0, 1] == pytest.approx(0.495, rel=1e-5)


@pytest.mark.parametrize("sample_time", [None, 0.5])
def test_the_open_loop_inputs_replay(sample_time):
    def car(t, x, u, params):
        return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[0] * np.tan(u[1]) / 3]

    plant, goal = ct.nlsys(car, None, states=3, inputs=2), [100, 2, 0]
    cost = obc.quadratic_cost(plant, np.diag([0, 1, 0]), np.eye(2), x0=goal, u0=[10, 0])
    limits = [obc.input_range_constraint(plant, [8, -0.1], [12, 0.1])]
    law = TrajectoryNEOC(
        plant,
        np.linspace(0, 10, 10),
        [0, -2, 0],
        cost,
        limits,
        initial_guess=[10, 0],
        sample_time=sample_time,
    ).nominal
    options = {"rtol": 1e-8, "atol": 1e-10}
    run = ct.input_output_response(plant, *law.open_loop(), [0, -2, 0], solve_ivp_kwargs=options)
    assert run.states[:, -1] == pytest.approx(law.states[:, -1], abs=0.01)


def windy(t, x, u, params):
    return [x[1], np.sin(x[0]) + u[0] + 0.3 * np.sin(2 * t)]


@pytest.fixture(scope="module")
def sensed():
    plant = ct.nlsys(windy, position, states=2, inputs=1, outputs=1)
    limits = [
        obc.input_range_constraint(plant, [-3], [3]),
        obc.state_range_constraint(plant, [-9, -0.5], [9, 9]),
    ]
    law = TrajectoryNEOC(plant, 2 * TIMES, [1, 0], effort, limits, effort, sample_time=0.05).nominal
    return law, law.output_feedback(1e-7, 1e-6, P0=1e-3)


def test_a_filter_follows_the_trajectory_from_one_noisy_sensor(sensed):
    (law, feedback), times = sensed, 0.05 * np.arange(81)
    noise = np.random.default_rng(0).normal(0, 1e-3, 81)
    run = ct.input_output_response(
        feedback.closed_loop(), times, [0 * noise, noise], [[1.02, 0.03], 0]
    )
    assert run.outputs[2:, 10:] == pytest.approx(run.states[:2, 10:], abs=0.01)
    assert run.states[:2, -1] == pytest.approx(law.states[:, -1], abs=0.01)
    assert run.states[1].min() > -0.51


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-7), ("float32", 2e-3)])
def test_the_design_the_file_and_the_c_agree_at_every_sample(sensed, tmp_path, dtype, tolerance):
    feedback, times = sensed[1], 0.05 * np.arange(90)
    feedback.export().save(tmp_path / "law.npz")
    loaded = control_neoc.load(tmp_path / "law.npz")
    run = ct.input_output_response(feedback.closed_loop(), times, 0, [[1.02, -0.03], 0])
    y = run.outputs[0].copy()
    y[20] = np.nan

    def inputs(law):
        step = in_python(law.controller())
        return [step([y[k]], t=t)[0] for k, t in enumerate(times)]

    own = inputs(feedback)
    for other in (loaded, pickle.loads(pickle.dumps(feedback))):
        assert inputs(other) == pytest.approx(own, abs=1e-7)
    step = in_c(loaded, tmp_path, dtype)
    assert [step([y[k]], [t])[0] for k, t in enumerate(times)] == pytest.approx(own, abs=tolerance)


def test_a_continuous_filter():
    law = TrajectoryNEOC(LINEAR, 2 * TIMES, [1, 0], effort, None, effort).nominal
    loop = law.output_feedback(np.diag([0, 1e-2]), 1e-6, P0=1e-3).closed_loop()
    exact = {"method": "LSODA", "rtol": 1e-8, "atol": 1e-10}
    run = ct.input_output_response(loop, law.time, 0, [[1, 0.05], 0], solve_ivp_kwargs=exact)
    seen = ct.input_output_response(law.closed_loop(), law.time, 0, [1, 0.05])
    assert run.outputs[2:, -1] == pytest.approx(run.states[:2, -1], abs=1e-3)
    assert run.states[:2, -1] == pytest.approx(seen.states[:, -1], abs=0.01)


def test_a_blind_filter_warns():
    blind = ct.ss(A, B, [[0, 0]], 0)
    law = TrajectoryNEOC(blind, 4 * TIMES, [1, 0], effort, sample_time=0.1).nominal
    with pytest.warns(NEOCWarning, match="strays from the trajectory"):
        law.output_feedback(1e-6, 1e-4)


@pytest.mark.parametrize("sample_time", [None, 0.1])
def test_a_regulator_takes_over_without_a_bump(sample_time):
    """With the regulator's value as the terminal cost, the whole run is the regulator's."""
    regulator = lqr_sensitivity(LINEAR, 1, 1, sample_time=sample_time).nominal
    terminal = obc.quadratic_cost(LINEAR, regulator.S, None)
    law = TrajectoryNEOC(
        LINEAR, [0, 1], [1, 0], effort, None, terminal, sample_time=sample_time
    ).nominal
    times, options = 0.1 * np.arange(60), {"solve_ivp_kwargs": {"rtol": 1e-8}}
    both, alone = (
        ct.input_output_response(each.closed_loop(), times, 0, [1, 0], **options)
        for each in (law.then(regulator), regulator)
    )
    assert both.outputs == pytest.approx(alone.outputs, abs=2e-3)
    filtered = law.then(regulator).output_feedback(1e-6, 1e-6).closed_loop()
    run = ct.input_output_response(filtered, times, 0, [[1, 0], 0], **options)
    assert run.outputs[:2] == pytest.approx(alone.outputs, abs=2e-3)
    with pytest.raises(ValueError, match="two parts"):
        law.then(regulator).export()


def test_a_bump_at_the_hand_over_warns():
    law = TrajectoryNEOC(LINEAR, [0, 1], [1, 0], effort).nominal
    with pytest.warns(NEOCWarning, match="jumps by"):
        law.then(lqr_sensitivity(LINEAR, 1, 1).nominal)
    with pytest.raises(ValueError, match="same sample_time"):
        law.then(lqr_sensitivity(LINEAR, 1, 1, sample_time=0.1).nominal)


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (LINEAR, {"final_time": 3}, r"must be \(low, high\)"),
        (LINEAR, {"final_time": (3, 1)}, r"must be \(low, high\)"),
        (LINEAR.sample(0.1), {"final_time": (1, 3)}, "continuous plant"),
        (LINEAR.sample(0.1), {"sample_time": 0.1}, "already discrete"),
        (LINEAR, {"sample_time": 0.3}, "no whole number of samples"),
        (LINEAR, {"sample_time": -1}, "sample_time"),
    ],
)
def test_bad_times(plant, options, message):
    with pytest.raises(ValueError, match=message):
        TrajectoryNEOC(plant, TIMES, [1, 0], effort, **options)


def test_bad_references_and_limits():
    with pytest.raises(ValueError, match="unknown output 'y0'"):
        TrajectoryNEOC.tracking(LINEAR, TIMES, None, None, 1, 1, outputs={"y0": 1})
    with pytest.raises(ct.ControlArgument, match="not both"):
        TrajectoryNEOC.tracking(LINEAR, TIMES, 0, None, 1, 1, outputs=1)
    limit = NonlinearConstraint(lambda t, x, u: x[0], -1, 1)
    with pytest.raises(ValueError, match="only TrajectoryNEOC"):
        control_neoc.NonlinearNEOC(LINEAR, 1, 1, domain=0.5, constraints=[limit])
