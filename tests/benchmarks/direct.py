"""Direct optimal control by CasADi and IPOPT: the independent truth, and the rival for speed."""

import casadi
import control as ct
import numpy as np

STAGES = 4


class DirectSolver:
    """Radau collocation on a grid that is finest at the start, with LQR's terminal cost."""

    def __init__(self, case, params, horizon, intervals, **ipopt):
        n, m = len(case.Q), len(case.R)
        self.x_eq, u_eq = case.equilibrium(params)
        self.widths = np.array(case.half_widths, float)
        z, du = casadi.SX.sym("z", n), casadi.SX.sym("du", m)
        x, u = (casadi.vertsplit(v) for v in (self.x_eq + self.widths * z, u_eq + du))
        rate = casadi.vertcat(*case.update(0, x, u, params)) / self.widths
        Q, R = np.diag(case.Q * self.widths**2), np.diag(case.R)
        model = casadi.Function("model", [z, du], [rate, z.T @ Q @ z + du.T @ R @ du])
        slopes = [casadi.jacobian(rate, v) for v in (z, du)]
        A, B = casadi.Function("slopes", [z, du], slopes)(0, 0)
        S = ct.lqr(A.full(), B.full(), Q, R)[1]

        nodes = casadi.collocation_points(STAGES, "radau")
        slope, _, quadrature = casadi.collocation_coeff(nodes)
        edges = horizon * np.linspace(0, 1, intervals + 1) ** 2.5
        self.times = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
        start, unknowns = casadi.SX.sym("start", n), casadi.SX.sym("w", n + m, len(self.times))
        last, cost, defects = start, 0, []
        for k, step in enumerate(np.diff(edges)):
            block = unknowns[:, k * STAGES : (k + 1) * STAGES]
            rates, running = model(block[:n, :], block[n:, :])
            defects.append(casadi.vec(casadi.horzcat(last, block[:n, :]) @ slope - step * rates))
            last, cost = block[:n, -1], cost + step * running @ quadrature
        problem = {
            "x": casadi.vec(unknowns),
            "p": start,
            "f": cost + last.T @ S @ last,
            "g": casadi.vertcat(*defects),
        }
        options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", **ipopt}}
        self.solver = casadi.nlpsol("direct", "ipopt", problem, options)
        room = np.array(case.input_limits or [(-np.inf, np.inf)] * m) - u_eq[:, None]
        bounds = np.vstack([[(-np.inf, np.inf)] * n, room])
        self.lower, self.upper = np.tile(bounds.T, len(self.times))

    def solve(self, x0, guess):
        """Return the cost and the unknowns: scaled states, then input deviations, by node."""
        start = (np.asarray(x0) - self.x_eq) / self.widths
        result = self.solver(x0=guess, p=start, lbg=0, ubg=0, lbx=self.lower, ubx=self.upper)
        cost = float(result["f"]) if self.solver.stats()["success"] else np.inf
        return cost, result["x"]
