"""Wood and Berry's distillation column, with dead times and a known feed, beside two PI loops."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC, sample_delayed

G = ct.tf(
    [[[12.8], [-18.9], [3.8]], [[6.6], [-19.4], [4.9]]],
    [[[16.7, 1], [21, 1], [14.9, 1]], [[10.9, 1], [14.4, 1], [13.2, 1]]],
    inputs=["reflux", "steam", "feed"],
    outputs=["top", "bottom"],
)
column = sample_delayed(G, 1, [[1, 3, 8.1], [7, 3, 3.4]])  # minutes
design = NonlinearNEOC(
    column,
    {"top": 1, "bottom": 1},
    0,
    input_move_weight=10,
    control_indices=["reflux", "steam"],
    setpoints={"top": (-1.5, 1.5), "bottom": (-1.5, 1.5)},
    input_limits=(-0.5, 0.5),
)
ours = design.output_feedback(RN=1e-6).controller("feed")


def pi_flows(t, integrals, given, p):
    """Luyben's tuning."""
    errors = given[2:4] - given[:2]
    return [*([0.375, -0.075] * (errors + integrals / [8.29, 23.6])), given[4]]


pi = ct.nlsys(
    lambda t, integrals, given, p: integrals + given[2:4] - given[:2],
    pi_flows,
    states=2,
    inputs=5,
    outputs=3,
    dt=1,
)
times = np.arange(200)
signals = np.transpose([times >= 5, 0 * times, 0.3 * (times >= 100)])  # two set points; the feed

figure, axes = plt.subplots(2, 2, sharex=True, layout="constrained", figsize=(8, 4.8))
for name, controller in ("PI", pi), ("control-neoc", ours):
    x, state, rows = np.zeros(column.nstates), np.zeros(controller.nstates), []
    for t, signal in zip(times, signals, strict=True):
        given = np.append(column.C @ x, signal)
        u, state = controller.output(t, state, given), controller.dynamics(t, state, given)
        rows.append([*given[:2], *u[:2]])
        x = column.dynamics(t, x, u * [1.1, 0.9, 1])  # the valves are not as in the model
    for ax, row, label in zip(
        axes.flat, np.transpose(rows), ["top", "bottom", "reflux", "steam"], strict=True
    ):
        ax.plot(times, row, label=name)
        ax.set(ylabel=label)
    print(f"{name}: absolute error {np.abs(np.array(rows)[:, :2] - signals[:, :2]).sum():.0f}")
for k in range(2):
    axes[0, k].plot(times, signals[:, k], "k--", linewidth=1)
    axes[1, k].set(xlabel="time (min)")
axes[0, 0].legend()
figure.savefig("column.png")
