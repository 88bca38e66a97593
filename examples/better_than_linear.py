"""A cost that is not quadratic gives a linear plant a step that no LQR matches.

Speed is only charged for near the goal, so the law sets off as if undamped and brakes late.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC

A, B, TIMES = np.array([[0, 1], [0, 0]]), np.array([[0], [1]]), np.linspace(0, 12, 1201)


def cost(x, params):
    return x[0] ** 2 + params["weight"] * x[1] ** 2 / (1 + 25 * x[0] ** 2)


def figures(position, push):
    """Return the rise time, the overshoot in percent, and the peak input of a step from -1."""
    highest = np.maximum.accumulate(position)
    rise = np.diff(np.interp([-0.9, -0.1], highest, TIMES))[0]
    return rise, 100 * max(highest[-1], 0), np.abs(push).max()


def lqr_step(position_weight, speed_weight):
    K = ct.lqr(A, B, np.diag([position_weight, speed_weight]), 1)[0]
    return ct.initial_response(ct.ss(A - B @ K, B, [[1, 0], -K[0]], 0), TIMES, [-1, 0]).y


weights = [(q, s) for q in np.linspace(0.7, 1.1, 9) for s in np.linspace(0, 2, 81)]
sweep = np.array([figures(*lqr_step(*pair)) for pair in weights])

plant = ct.ss(A, B, [[1, 0]], 0)
design = NonlinearNEOC(plant, cost, 1, domain=[(-1.1, 1.1), (-0.6, 0.6)], params={"weight": 1.5})
laws = {"weight 1.5": design.nominal, "weight 1.9, by NEOC": design.neoc({"weight": 1.9})}
figure, (left, right) = plt.subplots(1, 2, layout="constrained", figsize=(9, 3.8))
right.plot(*sweep[sweep[:, 2] <= 1.001, :2].T, ".", color="0.7", label="LQR, no larger an input")
for k, (name, law) in enumerate(laws.items()):
    step = ct.input_output_response(
        law.closed_loop(), TIMES, 0, [-1, 0], solve_ivp_kwargs={"rtol": 1e-7}
    ).y
    rise, overshoot, peak = figures(*step)
    # A rival may be 1% slower, and push 1% harder.
    rivals = np.flatnonzero((sweep[:, 0] <= 1.01 * rise) & (sweep[:, 2] <= 1.01 * peak))
    best = rivals[sweep[rivals, 1].argmin()]
    verdict = "beats" if overshoot < sweep[best, 1] else "does not beat"
    print(
        f"{name}: rise {rise:.2f}, peak input {peak:.2f}, overshoot {overshoot:.2f}%, which "
        f"{verdict} the {sweep[best, 1]:.2f}% of the best such LQR"
    )
    left.plot(TIMES, step[0], f"C{k}", label=name)
    left.plot(TIMES, lqr_step(*weights[best])[0], f"C{k}:", label="the best such LQR")
    right.plot(rise, overshoot, f"C{k}o", label=name)
left.set(xlabel="time", ylabel="position", xlim=(2, 9), ylim=(-0.08, 0.04))
right.set(xlabel="rise time", ylabel="overshoot (%)", xlim=(2.1, 3.2))
left.legend()
right.legend()
figure.savefig("better_than_linear.png")
