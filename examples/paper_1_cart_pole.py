"""The paper's example 1: LQR on a linear cart-pole whose friction doubles."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from control_neoc import lqr_sensitivity


def cart_pole(params):
    M, m, length, inertia, g, b = 0.5, 0.2, 0.3, 0.006, 9.8, params["b"]
    ml, J = m * length, inertia + m * length**2
    p = J * (M + m) - ml**2
    A = [
        [0, 1, 0, 0],
        [0, -J * b / p, ml**2 * g / p, 0],
        [0, 0, 0, 1],
        [0, -ml * b / p, ml * g * (M + m) / p, 0],
    ]
    B, C = [[0], [J / p], [0], [ml / p]], [[1, 0, 0, 0], [0, 0, 1, 0]]
    return ct.ss(A, B, C, 0, inputs="force", outputs=["position", "angle"])


design = lqr_sensitivity(cart_pole, np.diag([1, 0, 1, 0]), 1, params={"b": 0.1})
change = {"b": 0.2}
print("nominal K     ", design.K.round(5))
print("NEOC K        ", design.neoc(change).K.round(5))
print("recalculated K", design.recalculate(change).K.round(5))

design.compare(change).response(initial_state=[1, 0, 0, 0]).plot()
plt.savefig("paper_1_cart_pole.png")
