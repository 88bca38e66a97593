"""The online solver on random problems: against IPOPT, and the C against the NumPy."""

import casadi as ca
import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint

from control_neoc import NonlinearNEOC
from control_neoc._runtime.online import newton
from control_neoc._runtime.online.plan import EXACT
from control_neoc._runtime.online.planner import solve_in_c

from ...export.firmware import needs_compiler

SAMPLES = 12
pytestmark = pytest.mark.filterwarnings("ignore::control_neoc.NEOCWarning")


class RandomProblem:
    """A mildly nonlinear plant that steps, with a random choice among the kinds of limit."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.n, self.m = n, m = rng.integers(2, 5), rng.integers(1, 3)
        A = rng.normal(size=(n, n))
        self.A = A * rng.uniform(0.7, 1) / np.abs(np.linalg.eigvals(A)).max()
        self.B, self.bend = rng.normal(size=(n, m)), 0.05 * rng.normal(size=n)
        self.R, self.limit = rng.uniform(0.05, 1), rng.uniform(0.2, 0.6)
        self.rate = rng.uniform(0.2, 0.5) if seed % 2 else None
        self.wall, self.round = (1.5 if seed % 3 else None), m > 1 and seed % 4 < 2
        self.starts = rng.uniform(-1, 1, (4, n))

    def update(self, x, u):
        return self.A @ x + self.B @ u + self.bend * x[0] * x[1]

    def design(self, **options):
        plant = ct.nlsys(
            lambda t, x, u, p: self.update(x, u), None, states=self.n, inputs=self.m, dt=1
        )
        circle = [(NonlinearConstraint, lambda x, u: u @ u, None, 1.2 * self.limit**2)]
        return NonlinearNEOC(
            plant,
            1,
            self.R,
            domain=(-1, 1),
            input_limits=(-self.limit, self.limit),
            input_rate_limits=self.rate and (-self.rate, self.rate),
            state_limits=self.wall and {0: (-self.wall, self.wall)},
            constraints=circle if self.round else None,
            **{"horizon": SAMPLES, "stages": SAMPLES} | options,
        )

    def by_ipopt(self, start, S):
        """Return the optimal inputs, or None if no input keeps the limits."""
        opti = ca.Opti()
        x, u = opti.variable(self.n, SAMPLES + 1), opti.variable(self.m, SAMPLES)
        opti.subject_to([x[:, 0] == start, opti.bounded(-self.limit, ca.vec(u), self.limit)])
        for k in range(SAMPLES):
            opti.subject_to(x[:, k + 1] == self.update(x[:, k], u[:, k]))
            if self.rate:
                move = u[:, k] - (u[:, k - 1] if k else 0)
                opti.subject_to(opti.bounded(-self.rate, move, self.rate))
            if self.wall:
                opti.subject_to(opti.bounded(-self.wall, x[0, k + 1], self.wall))
            if self.round:
                opti.subject_to(ca.sumsqr(u[:, k]) <= 1.2 * self.limit**2)
        end = ca.vertcat(x[:, -1], u[:, -1]) if self.rate else x[:, -1]
        opti.minimize(ca.sumsqr(x[:, :-1]) + self.R * ca.sumsqr(u) + end.T @ S @ end)
        opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
        try:
            return opti.solve().value(u).reshape(self.m, -1)
        except RuntimeError:
            return None


@pytest.mark.parametrize("seed", range(8))
def test_a_plan_is_ipopts(seed):
    problem = RandomProblem(seed)
    design = problem.design()
    optima = [(start, problem.by_ipopt(start, design.weights)) for start in problem.starts]
    feasible = [(start, inputs) for start, inputs in optima if inputs is not None]
    assert feasible
    for start, inputs in feasible:
        assert_allclose(design.nominal(start), inputs[:, 0], atol=2e-4)
        assert_allclose(design.nominal.plan(start).inputs[:, :SAMPLES], inputs, atol=1e-3)


@needs_compiler
@pytest.mark.parametrize("seed", range(8, 14))
def test_the_c_takes_the_steps_of_the_numpy(seed):
    problem = RandomProblem(seed)
    law = problem.design(stages=6, input_delay=seed % 3).nominal._feedback
    planner, count = law.planner, len(problem.starts)
    x = np.pad(problem.starts, ((0, 0), (0, len(law.point.centre) - problem.n)))
    given, weights = np.tile(law.given.T, (count, 1, 1)), np.tile(law.weights.T, (count, 1))
    carried = np.zeros((count, planner.size))
    for effort in (EXACT, planner.effort, planner.effort):  # from nothing, then from the last plan
        arguments = planner.model, planner.stages, effort, x, given, weights, carried
        in_c, in_numpy = solve_in_c(*arguments), newton.solve(*arguments)
        assert_allclose(in_numpy.inputs, in_c.inputs, atol=1e-7)
        assert_allclose(in_numpy.costs, in_c.costs, rtol=1e-6, atol=1e-9)
        assert (in_numpy.steps == in_c.steps).all()
        x, carried = 0.9 * x, in_c.carried.T.copy()
