"""Symmetries of a problem, by which each optimal run stands for its mirror images too."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._numerics.modes import candidate_flips
from ..._problem.motion import Motion
from ..._problem.regulator import OperatingPoint
from ..._types import Array
from .samples import Samples

_MOST = 3  # images of a run; each takes memory, and more add little
_POINTS = 2000  # at which a symmetry is tried
_ALIKE = 1e-6  # relative; a trim and a linearisation are no more exact


class Mirror(NamedTuple):
    """Changes the signs of some states, and the signs or the order of the inputs."""

    states: Array  # matrices, for rows of z
    inputs: Array  # and of scaled inputs

    def image(self, samples: Samples) -> Samples:
        signed, order = self.inputs, np.abs(self.inputs)
        maps = dict.fromkeys(["z", "nearby"], self.states.astype(np.float32))
        maps |= dict.fromkeys(["demand", "side", "normal", "nearby_change"], signed)
        maps |= dict.fromkeys(["weight", "slope_weight", "nearby_weight"], order)
        maps["slopes"] = scipy.linalg.block_diag(signed, 1)
        return samples._replace(**{name: getattr(samples, name) @ T for name, T in maps.items()})

    def holds(self, point: OperatingPoint, z: Array, v: Array) -> bool:
        """Compare the plant, the cost and every limit at these rows with those at their images."""
        problem = point.problem
        motion = Motion(point, point, point.centre, balanced=True)
        ranges = [point.authority, *([] if point.steps is None else [point.steps])]
        edges = np.array(ranges).clip(-1e100, 1e100) / problem.input_scale
        if not np.allclose(np.sort(edges @ self.inputs, axis=1), edges, _ALIKE, 0):
            return False

        def seen(z: Array, v: Array, back: Array) -> list[Array]:
            inputs = point.inputs_at(v.T)
            rows, usage = motion(z.T, inputs), point.usage(motion.watched(z.T, inputs))
            return [back @ rows[:-1], rows[-1], np.sort(usage, axis=0)]

        v = v.clip(*edges[0])
        with np.errstate(all="ignore"):
            images = seen(z @ self.states, v @ self.inputs, self.states)
            pairs = zip(seen(z, v, np.eye(len(z.T))), images, strict=True)
            return all(
                (np.abs(a - b) <= _ALIKE * np.abs(a).max(axis=0, initial=0)).all() for a, b in pairs
            )


def with_images(samples: Samples, points: Sequence[OperatingPoint]) -> list[Samples]:
    """Return the samples, and their images under what holds there at all `points`."""
    few = slice(None, None, max(len(samples.z) // _POINTS, 1))
    z, v = samples.z[few].astype(float), samples.demand[few]
    candidates = _candidates(points[0])
    mirrors = [each for each in candidates if all(each.holds(point, z, v) for point in points)]
    return [samples, *(mirror.image(samples) for mirror in mirrors[:_MOST])]


def _candidates(point: OperatingPoint) -> list[Mirror]:
    """Return flips of coupled states, with each input sent to the one that acts as its image."""
    problem, found = point.problem, []
    local = point.plain.scaled(problem.scale, problem.input_scale)
    shapes, same = local.B / (np.linalg.norm(local.B, axis=0) + 1e-300), np.eye(len(local.R))
    for flips in candidate_flips(local):
        signs = 1 - 2 * flips
        cosines = (signs * shapes.T) @ shapes
        partners = (np.abs(cosines) + _ALIKE * same).argmax(axis=1)
        E = same[partners] * np.sign(cosines)
        if np.array_equal(E @ E.T, np.eye(len(E))):
            states = scipy.linalg.block_diag(np.diag(signs), *[E] * problem.memory.depth)
            found.append(Mirror(states, E))
    return found
