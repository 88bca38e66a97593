"""Seeded plants in wild units, with a log of each, and a guess that is up to three times off."""

import warnings

import control as ct
import numpy as np

from control_neoc import NEOCWarning, SynthesisError, fit_parameters

from ..stepping import advanced


def lag(x, u, p):
    return [(p[0] * u - x[0]) / p[1]]


def spring(x, u, p):
    return [x[1], (u - p[1] * x[1] - p[2] * x[0]) / p[0]]


def stiffening(x, u, p):
    return [x[1], p[0] * u - p[1] * x[1] - x[0] - p[2] * x[0] ** 3]


def lags(x, u, p):
    return [(x[1] - x[0]) / (3 * p[1]), (p[0] * u - x[1]) / (p[2] / 3)]


KINDS = (lag, 2), (spring, 3), (stiffening, 3), (lags, 3)


def random_fit(seed):
    """Return the truth, and the fit; that is None after a warning or an error."""
    rng = np.random.default_rng(seed)
    rates, count = KINDS[seed % len(KINDS)]
    units, plain = 10.0 ** rng.uniform(-12, 6, count), rng.uniform(0.6, 1.6, count)
    tick, size, drive = 10.0 ** rng.uniform(-6, 6, 3)  # of the time, the states and the input
    names = [f"p{j}" for j in range(count)]

    def update(t, x, u, params):
        p = [params[name] / unit for name, unit in zip(names, units, strict=True)]
        return [rate * size / tick for rate in rates(x / size, u[0] / drive, p)]

    truth = dict(zip(names, plain * units, strict=True))
    n = len(rates(np.zeros(2), 0, plain))
    t, u = 0.2 * tick * np.arange(300), drive * rng.uniform(-1, 1, 25).repeat(12)
    states = [size * rng.uniform(-0.5, 0.5, n)]
    for value in u[:-1]:
        states.append(advanced(update, states[-1], [value], truth, 0.2 * tick))
    y = np.array(states)[:, 0] + 0.01 * size * rng.normal(size=len(t))
    guess = {name: value * 3 ** rng.uniform(-1, 1) for name, value in truth.items()}
    plant = ct.nlsys(update, lambda t, x, u, p: x[0], states=n, inputs=1, outputs=1, params=guess)
    with warnings.catch_warnings():
        warnings.simplefilter("error", NEOCWarning)
        try:
            return truth, fit_parameters(plant, (t, u, y), names)
        except (SynthesisError, NEOCWarning):
            return truth, None


def judged(seed):
    """Return whether a fit was given, whether it is the truth, and what its intervals cover."""
    truth, fit = random_fit(seed)
    if fit is None:
        return False, False, []
    errors = np.array([fit.params[name] - value for name, value in truth.items()])
    covered = [low <= truth[name] <= high for name, (low, high) in fit.ranges().items()]
    near = (np.abs(errors) < 5 * np.sqrt(np.diag(fit.covariance))).all()
    return True, bool(near and (np.abs(errors / list(truth.values())) < 0.25).all()), covered
