"""Plants, costs and arguments as people write them give the law of the clean spelling."""

import math
from functools import cache

import control as ct
import control.flatsys
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import NEOCWarning, NonlinearNEOC, lqr_sensitivity

from ...cases import CASES, design_for
from ...helpers import gap, grid, pendulum, pendulum_design, system

X = grid((-2, 2), (-2, 2), count=9)


def assert_same_laws(design, reference, change, x=X, tolerance=1e-6):
    for ours, theirs in (
        (design.nominal, reference.nominal),
        (design.neoc(change), reference.neoc(change)),
    ):
        assert gap(ours, theirs, x) < tolerance * np.abs(theirs(x)).max()
        assert_allclose(ours(x[:, 1]), ours(x)[:, 1], rtol=1e-8)


def clean(t, x, u, p):
    drag = 0.1 * (x[0] ** 2 + x[1] ** 2) * x[1] + 0.2 * np.abs(x[1]) * x[1]
    return np.array([x[1], np.sin(x[0]) - drag + (1 + 0.1 * np.cos(x[0])) * u[0] / p["m"]])


def acceleration(x, u, p, sin=np.sin, square=None, speed=None):
    square = x[0] ** 2 + x[1] ** 2 if square is None else square
    speed = np.abs(x[1]) if speed is None else speed
    return (
        sin(x[0]) - (0.1 * square + 0.2 * speed) * x[1] + (1 + 0.1 * np.cos(x[0])) * u[0] / p["m"]
    )


def unpacking(t, x, u, p):
    (theta, omega), (torque,) = x, u
    return omega, acceleration((theta, omega), (torque,), p)


def in_place(t, x, u, p):
    x[1], x[0] = acceleration(x, u, p), 1 * x[1]
    u *= 0
    p["m"] = None
    return x


def into_a_buffer(t, x, u, p, buffer=np.zeros(2)):  # noqa: B008
    buffer[:] = clean(t, x, u, p)
    return buffer


def masked_by_any(t, x, u, p):
    """Right for one state, and for a batch too until some member is far out."""
    far = np.any(np.abs(x[0]) > 2.2)
    return [x[1], acceleration(x, u, p) + far * (np.abs(x[0]) <= 2.2)]


SPELLINGS = {
    "math": lambda t, x, u, p: [x[1], acceleration(x, u, p, sin=math.sin)],
    "if": lambda t, x, u, p: [x[1], acceleration(x, u, p, speed=x[1] if x[1] > 0 else -x[1])],
    "abs": lambda t, x, u, p: (x[1], acceleration(x, u, p, speed=abs(x[1]))),
    "float": lambda t, x, u, p: [float(x[1]), float(acceleration(x, u, p))],
    "table": lambda t, x, u, p: [
        x[1],
        acceleration(x, u, p, speed=np.interp(x[1], [-99, 0, 99], [99, 0, 99])),
    ],
    "column": lambda t, x, u, p: clean(t, x, u, p).reshape(-1, 1),
    "matrix": lambda t, x, u, p: np.eye(2).view(np.matrix) @ clean(t, x, u, p),
    "ragged": lambda t, x, u, p: [x[1], acceleration(x, [u], p)],
    "dot": lambda t, x, u, p: [x[1], acceleration(x, u, p, square=x @ x)],
    "sum": lambda t, x, u, p: [x[1], acceleration(x, u, p, square=np.sum(x**2))],
    "norm": lambda t, x, u, p: [x[1], acceleration(x, u, p, square=np.linalg.norm(x) ** 2)],
    "unpacking": unpacking,
    "in place": in_place,
    "buffer": into_a_buffer,
    "any": masked_by_any,
}


@cache
def reference(update=clean):
    return pendulum_design(update, degree=4)


