"""The time and memory of a fit as its log grows, and how often random fits are right."""

import control as ct
import numpy as np
from scipy.signal import dlsim

from control_neoc import fit_parameters

from ..cases.random_fits import judged
from .measure import duration, header, in_new_process, row, timed


def masses(t, x, u, p):
    pull = p["k"] * (x[0] - x[2])
    return [x[1], u[0] - pull - x[0] - p["c"] * x[1], x[3], pull - p["c"] * x[3]]


def fit(samples):
    """Return the seconds, and the larger relative error of the two parameters."""
    rng, truth, options = (
        np.random.default_rng(0),
        {"k": 2.0, "c": 0.3},
        {"inputs": 1, "outputs": 2},
    )
    plant = ct.nlsys(masses, lambda t, x, u, p: x[::2], states=4, params=truth, **options)
    held, u = ct.linearize(plant, 0, 0).sample(0.1), rng.normal(size=samples)
    y = dlsim((held.A, held.B, held.C, held.D, 0.1), u)[1] + 0.01 * rng.normal(size=(samples, 2))
    log, guess = (0.1 * np.arange(samples), u, y), {"k": 1.5, "c": 0.5}
    found, seconds = timed(lambda: fit_parameters(plant, log, list(truth), params=guess))
    return seconds, max(abs(found.params[name] / value - 1) for name, value in truth.items())


def run():
    header("samples", "time", "memory", "error of the parameters")
    for samples in 1000, 25_000, 100_000:
        (seconds, error), memory = in_new_process(fit, samples)
        row(samples, duration(seconds), f"{memory:.2f} GB", f"{error:.3%}")
    given, right, covered = zip(*map(judged, range(200)), strict=True)
    coverage = np.concatenate(covered).mean()
    print(f"\nOf 200 random fits, {sum(given)} give no warning, and {sum(right)} are the truth.")
    print(f"Their 95% intervals cover it in {coverage:.1%}.")
    targets = {
        "a long log": seconds < 30 and memory < 1,
        "random fits": given == right and coverage >= 0.9,
    }
    return [name for name, held in targets.items() if not held]
