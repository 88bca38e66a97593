"""Seeded property tests: units and the order of the states do not change a law."""

import control as ct
import numpy as np
import pytest

from control_neoc import NonlinearNEOC, lqr_sensitivity

from ..cases import CASES
from ..helpers import case_design, grid, system


class Disguise:
    """A case in other units, x' = (a x)[order], u' = b u, p' = c p."""

    def __init__(self, case, seed, scaled):
        rng, n = np.random.default_rng(seed), len(case.Q)
        sizes = (n, len(case.R), len(case.params))
        self.a, self.b, c = (10 ** (scaled * rng.uniform(-6, 6, size)) for size in sizes)
        self.c, self.case = dict(zip(case.params, c, strict=True)), case
        self.order = np.arange(n) if scaled else np.roll(np.arange(n), 1 + seed % (n - 1))

    def states(self, x):
        return (np.transpose(x) * self.a).T[self.order]

    def params(self, params, power=1):
        return {name: value * self.c[name] ** power for name, value in params.items()}

    def update(self, t, x, u, p):
        x, u = (x[np.argsort(self.order)].T / self.a).T, (u.T / self.b).T
        return self.states(np.array(self.case.update(t, x, u, self.params(p, -1))))

    def trim(self, p):
        x, u = self.case.equilibrium(self.params(p, -1))
        return self.states(x), u * self.b

    def arguments(self):
        case = self.case
        plant = system(self.update, len(case.Q), len(case.R), **self.params(case.params))
        return plant, np.diag((case.Q / self.a**2)[self.order]), np.diag(case.R / self.b**2)

    def assert_same(self, design, original, tolerance):
        case, x = self.case, grid(*self.case.domain(), count=4)
        for order in (1, 2):
            ours = design.neoc(self.params(case.change), order)(self.states(x)).T / self.b
            theirs = original.neoc(case.change, order)(x).T
            assert np.abs(ours - theirs).max() < tolerance * np.ptp(theirs)


@pytest.mark.parametrize("scaled", [True, False])
@pytest.mark.parametrize(
    ("name", "seed"),
    [("pendulum", 0), ("reactor", 1), ("duffing", 2), ("generator", 3), ("arm", 4), ("f8", 5)],
)
def test_nonlinear_designs(name, seed, scaled):
    disguise = Disguise(CASES[name], seed, scaled)
    domain = disguise.states(np.array(CASES[name].domain()))
    design = NonlinearNEOC(*disguise.arguments(), domain=domain, equilibrium=disguise.trim)
    disguise.assert_same(design, case_design(name), 2e-4)


@pytest.mark.parametrize("scaled", [True, False])
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", ["reactor", "cart_pole", "pvtol", "generator"])
def test_lqr_designs(name, seed, scaled):
    case = CASES[name]
    disguise = Disguise(case, seed, scaled)
    original = lqr_sensitivity(
        case.plant(), np.diag(case.Q), np.diag(case.R), equilibrium=case.trim
    )
    disguise.assert_same(
        lqr_sensitivity(*disguise.arguments(), equilibrium=disguise.trim), original, 1e-6
    )


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("seed", range(10))
def test_lqr_matrices_in_wild_units(seed, dt):
    rng = np.random.default_rng(seed)
    A, dA, B = rng.normal(size=(5, 5)) / 2, rng.normal(size=(5, 5)), rng.normal(size=(5, 2))
    a, b = 10 ** rng.uniform(-6, 6, (5, 1)), 10 ** rng.uniform(-6, 6, (2, 1))
    plain = lqr_sensitivity(ct.ss(A, B, np.eye(5), 0, dt), 1, 1, dA={"p": dA})
    scaled = lqr_sensitivity(
        lambda p: ct.ss(a * (A + np.tanh(p["p"]) * dA) / a.T, a * B / b.T, np.eye(5), 0, dt),
        np.diagflat(a**-2),
        np.diagflat(b**-2),
        params={"p": 0},
    )
    np.testing.assert_allclose(scaled.dK["p"] / b * a.T, plain.dK["p"], rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(
        np.sort_complex(scaled.dE["p"]), np.sort_complex(plain.dE["p"]), rtol=1e-5
    )
