"""What coming values of the signals add to the input: the optimum for a linear plant.

When a signal changes, the trim moves by T times that change, so the deviation jumps by w = -T ds.
Knowing the jumps to come adds  -H^-1 B' sum over j of (A - B K)'^j S w_j  to LQR's input.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._methods.lqr.lqr_solution import stabilising_solution
from .._model.reading.arguments import whole_number
from .._problem.regulator import RegulatorProblem
from .._runtime.controller import Controller
from .._runtime.portable.tables import Tables
from .._types import Array

_MOST_SAMPLES = 1000
_NUDGE = 1e-5  # of a signal's size


def previewing(controller: Controller, problem: RegulatorProblem, samples: int) -> Controller:
    """Return a controller that takes so many coming values of each of its signals."""
    if not (samples and controller.signals):
        return controller
    if controller.layout.plan:
        return replace(controller, lookahead=samples)
    return replace(controller, preview=preview_gains(problem, controller.signals, samples))


def previewed(tables: Tables, problem: RegulatorProblem, samples: int) -> Tables:
    """As `previewing`, for a portable law."""
    if not (samples and tables.signals):
        return tables
    if tables.planning:
        return tables.sharing(planning=replace(tables.planning, ahead=samples))
    return tables.sharing(preview=preview_gains(problem, tables.signals, samples))


def read_preview(preview: Any, problem: RegulatorProblem) -> int:
    samples = whole_number(preview, "preview", 0)
    if samples and not problem.nominal.timebase.discrete:
        raise ValueError("preview needs a discrete-time plant or a sample_time")
    if samples > _MOST_SAMPLES:
        raise ValueError(f"preview={samples} is past the size limit of {_MOST_SAMPLES} samples")
    return samples


def preview_gains(problem: RegulatorProblem, signals: Sequence[str], samples: int) -> Array:
    """Return a `Controller`'s.

    As much as can be is given to the law as a shift along the trims, which is a step of the set
    point that it knows how to take within its limits. The rest is added to its demand.
    """
    point, parameters = problem.nominal, problem.parameters
    problem.refuse_in_game("preview")
    riccati, local, columns = stabilising_solution(point), point.local, []
    for name in signals:
        value = point.params[name]
        step = _NUDGE * (parameters.sizes.get(name) or abs(value) or 1)
        ahead, behind = (
            problem.at(point.params | {name: value + s}, strict=False) for s in (step, -step)
        )
        columns.append((ahead.centre - behind.centre) / (2 * step))
    T = np.reshape(columns, (len(signals), len(point.centre))).T
    loop = local.A - local.B @ riccati.K
    gains = []
    costate = riccati.S @ T
    for _ in range(samples):
        gains.append(np.linalg.solve(riccati.input_hessian, local.B.T @ costate))
        costate = loop.T @ costate
    added, effect = np.stack(gains, axis=2), -riccati.K @ T / problem.input_scale[:, None]
    sizes = np.linalg.norm(T / problem.units[:, None], axis=0) + 1e-300
    # A trim that the law hardly answers would have to be shifted absurdly far.
    least = 0.01 * np.linalg.norm(riccati.K * problem.units / problem.input_scale[:, None], 2)
    left, values, right = np.linalg.svd(effect / sizes, full_matrices=False)
    inverse = (
        right.T * np.where(values > least, 1 / values.clip(least), 0) @ left.T / problem.input_scale
    )
    shift = np.tensordot(T / sizes @ inverse, added, 1)
    return np.concatenate([shift, added + np.tensordot(riccati.K, shift, 1)])