@pytest.mark.parametrize("name", SPELLINGS)
def test_update_functions(name):
    design = pendulum_design(SPELLINGS[name], degree=4)
    assert_same_laws(design, reference(), {"m": 1.2})
    ends = [
        ct.input_output_response(d.nominal.closed_loop(), [0, 1], 0, [1, 0])
        for d in (design, reference())
    ]
    assert_allclose(ends[0].outputs, ends[1].outputs, atol=1e-5)
    ours, theirs = (
        lqr_sensitivity(system(f, m=1.0), np.eye(2), 1) for f in (SPELLINGS[name], clean)
    )
    assert_allclose(ours.dK["m"], theirs.dK["m"], rtol=1e-6)


def test_default_degree_does_not_depend_on_the_spelling():
    designs = [pendulum_design(f, degree=None) for f in (SPELLINGS["math"], clean)]
    assert_same_laws(*designs, {"m": 1.2})


def test_scalar_result():
    updates = (
        lambda t, x, u, p: math.sin(x[0]) + u[0] / p["m"],
        lambda t, x, u, p: np.sin(x) + u / p["m"],
    )
    designs = [pendulum_design(system(f, 1, m=1.0), 1) for f in updates]
    assert_same_laws(*designs, {"m": 1.2}, grid((-2, 2)))


def squared_in_place(dx, p):
    dx **= 2
    return dx[0] + dx[1]


@pytest.mark.parametrize(
    "cost",
    [
        lambda dx, p: dx @ dx,
        lambda dx, p: np.sum(dx**2),
        lambda dx, p: np.linalg.norm(dx) ** 2,
        lambda dx, p: math.hypot(*dx) ** 2,
        lambda dx, p: [dx[0] ** 2 + dx[1] ** 2],
        lambda dx, p: dx.reshape(1, -1) @ np.eye(2) @ dx.reshape(-1, 1),
        squared_in_place,
    ],
)
def test_cost_functions(cost):
    assert_same_laws(pendulum_design(Q=cost, degree=4), reference(pendulum), {"m": 1.2})


@pytest.mark.parametrize(
    "law",
    [
        lambda x: -2 * np.sum(x),
        lambda x: [-2 * math.fsum(x)],
        lambda x: -np.array([[2, 2]]) @ x,
        lambda x: (-2 * float(x[0]) - 2 * float(x[1]),),
    ],
)
def test_initial_laws(law):
    designs = [
        pendulum_design(initial_law=f, degree=4) for f in (law, lambda x: -2 * (x[0] + x[1]))
    ]
    assert_same_laws(*designs, {"m": 1.2})


def test_hidden_defaults_and_other_kinds_of_parameter():
    def update(t, x, u, p):
        damping = sum(p["table"][: p["count"]]) * (p["mode"] == "damped") * p["on"]
        return [x[1], np.sin(x[0]) - damping * x[1] + u[0] / p.get("m", 4.0)]

    plant = system(
        update, table=np.array([0.5, 0.5, 9]), count=2, mode="damped", on=True, note=None
    )
    design = pendulum_design(plant, params={"m": 1}, degree=4)
    assert design.vary == ["m"]
    assert_same_laws(design, reference(pendulum), {"m": 2})
    assert gap(design.neoc(plant.params), design.nominal, X) == 0
    assert gap(design.recalculate({"mode": "free"}), design.nominal, X) > 0.1


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1, 1e6, 1e12])
@pytest.mark.parametrize("nominal", [0, 1, 1e-9])
def test_sizes_of_parameter(nominal, unit):
    def update(t, x, u, p):
        return pendulum(t, x, u, {"m": np.exp(p["p"] / unit - nominal)})

    plant, change = system(update, p=nominal * unit), {"p": (nominal + 0.2) * unit}
    design, usual = pendulum_design(plant, degree=4), reference(pendulum)
    assert gap(design.neoc(change), usual.neoc({"m": 1.2}), X) < 1e-5
    exact = lqr_sensitivity(system(pendulum, m=1.0), np.eye(2), 1).dK["m"]
    assert_allclose(lqr_sensitivity(plant, np.eye(2), 1).dK["p"] * unit, exact, rtol=1e-7)


