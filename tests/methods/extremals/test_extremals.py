"""The extremals method, against direct optimal control and closed forms."""

import copy
import pickle
import re

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from control_neoc import NEOCWarning, NonlinearNEOC, SynthesisError, lqr_sensitivity

from ...cases import GALLERY, OPTIMA, design_for, percent_above_optimum, riding
from ...cases.scoring import Loop
from ...helpers import (
    DOUBLE_INTEGRATOR,
    case_design,
    gap,
    grid,
    response,
    system,
    trolley,
    trolley_design,
)

X = grid((-2, 2), (-0.5, 0.5), count=15)
on_trolley = pytest.mark.xdist_group("trolley")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("masses", marks=pytest.mark.xdist_group("masses")),
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("f8_cubic", "lane_change", "van_de_vusse")
        ),
    ],
)
def test_gallery_cases_are_near_optimal(name):
    """Rounding moves a learned law's figure by a third; the benchmarks hold the targets."""
    case, optima, design = GALLERY[name], OPTIMA[name], case_design(name, "extremals")
    for law, at, target in (
        (design.nominal, "nominal", "nominal"),
        (design.neoc(case.change), "changed", "neoc"),
    ):
        assert (
            -0.05
            < percent_above_optimum(case, law.params, law, optima[at])
            < 2 * optima["target"][target]
        )


def trolley_optimum(x0, p):
    def states(u):
        speeds = x0[1] + np.append(0, np.cumsum(0.25 * np.sin(u) / p["m"]))
        return x0[0] + np.append(0, np.cumsum(0.25 * speeds[:-1])), speeds

    limit = {"type": "ineq", "fun": lambda u: states(u)[1] + p["top"]}
    return minimize(
        lambda u: np.sum(np.square(states(u))) + 0.5 * u @ u,
        np.zeros(50),
        bounds=[(-0.8, 0.8)] * 50,
        constraints=limit,
        tol=1e-9,
    ).fun


@on_trolley
@pytest.mark.filterwarnings("ignore:Values in x were outside")  # SLSQP, in SciPy 1.13
@pytest.mark.parametrize("change", [{}, {"m": 1.15}, {"top": 0.68}, {"top": 0.55}])
def test_limits_are_kept_at_nearly_the_optimal_cost(change):
    law = trolley_design().neoc(change)
    for x0 in ([2, 0.3], [1.7, -0.5], [-1.5, 0.1]):
        run = ct.input_output_response(law.closed_loop(), np.arange(80) * 0.25, 0, x0)
        cost = np.sum(run.states**2) + 0.5 * np.sum(run.outputs[2] ** 2)
        assert cost == pytest.approx(trolley_optimum(x0, law.params), rel=4e-3)
        assert law.value(x0) == pytest.approx(cost, rel=0.1)
        assert run.states[1].min() > -1.001 * law.params["top"]
        assert np.abs(run.outputs[2]).max() <= 0.8


@on_trolley
@pytest.mark.parametrize("change", [{}, {"m": 1.15}, {"top": 0.55}, {"top": 0.68}])
def test_a_run_that_is_past_a_limit_is_turned_back(change):
    law = trolley_design().neoc(change)
    x = grid((1.4, 2), (-1.3, -1.1), count=3) * [[1], [law.params["top"]]]
    assert (trolley(0, x, law(x), law.params)[1] > x[1] + 0.03).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["trailer", "steering"])
def test_a_retuned_law_rides_an_unmoved_limit(name):
    case = riding.CASES[name]
    law = design_for(case).neoc(case.change)
    loop, top = Loop(case, law.params, law), case.state_limits[2][1]
    starts = [[offset, heading, 0] for offset in (-2.9, 2.9) for heading in (-0.2, 0.2)]
    paths = [loop.path(x0, 100)[:, :-1] * case.half_widths for x0 in starts]
    assert max(np.abs(path[-1]).max() for path in paths) < 1e-3
    assert max(np.abs(path[:, 2]).max() for path in paths) == pytest.approx(top, rel=2e-3)


