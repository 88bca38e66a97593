"""The paper's example 4: an inverted pendulum whose mass and length both change."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import NonlinearNEOC


def update(t, x, u, p):
    return [x[1], np.sin(x[0]) - p["m"] / p["l"] * x[1] + u[0] / p["m"]]


design = NonlinearNEOC(
    ct.nlsys(update, None, states=["x1", "x2"], inputs="u", params={"m": 1, "l": 1}),
    lambda x, p: p["l"] ** 2 * (x @ x),
    1,
    domain=(-1, 1),
    basis=[(2, 0), (1, 1), (0, 2), (4, 0), (3, 1), (2, 2), (1, 3), (0, 4)],
    initial_law=lambda x: -np.sin(x[0]) - x[0] - x[1],
    projection="galerkin",
)
change = {"m": 0.8, "l": 1.2}
print("weights", design.weights.round(6))
print(design.compare(change))

x1, x2 = np.meshgrid(*[np.linspace(-1, 1, 21)] * 2)
laws = design.nominal, design.neoc(change), design.recalculate(change)
stale, neoc, exact = (law([x1.ravel(), x2.ravel()]).reshape(x1.shape) for law in laws)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5), subplot_kw={"projection": "3d"})
for u, colour, name in (
    (stale, "C3", "nominal"),
    (neoc, "C0", "NEOC"),
    (exact, "k", "recalculated"),
):
    left.plot_wireframe(x1, x2, u, rstride=4, cstride=4, color=colour, linewidth=0.8, label=name)
left.legend()
left.set(xlabel="x1", ylabel="x2", zlabel="u", title="Laws at m = 0.8, l = 1.2")
right.plot_surface(x1, x2, neoc - exact, cmap="RdBu_r")
right.set(xlabel="x1", ylabel="x2", title="NEOC - recalculated")
for ax in (left, right):
    ax.set(xticks=[-1, 0, 1], yticks=[-1, 0, 1])
right.view_init(25, 35)
figure.savefig("paper_4_pendulum.png")