def car(t, x, u, p, clip=True):
    throttle, gear, slope = u
    ratio = [40, 25, 16, 12, 10][int(gear) - 1]
    torque = 190 * (1 - 0.4 * (ratio * x[0] / 420 - 1) ** 2)
    drive = ratio * torque * (np.clip(throttle, 0, 1) if clip else throttle)
    return (drive - 0.5 * x[0] ** 2) / p["m"] - 9.8 * (
        math.sin(slope) + 0.01 * math.copysign(1, x[0])
    )


def cruise(update, width=1, **options):
    inputs = ["throttle", "gear", "slope"]
    plant = ct.nlsys(update, None, states="v", inputs=inputs, params={"m": 1600})
    trim = ct.find_operating_point(
        plant, [20], [0.2, 4, 0.01], [20], input_indices=[1, 2], output_indices=[0]
    )
    settings = {"domain": (20 - width, 20 + width), "control_indices": ["throttle"]} | options
    return NonlinearNEOC(plant, 1, 25, equilibrium=trim, **settings)


def test_clipped_throttle_with_uncontrolled_gear_and_slope():
    design, v = cruise(car), grid((19, 21))
    assert_same_laws(design, cruise(lambda *a: car(*a, clip=False)), {"m": 2000}, v)
    u = design.neoc({"m": 2000})([20])
    assert_allclose(u[1:], [4, 0.01])
    assert abs(car(0, [20], u, {"m": 2000})) < 1e-12


@pytest.mark.slow
def test_asking_for_what_the_plant_clips_warns():
    with pytest.warns(NEOCWarning, match="throttle=.*clips.*input_limits"):
        cruise(car, 5, method="hjb")
    law = cruise(car, 5, input_limits=(0, 1)).nominal
    assert (law([25])[0], law([14])[0]) == (0, 1)


def test_side_thrust_limited_by_main_thrust():
    case = CASES["pvtol"]

    def update(t, x, u, p):
        main = np.clip(u[1], 0, 60)
        return case.update(t, x, [np.clip(u[0], -0.3 * main, 0.3 * main), main], p)

    domain = [(-0.3, 0.3)] * 6
    plants = (system(update, 6, 2, **case.params), None)
    designs = [design_for(case, plant, degree=4, domain=domain) for plant in plants]
    assert_same_laws(*designs, case.change, grid(*domain, count=3))


def test_outputs_that_are_not_the_states():
    plant = ct.nlsys(
        pendulum, lambda t, x, u, p: math.cos(x[0]) + u[0], states=2, inputs=1, params={"m": 1.0}
    )
    design = pendulum_design(plant, degree=4)
    assert_same_laws(design, reference(pendulum), {"m": 1.2})
    run = ct.input_output_response(design.nominal.closed_loop(), [0, 1], 0, [1, 0])
    assert_allclose(run.outputs[0], np.cos(run.states[0]) + run.outputs[1])


def interconnected():
    angle = ct.ss(0, 1, 1, 0, inputs="omega", outputs="theta")
    gravity = ct.nlsys(None, lambda t, x, u, p: np.sin(u), inputs="theta", outputs="pull")
    rate = ct.nlsys(
        lambda t, x, u, p: u[0] - x[0] + u[1] / p["m"],
        None,
        states="omega",
        inputs=["pull", "u"],
        params={"m": 1.0},
    )
    inner = ct.interconnect([gravity, rate], inputs=["theta", "u"], outputs="omega")
    return ct.interconnect([angle, inner], inputs="u", outputs="theta")


def flat_system():
    return ct.flatsys.flatsys(
        lambda x, u, p: [[x[0], x[1], pendulum(0, x, u, p)[1]]],
        lambda z, p: (z[0][:2], [p["m"] * (z[0][2] + z[0][1] - np.sin(z[0][0]))]),
        updfcn=pendulum,
        states=2,
        inputs=1,
        outputs=1,
        params={"m": 1.0},
    )


