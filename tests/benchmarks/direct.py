"""Direct optimal control by CasADi and IPOPT: the independent truth, and the rival for speed."""

import casadi
import control as ct
import numpy as np

STAGES = 4

if hasattr(casadi.GlobalOptions, "setNumpyMode"):
    casadi.GlobalOptions.setNumpyMode(-1)  # the plants call np.sin on symbols, which 3.8 warns of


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


class Shooting:
    """Multiple shooting over `steps` samples, within all limits and with LQR's terminal cost."""

    def __init__(self, case, params, steps, period=None, **ipopt):
        n, m, period = len(case.Q), len(case.R), case.dt or case.sample_time or period
        self.x_eq, self.u_eq = case.equilibrium(params)
        self.widths = np.array(case.half_widths, float)
        self.units = np.sqrt(np.dot(case.Q, self.widths**2) / case.R)
        z, v = casadi.SX.sym("z", n), casadi.SX.sym("v", m)

        def update(y):
            dx, du = self.widths * y[:n], self.units * v
            x, u = (np.array(casadi.vertsplit(w), object) for w in (self.x_eq + dx, self.u_eq + du))
            change = casadi.vertcat(*case.update(0, x, u, params)) - (self.x_eq if case.dt else 0)
            return casadi.vertcat(
                change / self.widths, casadi.dot(case.Q * dx, dx) + casadi.dot(case.R * du, du)
            )

        y, h = casadi.vertcat(z, 0), period / 2
        for _ in () if case.dt else range(2):
            k1 = update(y)
            k2 = update(y + h / 2 * k1)
            k3 = update(y + h / 2 * k2)
            y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + update(y + h * k3))
        y, both = update(y) if case.dt else y, casadi.vertcat(z, v)
        local = casadi.Function(
            "local", [z, v], [casadi.jacobian(y[:n], both), casadi.hessian(y[n], both)[0] / 2]
        )
        Z, W = (part.full() for part in local(0, 0))
        S = ct.dlqr(
            Z[:, :n], Z[:, n:], (W + W.T)[:n, :n] / 2, W[n:, n:], W[:n, n:], method="scipy"
        )[1]
        start, unknowns = casadi.SX.sym("start", n), casadi.SX.sym("w", m + n, steps)
        ends = casadi.Function("step", [z, v], [y]).map(steps)(
            casadi.horzcat(start, unknowns[m:, :-1]), unknowns[:m, :]
        )
        last = unknowns[m:, -1]
        problem = {
            "x": casadi.vec(unknowns),
            "p": start,
            "f": casadi.sum2(ends[n, :]) + last.T @ S @ last,
            "g": casadi.vec(ends[:n, :] - unknowns[m:, :]),
        }
        options = {
            "print_time": False,
            "show_eval_warnings": False,
            "ipopt": {"print_level": 0, "sb": "yes", **ipopt},
        }
        self.solver = casadi.nlpsol("shooting", "ipopt", problem, options)
        states = [(case.state_limits or {}).get(i, (-np.inf, np.inf)) for i in range(n)]
        limits = np.array([*(case.input_limits or [(-np.inf, np.inf)] * m), *states]).T
        scaled = (limits - np.append(self.u_eq, self.x_eq)) / np.append(self.units, self.widths)
        (self.lower, self.upper), self.limits = np.tile(scaled, steps), limits[:, :m]
        self.warm = {}

    def solve(self, x0):
        """Return the cost, and the first input. The next solve starts from this one, a step on."""
        start = (np.asarray(x0) - self.x_eq) / self.widths
        result = self.solver(p=start, lbg=0, ubg=0, lbx=self.lower, ubx=self.upper, **self.warm)
        shifts = {
            "x": len(start) + len(self.u_eq),
            "lam_x": len(start) + len(self.u_eq),
            "lam_g": len(start),
        }
        self.warm = {
            f"{key}0": casadi.vertcat(result[key][size:], result[key][-size:])
            for key, size in shifts.items()
        }
        u = self.u_eq + self.units * result["x"].full()[: len(self.u_eq), 0]
        return float(result["f"]) if self.solver.stats()["success"] else np.inf, u.clip(
            *self.limits
        )
