"""Schedules beside linear interpolation between fresh designs, at the same accuracy."""

from functools import cache
from itertools import count, product

import numpy as np

from control_neoc import lqr_sensitivity

from ..cases import CASES, OPTIMA, design_for, simulated_cost
from .measure import header, row, side_by_side

CART = CASES["cart_pole"]
PROBLEMS = {
    "cart-pole LQR, `l`": (CART, {"l": (0.1, 0.6)}, True),
    "cart-pole LQR, `m` and `l`": (CART, {"m": (0.1, 0.6), "l": (0.1, 0.6)}, True),
    "Duffing, `m`": (CASES["duffing"], {"m": (0.5, 3)}, False),
    "Duffing, `m` and `k3`": (CASES["duffing"], {"m": (0.5, 3), "k3": (0.3, 1.8)}, False),
}


def compared(case, ranges, linear):
    @cache
    def fresh(*point):
        params = case.params | dict(zip(ranges, point, strict=True))
        if linear:
            return lqr_sensitivity(case.plant(), np.diag(case.Q), case.R, params=params)
        return design_for(case, params=params)

    optimum = OPTIMA[case.update.__name__]["nominal"]

    def cost(law, point):
        params, size = case.params | dict(zip(ranges, point, strict=True)), 0.1 if linear else 1
        return np.array(
            [simulated_cost(case, params, law, size * np.array(x0), 60) for x0 in optimum["x0"][:4]]
        )

    rng = np.random.default_rng(0)
    points = [
        tuple(low * (high / low) ** rng.uniform() for low, high in ranges.values())
        for _ in range(10)
    ]
    best = [cost(fresh(*point).nominal, point) for point in points]

    def worst(law_at):
        return max(np.mean(cost(law_at(p), p) / b) - 1 for p, b in zip(points, best, strict=True))

    def interpolated(nodes, point):
        axes = [np.linspace(*ends, nodes) for ends in ranges.values()]
        hats = [
            [(v, np.interp(p, axis, axis == v)) for v in axis]
            for axis, p in zip(axes, point, strict=True)
        ]
        parts = [
            (fresh(*values).nominal, np.prod(weights))
            for corner in product(*hats)
            for values, weights in [zip(*corner, strict=True)]
            if all(weights)
        ]
        return lambda x: sum(weight * law(x) for law, weight in parts)

    design = fresh(*(case.params[name] for name in ranges))
    schedule, change = design.schedule(ranges), dict(zip(ranges, points[0], strict=True))
    ours = worst(lambda point: schedule.law(dict(zip(ranges, point, strict=True))))
    nodes = next(
        n for n in count(2) if worst(lambda point, n=n: interpolated(n, point)) <= max(ours, 1e-4)
    )
    times = side_by_side(lambda: schedule.law(change), lambda: design.neoc(change))
    return ours, schedule._scheduling.solves, nodes ** len(ranges), times[0] / times[1]


def run():
    header(
        "6:1 ranges", "worst extra cost", "designs", "for linear interpolation", "`law` over `neoc`"
    )
    missed = []
    for name, problem in PROBLEMS.items():
        excess, ours, theirs, ratio = compared(*problem)
        row(name, f"{excess:.4%}", ours, theirs, f"{ratio:.1f}x")
        missed += [name] * bool(excess > 1e-3 or ours >= theirs or ratio > 5)
    return missed
