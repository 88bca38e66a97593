"""The default nonlinear design, against direct optimal control and exact solutions."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import NEOCWarning, NonlinearNEOC, SynthesisError, lqr_sensitivity

from ...cases import CASES, OPTIMA, design_for, percent_above_optimum
from ...helpers import case_design, gap, grid, pendulum, pendulum_design, system

QUICK = [name for name in CASES if "target" in OPTIMA[name] and len(CASES[name].Q) <= 4]


@pytest.mark.parametrize("name", QUICK)
def test_standard_cases_meet_their_targets(name):
    case, optima, design = CASES[name], OPTIMA[name], case_design(name)
    nominal = percent_above_optimum(case, case.params, design.nominal, optima["nominal"])
    law = design.neoc(case.change)
    neoc = percent_above_optimum(case, law.params, law, optima["changed"])
    assert -0.002 < nominal <= optima["target"]["nominal"]
    assert -0.002 < neoc <= optima["target"]["neoc"]


@pytest.mark.parametrize("name", ["harvest", "tanks", "integrator_limited", "lorenz", "arm"])
def test_further_cases_are_near_optimal(name):
    case, law = CASES[name], case_design(name).nominal
    assert -0.002 < percent_above_optimum(case, case.params, law, OPTIMA[name]["nominal"]) < 0.1


def known_optimum(t, x, u, p):
    """With m = x'x and R = 1, V = x0**2 / 2 + x1**2 (Nevistic and Primbs)."""
    g = np.cos(2 * x[0]) + 2
    return [x[1] - x[0], -x[0] / 2 - x[1] / 2 * (1 - g**2) + g * u[0]]


def test_exact_solution_with_state_dependent_gain():
    law = NonlinearNEOC(system(known_optimum), np.eye(2), 1, domain=(-1, 1)).nominal
    x = grid((-1, 1), (-1, 1))
    assert_allclose(law(x)[0], -(np.cos(2 * x[0]) + 2) * x[1], atol=1e-7)
    assert_allclose(law.value(x), x[0] ** 2 / 2 + x[1] ** 2, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"degree": 4}, {"projection": "galerkin", "degree": 4}])
def test_linear_plant_gives_the_lqr_laws(options):
    def update(t, x, u, p):
        return [x[1] + 0.2 * u[1], p["k"] * x[0] - x[1] + u[0] / p["m"]]

    def R(p):
        return [[p["r"], 0.2], [0.2, 2]]

    plant, change = system(update, 2, 2, k=1.0, m=2.0, r=1.0), {"k": 1.5, "m": 1.6, "r": 1.3}
    ours = NonlinearNEOC(plant, np.diag([2, 1]), R, domain=[(-1, 1), (-3, 2)], **options)
    lqr, x = lqr_sensitivity(plant, np.diag([2, 1]), R), grid((-1, 1), (-3, 2), count=5)
    for make in (
        lambda d: d.nominal,
        lambda d: d.neoc(change),
        lambda d: d.neoc(change, order=2),
        lambda d: d.recalculate(change),
        lambda d: d.homotopy(change, steps=4),
        lambda d: d.homotopy(change, tol=1e-8),
    ):
        assert_allclose(make(ours)(x), make(lqr)(x), atol=3e-6)
        assert_allclose(make(ours).value(x), make(lqr).value(x), atol=3e-5)


@pytest.mark.parametrize(
    "name",
    ["pendulum", "van_der_pol", "reactor", "harvest", "integrator_limited", "f8", "generator"],
)
def test_sensitivities_are_true_derivatives(name):
    case = CASES[name]
    # At a limit's corner the search goes on to degree 20, where rounding shows in these ratios.
    design = design_for(case, degree=12) if case.input_limits else case_design(name)

    def errors(share):
        params = {k: case.params[k] + share * (v - case.params[k]) for k, v in case.change.items()}
        trim, exact = case.equilibrium(case.params | params)[0], design.recalculate(params)
        x = trim[:, None] + grid(*[(-h, h) for h in case.half_widths], count=15)
        return np.array([gap(design.neoc(params, order), exact, x) for order in (1, 2)])

    share = 0.012 if case.input_limits else 0.06  # limits leave less room for a Taylor series
    assert_allclose(errors(share) / errors(share / 2), [4, 8], rtol=0.15)


