"""A stirred tank follows steps in its temperature set point while its feed drifts."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC


def update(t, x, u, p):
    rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - rate, p["feed"] - x[1] + 209.2 * rate + 2.092 * (u[0] - x[1])]


def trim(p):
    k = 7.2e10 * np.exp(-8750 / p["goal"])
    heat = p["feed"] - p["goal"] + 209.2 * k / (1 + k)
    return [1 / (1 + k), p["goal"]], [p["goal"] - heat / 2.092]


params = {"feed": 350.0, "goal": 350.0}
plant = ct.nlsys(update, None, states=["concentration", "tank"], inputs="jacket", params=params)
design = NonlinearNEOC(
    plant, np.diag([100, 0.04]), 0.01, domain=[(0.3, 0.7), (340, 360)], equilibrium=trim
)
schedule = design.schedule({"goal": (340, 360), "feed": (335, 360)})
print(schedule)

times = np.linspace(0, 20, 801)
goal = np.array([350, 358, 350, 342])[np.minimum(times // 5, 3).astype(int)]
feed = np.interp(times, [2, 16], [350, 337])
run = ct.input_output_response(
    schedule.closed_loop(scheduled=["goal", "feed"]),
    times,
    [0, goal, feed],
    trim(params)[0],
    solve_ivp_kwargs={"rtol": 1e-6},
)
print(f"final error: {abs(run.outputs['tank'][-1] - goal[-1]):.2f} K")

figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
top.plot(times, run.outputs["tank"], label="tank")
top.plot(times, goal, "k:", label="set point")
top.plot(times, feed, "C2--", label="feed")
top.set(ylabel="temperature (K)")
top.legend()
bottom.plot(times, run.outputs["jacket"])
bottom.set(xlabel="time (min)", ylabel="jacket (K)")
figure.savefig("reactor_set_points.png")
