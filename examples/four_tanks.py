"""Johansson's quadruple tank with a zero in the right half-plane, beside a pair of PI loops."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC

PERIOD, HOLES = 10.0, np.array([0.071, 0.057, 0.071, 0.057])
LEVELS, VOLTS = [12.44, 13.17, 4.73, 4.99], [3.15, 3.15]


def tanks(t, x, u, p):
    """Most of each pump's flow takes the long way, through the other's upper tank."""
    out, first, second = HOLES * np.sqrt(2 * 981 * np.fmax(x, 1e-3)), p["pump"] * u[0], 3.29 * u[1]
    return [
        (out[2] - out[0] + p["valve"] * first) / 28,
        (out[3] - out[1] + 0.34 * second) / 32,
        (0.66 * second - out[2]) / 28,
        ((1 - p["valve"]) * first - out[3]) / 32,
    ]


names = {"states": 4, "inputs": ["pump1", "pump2"], "outputs": ["level1", "level2"]}
plant = ct.nlsys(tanks, lambda t, x, u, p: x[:2], params={"pump": 3.14, "valve": 0.43}, **names)
design = NonlinearNEOC(
    plant,
    np.diag([1, 1, 0, 0]),
    1,
    vary=[],
    equilibrium=(LEVELS, VOLTS),
    setpoints={"level1": (11, 14), "level2": (11.5, 14.5)},
    sample_time=PERIOD,
    input_limits=(0, 6),
)
ours = design.output_feedback(RN=0.02**2)


def pi_volts(t, integrals, given, p):
    """Each pump holds the level that it feeds most; the other pairing is unstable."""
    return np.clip(VOLTS + 0.5 * (given[2:] - given[:2] + integrals / 200)[::-1], 0, 6)


def pi_update(t, integrals, given, p):
    return integrals + PERIOD * (given[2:] - given[:2])


pi = ct.nlsys(pi_update, pi_volts, states=2, inputs=4, outputs=2, dt=PERIOD)
worn, times = {"pump": 2.9, "valve": 0.41}, PERIOD * np.arange(400)
goals = np.where(times[:, None] < 2000, [13.5, 13.5], [11.5, 12.5])

figure, axes = plt.subplots(2, 2, sharex=True, layout="constrained", figsize=(8, 4.8))
for name, controller in ("PI", pi), ("control-neoc", ours.controller()):
    x, state, rows = np.array(LEVELS), np.zeros(controller.nstates), []
    for t, goal in zip(times, goals, strict=True):
        given = np.append(x[:2], goal)
        volts, state = controller.output(t, state, given), controller.dynamics(t, state, given)
        rows.append([*x[:2], *volts])
        x = ct.input_output_response(plant, [0, PERIOD], np.c_[volts, volts], x, params=worn).x[
            :, -1
        ]
    for ax, signal in zip(axes.flat, np.transpose(rows), strict=True):
        ax.plot(times / 60, signal, label=name)
    errors = np.array(rows)[:, :2] - goals
    print(f"{name}: r.m.s. error {np.sqrt((errors**2).mean()):.2f} cm")
for k in range(2):
    axes[0, k].plot(times / 60, goals[:, k], "k--", linewidth=1)
    axes[0, k].set(ylabel=f"level {k + 1} (cm)")
    axes[1, k].set(ylabel=f"pump {k + 1} (V)", xlabel="time (min)")
axes[0, 0].legend()
figure.savefig("four_tanks.png")