@on_trolley
def test_the_law_is_lqr_at_the_trim():
    design, lqr = (
        trolley_design(),
        lqr_sensitivity(
            ct.nlsys(trolley, None, states=2, inputs=1, params={"m": 1.0}, dt=0.25), np.eye(2), 0.5
        ),
    )
    for change in ({}, {"m": 1.2}):
        assert_allclose(
            design.neoc(change)(1e-6 * np.eye(2)) / 1e-6, -lqr.neoc(change).K, rtol=1e-4
        )
    assert design.nominal.controller().dt == 0.25


@on_trolley
@pytest.mark.slow
def test_every_member_of_a_design():
    design, change = trolley_design(), {"m": 1.25}
    exact = design.recalculate(change)
    best = exact.verify().cost
    stale, first, second = (
        np.mean(law.verify(change).cost / best) - 1
        for law in (design.nominal, design.neoc(change), design.neoc(change, 2))
    )
    assert max(abs(first), abs(second)) < stale / 2
    assert gap(design.homotopy(change, steps=1), design.neoc(change), X) < 1e-12
    assert gap(design.homotopy(change), exact, X) < 1e-9
    assert abs(np.mean(design.homotopy(change, steps=8).verify().cost / best) - 1) < stale / 4
    size = design.max_perturbation(0.02, "m")
    assert 0 < gap(design.neoc({"m": 1 + size}), design.recalculate({"m": 1 + size}), X) <= 0.02
    assert gap(design.homotopy(change, design.steps_needed(change, 0.1)), exact, X) <= 0.1
    comparison = design.compare(change)
    assert comparison.stable["neoc"]
    assert comparison.input_error["neoc"] < comparison.input_error["nominal"]
    assert isinstance(comparison.response().plot(), ct.ControlPlot)
    run = ct.input_output_response(design.closed_loop("m"), np.arange(80) * 0.25, [0, 1.2], [2, 0])
    assert np.abs(run.states[:, -1]).max() < 1e-4
    assert (design.degree, design.basis, design.weights.shape[0]) == (None, [], 1)


@on_trolley
def test_a_homotopys_error_falls_with_its_steps():
    design, change = trolley_design(), {"m": 2}
    exact = design.recalculate(change)
    laws = {steps: design.homotopy(change, steps=steps) for steps in (1, 4, 16)}
    errors = {steps: np.linalg.norm(law(X) - exact(X)) for steps, law in laws.items()}
    optimal = exact.verify().cost
    extra = {steps: np.mean(law.verify().cost / optimal) - 1 for steps, law in laws.items()}
    for steps in (4, 16):
        assert errors[steps] < 2 * errors[1] / steps
        assert abs(extra[steps]) < extra[1] / steps
    assert abs(extra[16]) < 1e-4


@on_trolley
def test_neoc_warns_beyond_the_range_in_which_it_held():
    low, high = map(
        float, re.search(r"NEOC held +m in \[(.*?), (.*?)\]", str(trolley_design())).groups()
    )
    assert low < 0.8 < 1.2 < high
    with pytest.warns(NEOCWarning, match="m=.* is beyond .*schedule"):
        trolley_design().neoc({"m": 1.01 * high})


def test_one_typical_start_gives_a_law_for_its_surroundings():
    plant = system(lambda t, x, u, p: [x[1], np.sin(x[0]) + np.tanh(u[0]) * 2])
    law = NonlinearNEOC(plant, 1, 0.2, initial_states=[1.2, 0]).nominal
    assert (
        law.optimality_gap(initial_states=[[1.2, 1, 1.3, 1.1], [0, 0.3, -0.3, -0.2]]).percent.max()
        < 1
    )


def test_a_delay_written_as_a_shift_register():
    def update(t, x, u, p):
        return [x[0] + 0.2 * x[1], x[1] + 0.2 * (np.sin(x[0]) + x[2]), x[3], u[0]]

    plant = ct.nlsys(update, None, states=4, inputs=1, dt=0.2)
    design = NonlinearNEOC(plant, np.diag([1, 1, 0, 0]), 1, initial_states=[0.8, 0, 0, 0])
    assert design.nominal.optimality_gap(initial_states=[0.8, 0, 0, 0]).percent < 0.1


