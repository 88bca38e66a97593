"""The paper's example 3, x' = a x^2 u, and its homotopy study.

The input has no effect at x = 0, so the design needs an initial law, and warns.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC

plant = ct.nlsys(
    lambda t, x, u, p: p["a"] * x**2 * u, None, states="x", inputs="u", params={"a": 1}
)
design = NonlinearNEOC(
    plant,
    lambda x, p: p["a"] * x[0] ** 2 + p["a"] ** 2 * x[0] ** 4,
    1,
    domain=(0, 1),
    basis=[(2,), (4,), (6,), (8,), (10,)],
    initial_law=lambda x: -(x**2),
    projection="galerkin",
)


def optimal(a, x):
    return -x * np.sqrt(a + a**2 * x**2)


def variation(x):
    return -x * (1 + 2 * x**2) / (2 * np.sqrt(1 + x**2))


figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
design.compare({"a": 1.2}).plot(ax=axes[:2])
x = np.linspace(0, 1, 11)
closed_forms = optimal(1, x), optimal(1, x) + 0.2 * variation(x), optimal(1.2, x)
axes[0].plot(np.tile(x, 3), np.concatenate(closed_forms), "k.", label="closed forms")
axes[0].set_title("Laws for a change of 0.2")
axes[1].set_title("Their errors")

x = np.linspace(0, 1, 201)[None]
for change in (0.1, 0.2, 0.3, 0.4, 0.5):
    error = design.neoc({"a": 1 + change})(x) - design.recalculate({"a": 1 + change})(x)
    axes[2].plot(x[0], error[0], label=f"change {change}")
axes[2].set(xlabel="x", ylabel="error in u", title="NEOC against recalculated")
axes[0].legend()
axes[2].legend()
figure.savefig("paper_3_bilinear.png")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
large, counts = {"a": 6}, (1, 10, 50, 100)
exact = design.recalculate(large)
for steps in counts:
    error = design.homotopy(large, steps=steps)(x) - exact(x)
    left.plot(x[0], error[0], label=f"N = {steps}")
left.set(xlabel="x", ylabel="error in u")
left.legend()
curve = design.error_vs_steps(large, counts)
print(curve)
curve.plot(ax=right)
figure.suptitle("Homotopy from a = 1 to a = 6, against the recalculated law")
figure.savefig("paper_3_homotopy.png")
