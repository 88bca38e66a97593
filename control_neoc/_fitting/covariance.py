"""How well a log pins the parameters down, even if its errors are not white."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter
from scipy.sparse.csgraph import connected_components
from scipy.stats import chi2

from .._types import Array

_LAGS = 10  # of the test for whiteness, and of the errors' autoregression
_LEVEL = 1e-3  # the chance that white errors are called coloured
_DEPENDENT = 1e-6  # the least singular value of normalised slopes that tells parameters apart


class Uncertainty(NamedTuple):
    covariance: Array  # infinite for the parameters in `confounded`
    noise: Array  # the deviation of what is unpredictable in each output's errors
    coloured: Array  # whether each output's errors are not white
    widening: float  # the largest factor by which that has widened an interval
    confounded: list[list[int]]


def uncertainty(records: list[Array], slopes: list[Array], sizes: Array, count: int) -> Uncertainty:
    """Each record's errors are (k, outputs), NaN in gaps. Its slopes end with its start's."""
    parts = [(J / sizes[:, None])[np.isfinite(e)] for e, J in zip(records, slopes, strict=True)]
    lengths = np.linalg.norm(np.vstack(parts)[:, :count], axis=0) + 1e-300
    errors, unexplained = np.vstack(records), []
    for J in parts:  # what a change of the start can explain says nothing about the parameters
        starts = J[:, count:] / (np.linalg.norm(J[:, count:], axis=0) + 1e-300)
        unexplained.append(J[:, :count] - starts @ np.linalg.lstsq(starts, J[:, :count], 1e-9)[0])
    own, seen = np.vstack(unexplained) / lengths, np.isfinite(errors)
    _, values, vectors = np.linalg.svd(np.linalg.qr(own, "r"))
    known = values > _DEPENDENT
    inverse = vectors[known].T / values[known] ** 2 @ vectors[known]
    freedom = len(own) / max(len(own) - count - sum(J.shape[1] - count for J in parts), 1)

    columns, scores = np.zeros((*seen.shape, count)), np.zeros((len(seen), count))
    columns[seen], noise, coloured = own, sizes.copy(), np.zeros(len(sizes), bool)
    for i, rows in enumerate(seen.T):
        polynomial = _whitening(errors[rows, i])
        fresh = lfilter(polynomial, 1, errors[rows, i])
        # Each fresh error lingers in the later ones, so it meets the later slopes too.
        lingering = lfilter([1], polynomial, columns[rows, i][::-1], axis=0)[::-1]
        scores[rows] += lingering * (fresh / sizes[i])[:, None]
        if len(polynomial) > 1:
            coloured[i], noise[i] = True, np.sqrt(np.mean(fresh[len(polynomial) :] ** 2))

    covariance, widening = inverse, 1.0
    if coloured.any() and known.any():
        covariance = inverse @ (scores.T @ scores) @ inverse
        ratios = np.sqrt((np.diag(covariance) + 1e-300) / (np.diag(inverse) + 1e-300))
        shortfall = 1 / np.minimum(ratios, 1)
        covariance, widening = covariance * np.outer(shortfall, shortfall), max(ratios.max(), 1)
    covariance = freedom * covariance / np.outer(lengths, lengths).clip(1e-300)
    linked = np.abs(vectors[~known].T @ vectors[~known]) > 1e-4
    lost = np.flatnonzero(np.diag(linked))
    covariance[lost, lost] = np.inf
    labels = connected_components(linked)[1]
    groups = [lost[labels[lost] == label].tolist() for label in np.unique(labels[lost])]
    return Uncertainty(covariance, noise * np.sqrt(freedom), coloured, float(widening), groups)


def _whitening(errors: Array) -> Array:
    """Return the autoregression that makes errors white; it is 1 if Ljung and Box's test passes."""
    count, lags = len(errors), np.arange(1, min(_LAGS, len(errors) // 5) + 1)
    if not (lags.size and errors.any()):
        return np.ones(1)
    correlation = np.array([errors[lag:] @ errors[:-lag] for lag in lags]) / (errors @ errors)
    statistic = count * (count + 2) * np.sum(correlation**2 / (count - lags))
    if chi2.sf(statistic, len(lags)) > _LEVEL:
        return np.ones(1)
    return np.append(1, -solve_toeplitz(np.append(1, correlation[:-1]), correlation))
