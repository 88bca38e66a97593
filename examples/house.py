"""Heat a house for the least money, from a day's forecast, beside a thermostat."""

import control as ct
import control.optimal as obc
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import RecedingNEOC

PERIOD, AHEAD = 0.5, 48  # hours, and samples


def house(t, x, u, p):
    """A heat pump warms the floor, and the floor the air. It pumps less into a warm floor."""
    pumped = u[0] * 0.45 * (x[1] + 283) / (x[1] + 15 - p["outside"])
    return [(x[1] - x[0] + 0.2 * (p["outside"] - x[0])) / 2, (pumped - x[1] + x[0]) / 12]


def forecast(t):
    hour = t % 24
    return {
        "outside": 2 + 4 * np.sin(np.pi * (hour - 9) / 12),
        "price": np.select([hour < 6, (hour >= 17) & (hour < 21)], [0.12, 0.45], 0.28),
        "least": np.where((hour >= 7) & (hour < 22), 20.0, 17.0),
    }


def limits(p):
    comfort = obc.state_range_constraint(plant, [p["least"], 0], [23, 40])
    return [obc.input_range_constraint(plant, 0, 4), comfort]


usual = {"outside": 2.0, "price": 0.28, "least": 20.0}
plant = ct.nlsys(house, None, states=["air", "floor"], inputs="power", params=usual)
design = RecedingNEOC(
    plant,
    PERIOD * np.arange(AHEAD + 1),
    lambda t, x, u, p: p["price"] * u[0],
    limits,
    initial_state=[20.5, 24],
    preview=AHEAD,
)
thermostat = ct.nlsys(None, lambda t, x, y, p: np.clip(4 * (20.4 - y[:1]), 0, 4), outputs=1)
times = np.arange(0, 72, PERIOD)

figure, (top, middle, bottom) = plt.subplots(3, sharex=True, layout="constrained", figsize=(8, 5.5))
for name, controller in (
    ("thermostat", thermostat),
    ("control-neoc", design.controller(list(usual))),
):
    x, state, rows = np.array([20.5, 24]), np.zeros(controller.nstates), []
    for t in times:
        coming = forecast(t + PERIOD * np.arange(AHEAD + 1))
        given, now = np.concatenate([x, *coming.values()]), {k: v[0] for k, v in coming.items()}
        (power,) = controller.output(t, state, given)
        state = controller.dynamics(t, state, given) if len(state) else state
        rows.append([x[0], power, PERIOD * power * now["price"]])
        x = ct.input_output_response(plant, [0, PERIOD], power, x, params=now).states[:, -1]
    air, powers, money = np.transpose(rows)
    top.plot(times, air, label=name)
    middle.step(times, powers, where="post")
    print(f"{name}: the bill is {money.sum():.1f}")
top.step(times, forecast(times)["least"], "k:", where="post", label="least")
bottom.step(times, forecast(times)["price"], "k", where="post")
top.set(ylabel="air (°C)")
middle.set(ylabel="power (kW)")
bottom.set(ylabel="price per kWh", xlabel="time (h)")
figure.legend(loc="outside upper center", ncols=3)
figure.savefig("house.png")
