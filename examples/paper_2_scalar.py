"""The paper's example 2: x' = -a x + u with a quartic cost, which has a closed form."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC

plant = ct.nlsys(lambda t, x, u, p: u - p["a"] * x, None, states="x", inputs="u", params={"a": 1})
design = NonlinearNEOC(
    plant,
    lambda x, p: (1 + p["a"]) * x[0] ** 2 + x[0] ** 4,
    1,
    domain=(-1, 1),
    basis=[(2,), (4,), (6,), (8,), (10,)],
    initial_law=lambda x: -5 * x,
    projection="galerkin",
)


def optimal(a, x):
    return a * x - x * np.sqrt(1 + a + a**2 + x**2)


def variation(x):
    return x - 3 * x / (2 * np.sqrt(3 + x**2))


figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
design.compare({"a": 1.2}).plot(ax=axes[:2])
x = np.linspace(-1, 1, 11)
closed_forms = optimal(1, x), optimal(1, x) + 0.2 * variation(x), optimal(1.2, x)
axes[0].plot(np.tile(x, 3), np.concatenate(closed_forms), "k.", label="closed forms")
axes[0].set_title("Laws for a change of 0.2")
axes[1].set_title("Their errors")

x = np.linspace(-1, 1, 201)
for change in (0.1, 0.2, 0.3, 0.4, 0.5):
    laws = design.neoc({"a": 1 + change}), design.recalculate({"a": 1 + change})
    error = (laws[0](x[None]) - laws[1](x[None]))[0]
    axes[2].plot(x, error, label=f"change {change}")
    print(f"change {change}: largest error {np.abs(error).max():.5f}")
axes[2].set(xlabel="x", ylabel="error in u", title="NEOC against recalculated")
axes[0].legend()
axes[2].legend()
figure.savefig("paper_2_scalar.png")
