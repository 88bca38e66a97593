"""python-control's lane change, and the same manoeuvre for a longer car from another start."""

import control as ct
import control.optimal as obc
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import TrajectoryNEOC


def update(t, x, u, p):
    return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[0] * np.tan(u[1]) / p["wheelbase"]]


car = ct.nlsys(update, None, states=["x", "y", "heading"], inputs=2, params={"wheelbase": 3.0})
times, goal, cruise = np.linspace(0, 10, 101), [100, 2, 0], [10, 0]
design = TrajectoryNEOC(  # in place of obc.solve_optimal_trajectory
    car,
    times,
    [0, -2, 0],
    obc.quadratic_cost(car, np.diag([0, 0, 0.1]), np.eye(2), u0=cruise),
    [obc.input_range_constraint(car, [8, -0.1], [12, 0.1])],
    obc.quadratic_cost(car, 1000 * np.eye(3), None, x0=goal),
    initial_guess=cruise,
)
print(f"optimal cost {design.nominal.cost:.5f}")

change, start = {"wheelbase": 3.6}, [0, -2.5, 0.02]
runs = {
    "planned inputs": ct.input_output_response(
        car, times, design.nominal.inputs, start, params=change
    ),
    "NEOC": ct.input_output_response(design.neoc(change, start).closed_loop(), times, 0, start),
}
figure, ax = plt.subplots(layout="constrained", figsize=(6.4, 3.6))
ax.plot(*design.nominal.states[:2], "k:", label="nominal optimum")
for name, run in runs.items():
    ax.plot(*run.states[:2], label=f"longer car, {name}")
    print(f"{name}: ends {abs(run.states[1, -1] - 2):.2f} m from the lane's centre")
ax.set(xlabel="x (m)", ylabel="y (m)")
ax.legend()
figure.savefig("steering.png")
