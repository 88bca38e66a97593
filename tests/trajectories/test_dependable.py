"""A manoeuvre's answer does not hang on units, rounding or luck, and its work ends."""

import signal
from dataclasses import replace

import control as ct
import control.optimal as obc
import numpy as np
import pytest
from scipy.optimize import linprog

from control_neoc import NEOCWarning, SynthesisError, TrajectoryNEOC
from control_neoc._trajectories.accurate import refining, task

from ..cases.manoeuvres import MANOEUVRES, Manoeuvre, Units, mass, neighbour, quadratic


def cost_of(case, units=None):
    units = units or Units()
    return TrajectoryNEOC(**case.arguments(units)).nominal.cost / units.cost


@pytest.mark.parametrize("seed", [k for k, name in enumerate(MANOEUVRES) if name != "least fuel"])
def test_a_neighbour_costs_the_same_in_other_units(seed):
    _, case, units = neighbour(seed)
    assert cost_of(case, units) == pytest.approx(cost_of(case), rel=1e-4)


@pytest.mark.parametrize("wheelbase", [3.0, 3.07, 3.21])
def test_a_heavy_terminal_weight_far_from_zero_does_not_stall(wheelbase):
    case = replace(MANOEUVRES["steering"], params={"wheelbase": wheelbase}, points=101)
    assert cost_of(case) == pytest.approx(0.0028, rel=0.06)


@pytest.mark.parametrize("tick", [1e-7, 1e-4, 1e5])
def test_least_time_in_any_unit(tick):
    units = Units(time=tick, cost=tick)
    assert cost_of(MANOEUVRES["least time"], units) == pytest.approx(2, rel=2e-4)


@pytest.mark.parametrize("size", [1e-9, 1e9])
@pytest.mark.parametrize("terminal", [None, [1e8, 1e8]])
def test_a_move_from_rest_at_zero_is_sized_by_its_goal(size, terminal):
    case = Manoeuvre(mass, {"mass": 1.0}, [0, 0], 1, quadratic([0, 0], [1]), [0], [1, 0], terminal)
    arguments = case.arguments(Units(states=size, inputs=size)) | {"initial_guess": None}
    assert TrajectoryNEOC(**arguments).nominal.cost == pytest.approx(12, rel=1e-4)


def test_least_fuel_on_an_oscillator():
    """A linear program on 4000 held inputs gives 2.0390."""
    assert cost_of(MANOEUVRES["least fuel"]) == pytest.approx(2.039, rel=1e-3)


def test_heating_at_a_price_is_a_linear_program():
    steps, h = np.arange(360), 12 / 360
    decay = np.exp(-0.1 * h)
    effect = np.tril(decay ** np.abs(steps[:, None] - steps)) * (1 - decay) / 0.1
    unheated = 5 + 15.5 * decay ** (steps + 1)
    prices = h * (1 + 0.6 * np.sin(h * (steps + 0.5) / 2))
    room = np.r_[23 - unheated, unheated - 19]
    least = linprog(prices, np.r_[effect, -effect], room, bounds=(0, 3)).fun
    assert cost_of(MANOEUVRES["heating"]) == pytest.approx(least, rel=5e-4)


def test_outputs_are_followed_round_a_circle_from_rest():
    """A speed of 2 and a turn rate of 2 follow it exactly, for 0.024."""
    robot = ct.nlsys(
        lambda t, x, u, p: [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]],
        lambda t, x, u, p: x[:2],
        states=3,
        inputs=2,
        outputs=2,
    )
    times = np.linspace(0, 3, 31)
    path = [np.sin(2 * times), 1 - np.cos(2 * times)]
    law = TrajectoryNEOC.tracking(robot, times, None, None, 1e3, 1e-3, outputs=path).nominal
    assert law.cost <= 0.024 and abs(law.states[:2] - path).max() < 0.02


def test_a_failed_refinement_keeps_the_answer_and_says_how_good_it_is(monkeypatch):
    solve, calls = refining.solve_by_stages, iter(range(1))

    def failing_later(*arguments):
        if next(calls, None) is None:
            raise SynthesisError("the solver stalled; for a test")
        return solve(*arguments)

    monkeypatch.setattr(refining, "solve_by_stages", failing_later)
    case = MANOEUVRES["Rayleigh"]
    with pytest.warns(NEOCWarning, match="refining stopped, since the solver stalled") as caught:
        cost = cost_of(case)
    stated = float(str(caught[0].message).split()[-1].rstrip("%"))
    assert 100 * abs(cost / case.optimum - 1) <= stated < 1


def test_the_search_ends_when_its_work_is_spent(monkeypatch):
    monkeypatch.setattr(task, "_MOST_ITERATIONS", 5)
    with pytest.raises(SynthesisError, match="maximum iterations"):
        cost_of(MANOEUVRES["Rayleigh"])


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="no timers")
@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.parametrize("delay", [0.003, 0.05, 0.3])
def test_a_signal_handlers_exception_arrives_as_itself(traced, delay):
    def expire(*_):
        raise TimeoutError("too long")

    case = MANOEUVRES["least fuel"]
    if not traced:
        case = replace(case, update=lambda t, x, u, p: np.array([x[1], u[0] - x[0]]).astype("d"))
    arguments, before = case.arguments(), signal.signal(signal.SIGPROF, expire)
    try:
        with pytest.raises(TimeoutError, match="too long"):
            signal.setitimer(signal.ITIMER_PROF, delay)
            while True:
                TrajectoryNEOC(**arguments)
        assert signal.getsignal(signal.SIGPROF) is expire
    finally:
        signal.signal(signal.SIGPROF, before)


def test_a_changed_table_is_sent_to_recalculate():
    hours = np.arange(5.0)
    plant = ct.nlsys(
        lambda t, x, u, p: u - x + np.interp(t, hours, p["outdoor"]),
        None,
        states=1,
        inputs=1,
        params={"outdoor": np.ones(5)},
    )
    design = TrajectoryNEOC(plant, hours, [0], obc.quadratic_cost(plant, 1, 1))
    with pytest.raises(ValueError, match="only real scalars can be, so use recalculate"):
        design.neoc({"outdoor": np.full(5, 0.5)})
    halved = design.recalculate({"outdoor": np.full(5, 0.5)})
    assert halved.cost == pytest.approx(design.nominal.cost / 4, rel=1e-4)