@pytest.mark.parametrize(
    "make", [interconnected, flat_system, lambda: ct.nlsys(pendulum, None, params={"m": 1.0})]
)
def test_kinds_of_system(make):
    design = pendulum_design(make(), degree=4)
    assert_same_laws(design, reference(pendulum), {"m": 1.2})
    run = ct.input_output_response(design.closed_loop(), [0, 1], 0, [1, 0], params={"m": 1.2})
    assert_allclose(run.outputs[0], run.states[0])
    exact = lqr_sensitivity(system(pendulum, m=1.0), np.eye(2), 1).dK["m"]
    assert_allclose(lqr_sensitivity(make(), np.eye(2), 1).dK["m"], exact, rtol=1e-8)


def test_trim_with_a_small_residual():
    case = CASES["reactor"]
    x_eq, u_eq = case.equilibrium(case.params)
    rough = ct.OperatingPoint(x_eq * (1 + 1e-8), u_eq * (1 - 1e-8))
    designs = [design_for(case, equilibrium=trim, degree=4) for trim in (rough, case.trim)]
    assert_same_laws(*designs, case.change, grid(*case.domain(), count=5))


@pytest.mark.parametrize("sqrt", [np.sqrt, math.sqrt, lambda h: float(h) ** 0.5])
def test_plant_that_is_undefined_below_empty(sqrt):
    def update(t, x, u, p):
        return [u[0] - p["valve"] * sqrt(x[0]), p["valve"] * sqrt(x[0]) - 0.4 * sqrt(x[1])]

    case = CASES["tanks"]
    plant = ct.nlsys(update, None, states=["h1", "h2"], inputs="q", params=case.params)
    law = design_for(case, plant, domain=(0, 2), degree=4).neoc({"valve": 0.38})
    assert law.verify().stable
    assert np.isfinite(law(grid((-1, 2), (-1, 2), count=5))).all()
    loop = ct.interconnect([plant, law.controller()], inputs=[], outputs="h2")
    run = ct.input_output_response(
        loop, [0, 60], 0, [0.5, 0.5], params=law.params, solve_ivp_kwargs={"max_step": 0.5}
    )
    assert run.y[0, -1] == pytest.approx(1, abs=1e-2)


def test_trim_on_the_edge_of_where_the_plant_is_defined():
    plant, x = system(lambda t, x, u, p: u - x**1.5, 1), grid((0, 2))
    law = NonlinearNEOC(plant, 1, 1, domain=(0, 2)).nominal
    assert_allclose(law(x), x**1.5 - np.sqrt(x**3 + x**2), atol=0.02)


def test_runs_that_leave_the_region_where_the_plant_is_defined():
    def update(t, x, u, p):
        return [x[1], u[0] + math.sqrt(1 + x[0]) - 1]

    with pytest.warns(NEOCWarning, match="part of the domain"):
        design = NonlinearNEOC(system(update), np.eye(2), 1, domain=(-0.99, 0.99), degree=4)
    assert design.nominal.verify().unsettled.max() < 0


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_forms_of_matrix():
    A, B, Q = [[0, 1], [2, -1]], [[0], [1]], [[1, 1], [1, 1]]
    K = ct.lqr(A, B, Q, 2)[0]
    skewed = np.array(Q) + np.array([[0, 1e-13], [0, 0]])
    for form in (list, np.array, np.matrix):
        for weights in ((form(Q), 2), (skewed, [2]), (Q, form([[2]])), (Q, np.array(2))):
            assert_allclose(lqr_sensitivity(form(A), form(B), *weights).K, K)
            law = NonlinearNEOC(
                ct.ss(A, B, Q, 0), *weights, domain=form([[-1, 1], [-1, 1]])
            ).nominal
            assert_allclose(law(np.eye(2)), -K)
    assert_allclose(lqr_sensitivity(A, [0, 1], Q, 2).K, K)
    assert_allclose(
        lqr_sensitivity(A, np.eye(2), 1, 2).K, ct.lqr(A, *[np.eye(2)] * 2, 2 * np.eye(2))[0]
    )