@on_trolley
def test_reports_of_limits():
    design = trolley_design()
    low, high = design.nominal.verify().limit_margins["speed"]
    assert abs(low) < 0.006
    assert high == np.inf
    tighter = design.nominal.verify({"top": 0.45})
    assert np.array_equal(tighter.infeasible, tighter.initial_states[1] < -0.4545)
    assert not tighter.stable
    assert "limits broken" in str(tighter)
    for text in ("extremals (given", "speed in [-0.6, inf]", "stopped", "within the limits"):
        assert text in str(design)


@on_trolley
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_copies(clone):
    design, change = trolley_design(), {"top": 0.65}
    assert gap(clone(design).recalculate(change), design.recalculate(change), X) < 1e-9


@on_trolley
def test_designs_are_deterministic(capsys):
    assert np.array_equal(trolley_design.__wrapped__().weights, trolley_design().weights)


def test_any_units_and_a_plant_that_clips():
    """For x' = clip(u) and the cost x^2 + u^2, the optimal law is -clip(x)."""
    plant = system(lambda t, x, u, p: 1e-5 * np.clip(u / 1e4, -1, 0.5), 1)
    design = NonlinearNEOC(plant, 1e10, 1e-8, domain=(-3e-5, 3e-5))
    x = grid((-3, 3))
    assert design.method == "extremals"
    assert_allclose(design.nominal(1e-5 * x) / 1e4, np.clip(-x, -1, 0.5), atol=0.03)


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_dead_zone():
    """Beyond the dead zone, the best input for x' = -x + u - 0.1 sign(u) has a closed form."""
    plant = system(lambda t, x, u, p: -x + u - np.clip(u, -0.1, 0.1), 1)
    law = NonlinearNEOC(plant, 4, 1, domain=(-2, 2)).nominal
    x = np.array([[1.0, 1.5, 2]])
    assert_allclose(law(x), x - 0.1 - np.sqrt((x - 0.1) ** 2 + 4 * x**2), rtol=0.04)


def test_a_linear_plant_in_discrete_time_gives_lqr():
    plant = DOUBLE_INTEGRATOR.sample(0.2)
    law = NonlinearNEOC(plant, 1, 1, domain=(-1, 1)).nominal
    assert_allclose(law(np.eye(2)), -ct.dlqr(plant, np.eye(2), 1)[0], rtol=1e-9)


@pytest.mark.slow
def test_many_states():
    n, rng = 40, np.random.default_rng(0)
    position = np.linspace(0, 1, n + 2)[1:-1]
    bending = (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) * (n + 1) ** 2
    heater, growth = 1.0 * (abs(position - 0.4) < 0.2), 1 + position
    plant = system(lambda t, x, u, p: 0.1 * bending @ x + growth * x - x**3 + heater * u[0], n)
    starts = np.sin(np.pi * np.outer(position, [1, 2, 3])) @ rng.uniform(-2, 2, (3, 60))
    design = NonlinearNEOC(plant, 1 / n, 0.1, initial_states=starts)
    assert np.allclose(design.nominal.verify().initial_states, starts)
    ours, lqr = (
        law.optimality_gap(initial_states=starts[:, :5]).percent
        for law in (design.nominal, lqr_sensitivity(plant, 1 / n, 0.1).nominal)
    )
    assert np.abs(ours).mean() < 0.1 < 2 < lqr.mean()


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_swing_up():
    case, design = GALLERY["weak_pendulum"], case_design("weak_pendulum")
    report = design.nominal.optimality_gap(
        initial_states=np.transpose(OPTIMA["weak_pendulum"]["nominal"]["x0"])
    )
    assert np.median(report.cost / OPTIMA["weak_pendulum"]["nominal"]["cost"]) < 1.01
    assert (
        np.median(np.abs(report.optimal_cost / OPTIMA["weak_pendulum"]["nominal"]["cost"] - 1))
        < 1e-3
    )
    for change in ({}, case.change):
        for hanging in ([np.pi, 0], [3.1, 0.02], [-3.1, 0]):
            run = response(design.neoc(change).closed_loop(), np.arange(400) * 0.05, hanging)
            assert np.cos(run.states[0, -1]) > 1 - 1e-8
    with pytest.warns(NEOCWarning, match="no derivative"):
        assert design.max_perturbation(0.1, "m") == 0
    with pytest.raises(SynthesisError, match="discontinuous"):
        design.steps_needed(case.change, 0.1)