def test_works_where_lqr_diverges():
    case = CASES["ship_roll"]
    lqr = lqr_sensitivity(case.plant(), np.eye(2), 1).nominal
    assert percent_above_optimum(case, case.params, lqr, OPTIMA["ship_roll"]["nominal"]) == np.inf
    assert case_design("ship_roll").nominal.verify().stable


@pytest.mark.slow
@pytest.mark.lengthy
@pytest.mark.filterwarnings("ignore:the law costs")  # the optimal law jumps, and any fit may err
def test_never_worse_than_lqr_on_a_plant_that_polynomials_suit_badly():
    def update(t, x, u, p):
        return [x[1], 0.5 * np.sin(9 * x[0]) * np.abs(x[1]) - np.tanh(20 * x[1]) + u[0]]

    design = NonlinearNEOC(system(update), np.eye(2), 1, domain=(-1, 1), tol=0.01)
    with pytest.warns(NEOCWarning, match="where its value predicts"):
        lqr = pendulum_design(system(update), domain=(-1, 1), degree=2)
    assert np.mean(design.nominal.verify().cost / lqr.nominal.verify().cost) < 1 + 1e-4


def test_warns_which_part_of_the_box_is_lost():
    plant = system(lambda t, x, u, p: x + u, states=["level"])
    with pytest.warns(NEOCWarning, match=r"part of the domain.*level in \[1\.\d+, 2\]"):
        design = NonlinearNEOC(plant, 1, 1, domain=(-2, 2), input_limits=(-1, 5))
    assert design.nominal.verify().unsettled.min() > 1


def test_raises_where_nothing_works():
    with pytest.raises(SynthesisError, match="shrink the domain"):
        NonlinearNEOC(
            system(lambda t, x, u, p: x + u, 1), 1, 1, domain=(-1, 1), input_limits=(-1e-4, 1e-4)
        )


@pytest.mark.parametrize(
    ("name", "cause"), [("van_der_pol", "negative in the domain"), ("pendulum", "did not converge")]
)
def test_the_papers_scheme_does_not_fail_silently(name, cause):
    with pytest.raises(SynthesisError, match=f"{cause}.*least-squares"):
        design_for(CASES[name], projection="galerkin", degree=4)


def test_laws_respect_input_limits():
    design, x = case_design("pendulum_limited"), grid((-4, 4), (-4, 4))
    change = CASES["pendulum_limited"].change
    for law in (design.nominal, design.neoc(change, 2), design.recalculate(change)):
        assert (law(x).min(), law(x).max()) == (-2, 1.5)
    assert design.nominal([4, 4]) == [-2]


def test_law_stays_tame_far_outside_the_domain():
    loop = case_design("duffing").nominal.closed_loop()
    assert np.abs(ct.input_output_response(loop, [0, 40], 0, [7, -6]).states[:, -1]).max() < 1e-3


def test_fixed_trim_state_is_held_by_a_new_input():
    def update(t, x, u, p):
        return [x[1], -p["m"] * np.sin(x[0]) - x[1] + u[0]]

    design = pendulum_design(update, equilibrium=([1, 0], [np.sin(1)]), domain=[(0, 2), (-1, 1)])
    for law in (
        design.neoc({"m": 1.3}),
        design.homotopy({"m": 1.3}, 3),
        design.recalculate({"m": 1.3}),
    ):
        assert_allclose(law([1, 0]), 1.3 * np.sin(1), rtol=1e-12)


def test_set_point_as_a_parameter():
    design = pendulum_design(
        params={"target": 0.0},
        vary=["target"],
        equilibrium=lambda p: ([p["target"], 0], [-p["m"] * np.sin(p["target"])]),
    )
    law = design.neoc({"target": 0.3})
    final = ct.input_output_response(
        law.closed_loop(), [0, 30], 0, [-1, 0], solve_ivp_kwargs={"rtol": 1e-9}
    )
    assert_allclose(final.states[:, -1], [0.3, 0], atol=1e-5)
    assert gap(law, design.recalculate({"target": 0.3}), grid((-1, 1), (-1, 1))) < 0.1


