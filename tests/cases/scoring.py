"""The cost of a law by SciPy alone. It is infinite if a run does not settle, or breaks a limit."""

import numpy as np
from scipy.integrate import solve_ivp


class Failed(Exception):
    pass


class Loop:
    """One case under one law. States are deviations from the trim, divided by the half-widths."""

    def __init__(self, case, params, law):
        self.case, self.params, self.law = case, params, law
        self.x_eq, self.u_eq = case.equilibrium(params)
        self.widths = np.array(case.half_widths, float)

    def state(self, z):
        return self.x_eq + z * self.widths

    def deviation(self, z):
        dx, angles = z * self.widths, list(self.case.angles)
        dx[angles] = (dx[angles] + np.pi) % (2 * np.pi) - np.pi
        return dx

    def input(self, z):
        if not np.abs(z).max() < 100:
            raise Failed
        u = np.asarray(self.law(self.state(z)))
        for value, (low, high) in zip(u, self.case.input_limits or (), strict=False):
            if not low - 1e-9 * (high - low) <= value <= high + 1e-9 * (high - low):
                raise Failed
        return u

    def update(self, z, u):
        """The plant's update, and the running cost."""
        running = np.dot(self.case.Q, self.deviation(z) ** 2) + np.dot(
            self.case.R, (u - self.u_eq) ** 2
        )
        return np.asarray(self.case.update(0, self.state(z), u, self.params), float), running

    def rate(self, y, u):
        change, running = self.update(y[:-1], u)
        return np.append(change / self.widths, running)

    def step(self, y):
        u = self.input(y[:-1])
        if self.case.dt:
            x, running = self.update(y[:-1], u)
            return np.append((x - self.x_eq) / self.widths, y[-1] + running)
        h = self.case.sample_time / 2
        for _ in range(2):
            k1 = self.rate(y, u)
            k2 = self.rate(y + h / 2 * k1, u)
            k3 = self.rate(y + h / 2 * k2, u)
            y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.rate(y + h * k3, u))
        return y

    def path(self, x0, horizon):
        """Rows of states, each followed by the cost so far."""
        path = [np.append((np.asarray(x0) - self.x_eq) / self.widths, 0)]
        if period := self.case.dt or self.case.sample_time:
            while (
                len(path) * period < horizon
                and np.abs(self.deviation(path[-1][:-1]) / self.widths).max() > 1e-5
            ):
                path.append(self.step(path[-1]))
            return np.array(path)
        calls = iter(range(60_000))

        def rate(t, y):
            if next(calls, None) is None:
                raise Failed
            return self.rate(y, self.input(y[:-1]))

        run = solve_ivp(rate, (0, horizon), path[0], method="LSODA", rtol=1e-9, atol=1e-10)
        if not run.success:
            raise Failed
        return run.y.T

    def cost(self, x0, horizon):
        try:
            with np.errstate(all="ignore"):
                path = self.path(x0, horizon)
        except Failed:
            return np.inf
        for i, (low, high) in (self.case.state_limits or {}).items():
            dx = path[:, i] * self.widths[i]
            if dx.min() < 1.01 * (low - self.x_eq[i]) or dx.max() > 1.01 * (high - self.x_eq[i]):
                return np.inf
        settled = np.abs(self.deviation(path[-1, :-1]) / self.widths).max() < 1e-3
        return path[-1, -1] if settled else np.inf


def simulated_cost(case, params, law, x0, horizon):
    return Loop(case, params, law).cost(x0, horizon)


def percents_above_optimum(case, params, law, optimum):
    costs = [simulated_cost(case, params, law, x0, optimum["horizon"]) for x0 in optimum["x0"]]
    return 100 * (np.array(costs) / optimum["cost"] - 1)


def percent_above_optimum(case, params, law, optimum):
    return float(percents_above_optimum(case, params, law, optimum).mean())
