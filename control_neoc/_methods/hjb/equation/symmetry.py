"""Sign flips of the states that leave the Hamilton-Jacobi-Bellman equation unchanged."""

from collections.abc import Callable

import numpy as np

from ...._types import Array
from .hamiltonian import Hamiltonian


def invariant_under(flips: Array, sample: Callable[[Array], Hamiltonian], z: Array) -> Array:
    """Return for each flip D whether f(Dz) = D f(z), m(Dz) = m(z) and gg'(Dz) = D gg'(z) D."""
    signs = np.vstack([np.ones(len(z)), 1 - 2 * flips]).T
    count, signs = signs.shape[1], np.repeat(signs, z.shape[1], axis=1)
    data = sample(signs * np.tile(z, count))
    gain = data.gain * signs
    along = data.signs * np.einsum("jip,i->jp", gain, np.cos(np.arange(len(z))))
    mixed = np.einsum("jip,jp->ip", gain, along)
    agrees = np.ones(len(flips), bool)
    for part in (data.drift * signs, data.cost[None], mixed, (gain**2).sum(axis=0)):
        images = part.reshape(len(part), count, -1)
        size = np.abs(images[:, :1]).max(axis=2, keepdims=True)
        agrees &= (np.abs(images[:, 1:] - images[:, :1]) <= 1e-8 * size + 1e-12 * size.max()).all(
            axis=(0, 2)
        )
    return agrees