def test_symmetry_and_linearity_must_hold_for_all_parameters():
    def update(t, x, u, p):
        return [x[1], -x[0] + p["k2"] * x[0] ** 2 - p["k3"] * x[0] ** 3 + u[0]]

    plant, x = system(update, k2=0, k3=0), grid((-1, 1), (-1, 1))
    design = NonlinearNEOC(plant, np.eye(2), 1, domain=(-1, 1))
    change = {"k2": 0.05, "k3": 0.02}
    fresh = NonlinearNEOC(plant, np.eye(2), 1, domain=(-1, 1), params=change).nominal
    assert gap(design.neoc(change), fresh, x) < 0.1 * gap(design.nominal, fresh, x)
    narrow = NonlinearNEOC(plant, np.eye(2), 1, domain=(-1, 1), vary=["k3"])
    with pytest.warns(NEOCWarning, match="less symmetric|fits poorly") as caught:
        narrow.recalculate({"k2": 0.3})
    assert len(caught) == 2


class Trigonometric:
    def values(self, dx):
        return np.array([1 - np.cos(dx[0]), dx[0] ** 2])

    def gradients(self, dx):
        return np.array([np.sin(dx), 2 * dx])


@pytest.mark.parametrize("projection", ["galerkin", "least-squares"])
def test_user_defined_basis(projection):
    """For x' = u and m = (q sin x)**2, V = 2 q (1 - cos x)."""
    basis, x = Trigonometric(), grid((-2, 2))
    design = NonlinearNEOC(
        system(lambda t, x, u, p: u, 1, q=1.5),
        lambda dx, p: (p["q"] * np.sin(dx[0])) ** 2,
        1,
        domain=(-2, 2),
        basis=basis,
        projection=projection,
    )
    assert design.basis is basis
    assert_allclose(design.weights, [3, 0], atol=1e-8)
    assert_allclose(design.neoc({"q": 2})(x), -2 * np.sin(x), atol=1e-7)
    assert design.nominal.value([1]) == pytest.approx(3 * (1 - np.cos(1)))


@pytest.mark.parametrize(
    "options",
    [
        {"initial_law": lambda x: -3 * x[0] - x[1]},
        {"initial_law": lambda x: -3 * x[0] - x[1], "degree": None},
        {"projection": "galerkin", "degree": None},
        {"basis": [(2, 0), (1, 1), (0, 2), (4, 0), (3, 1), (2, 2), (1, 3), (0, 4)], "degree": None},
    ],
)
def test_other_routes_reach_the_same_law(options):
    law, reference = (pendulum_design(domain=(-1, 1), **o).nominal for o in (options, {}))
    assert gap(law, reference, grid((-1, 1), (-1, 1))) < 0.05


def test_cost_without_a_quadratic_part():
    plant, x = system(lambda t, x, u, p: u - x, 1), grid((-1, 1))
    law = NonlinearNEOC(plant, lambda dx, p: dx[0] ** 4, 1, domain=(-1, 1)).nominal
    assert_allclose(law(x), x - x * np.sqrt(1 + x**2), atol=2e-3)


def test_summary_shows_every_choice():
    design = case_design("van_der_pol_limited")
    for text in (
        "least-squares",
        f"degree {design.degree} (chosen)",
        "LQR",
        "all states",
        "points",
    ):
        assert text in str(design)
    assert "u[0] in [-1.5, 1.5]" in str(design)


def test_weights_are_in_the_plants_units():
    design, x = pendulum_design(domain=[(-2, 2), (-0.5, 0.5)]), np.array([0.7, -0.3])
    terms = np.prod(x ** np.array(design.basis), axis=1)
    assert_allclose(design.nominal.value(x), design.weights @ terms)


def test_designs_are_deterministic():
    assert np.array_equal(pendulum_design(pendulum).weights, pendulum_design(pendulum).weights)
