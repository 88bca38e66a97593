"""Design a regulator for an inverted pendulum, then re-tune it for a heavier one."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC


def update(t, x, u, params):
    return [x[1], np.sin(x[0]) - x[1] + u[0] / params["m"]]


plant = ct.nlsys(update, None, states=["theta", "omega"], inputs="torque", params={"m": 1.0})
design = NonlinearNEOC(plant, np.eye(2), 1, domain=[(-3, 3), (-3, 3)])

law = design.neoc({"m": 1.4})  # no new solve
response = ct.input_output_response(law.closed_loop(), np.linspace(0, 6, 200), 0, [2, 0])
print("angle after 6 s:", response.states["theta"][-1].round(3))

comparison = design.compare({"m": 1.4})
print(comparison)
comparison.response(initial_state=[2, 0]).plot()
plt.savefig("demo.png")
