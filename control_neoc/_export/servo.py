"""A design with set points as `Tables`. These are what runs, in Python as in C."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._errors import warn
from .._methods.extremals.feedback import GatedFeedback
from .._methods.lqr.lqr_solution import stabilising_solution
from .._methods.tuning.family import Family
from .._model.model import Model
from .._model.reading.arguments import intervals
from .._model.symbols import adopt
from .._numerics.approximation.series import Series
from .._problem.laws.feedback import Feedback
from .._problem.laws.online import OnlineFeedback
from .._problem.sensors import Sensors
from .._problem.servo.targets import preconditioned_solve, pruned
from .._runtime.links.filter import Filter
from .._runtime.portable.evaluator import PortablePolicy
from .._runtime.portable.tables import LinkFunction, Tables, TargetTables
from .._types import Array, Params, Tick
from .exporting import exported_neoc, guard_of, law_of, operating_of, tables_of
from .links import function_of, sensing_of
from .source import ExportSource, linear_law

_REGION = 3  # times the domain, which is of steps from the middle of the ranges


def signal_ranges(
    family: Family, scheduled: Any, signals: Sequence[str]
) -> dict[str, tuple[float, float]]:
    """Read the user's range for each of some signals, but for set points, which have their own."""
    if not (scheduled is None or isinstance(scheduled, Mapping)):
        raise TypeError(f"scheduled must be a dict, {{name: (low, high)}}, not {scheduled!r:.60}")
    ranges, targets = {}, family.problem.targets
    for name in signals:
        if not (targets and name in targets.setpoints.ranges):
            low, high = ranges[name] = tuple(
                intervals((scheduled or {})[name], "scheduled", [name])[:, 0]
            )
            if (held := family.held_range(name, low, high)) != (low, high):
                warn(
                    f"NEOC held only for {name} in ({held[0]:.4g}, {held[1]:.4g}); use a schedule()"
                )
    return ranges


def exported_design(family: Family, ranges: Mapping[str, Any], tick: Tick) -> Tables:
    """Return state feedback whose signals are any set points, and then those with `ranges`."""
    problem = family.problem
    if not problem.targets:
        return exported_neoc(family, ranges, tick)
    x = problem.nominal.states_at(family.typical_points())
    probes = x[: len(problem.scale)], family.origin.law()(x)
    tables = servo_tables(family, {**problem.targets.setpoints.ranges, **ranges}, probes)
    if tables.untraced:
        raise ValueError(f"set points are exported with their model: {problem.pointwise}")
    return with_error(tables, family)


def with_error(tables: Tables, family: Family) -> Tables:
    """Add by how much the inputs of a servo's tables differ from those of its design."""
    source = ExportSource(family, tables.parameters, tables.grid, family.neoc)
    guarding = tables.guarding and replace(tables.guarding, margins=0 * tables.guarding.margins)
    plain, errors = tables.sharing(guarding=guarding), [0.0]
    for location, law in source.checked_laws().items():
        x = law.point.states_at(family.typical_points())
        differences = np.linalg.norm(PortablePolicy(plain, location)(x) - law(x), axis=0)
        # Where nothing keeps the limits, a plan may fall either way.
        errors.append(np.quantile(differences, 0.9 if tables.planning else 1))
    return tables.sharing(error=float(np.max(errors)))


def servo_tables(
    family: Family,
    ranges: Mapping[str, Any],
    probes: tuple[Array, Array],
    filtering: tuple[Sensors, Filter] | None = None,
) -> Tables:
    """`ranges` are those of the signals and then of the estimates."""
    problem, law, source = family.problem, family.origin.law(), ExportSource.over(family, ranges)
    targets, nominal, n = problem.targets, problem.nominal, len(problem.scale)
    assert targets
    # The solver replaces these parts of the trim. The drift only marks what travels.
    solved = {"x": nominal.centre, "u": nominal.u, "resting": operating_of(law).resting}
    solved["drift"] = targets.setpoints.travelling.astype(float)

    def entries(other: Feedback) -> Array:
        return np.concatenate(operating_of(other)._replace(**solved))

    plain = not isinstance(law, (GatedFeedback, OnlineFeedback))
    parts = linear_law(source, _lqr_gain) if plain else law_of(source)
    tables = tables_of(law, source, Series.constant(entries(law), len(source.names)), parts)
    # A plan needs only its limits of the other entries, and may have those exactly.
    exact = tables.moving or (problem.constraints.constant and not _clipped(law))
    if not (tables.planning and exact):
        trim = source.series(entries, lambda values: np.abs(values).max(axis=0) + 1e-300, 1e-9, 60)
        tables = replace(tables, trim=trim[0])
    moved = nominal.params | dict(
        zip(source.names, source.grid.centre(source.grid.cells[0], 0.7), strict=True)
    )
    points = [(params, probes[0][:n], probes[1]) for params in (nominal.params, moved)]
    tables = replace(
        tables,
        region=_REGION * np.outer([-1, 1], np.ones(len(tables.scale))),
        guarding=guard_of(law, source.names, points, function_of),
        sensing=filtering and sensing_of(*filtering, tables, probes, strict=False),
        compiled=True,
    )
    w, limits = np.append(nominal.x, nominal.u)[:, None], targets.limit_arguments(nominal.params)
    step = function_of(
        targets.step, source.names, [(params, w, limits) for params in (nominal.params, moved)]
    )
    rows, held = np.array(targets.setpoints.rows), list(targets.setpoints.ranges)
    places = np.array([source.names.index(name) for name in held] or [-1] * len(rows))
    settle = None
    if filtering and nominal.timebase.discrete and (rows < len(filtering[0].outputs)).all():
        settle = _settle(filtering[0], tables.signals)
    return replace(
        tables,
        targeting=TargetTables(
            step, places, rows, targets.setpoints.yielding, settle, targets.has_spare
        ),
    )


def _clipped(law: Feedback) -> bool:
    return isinstance(law, OnlineFeedback) and law.planning.clipped


def _lqr_gain(law: Feedback) -> Array:
    return stabilising_solution(law.point).K


def _settle(sensors: Sensors, signals: list[str]) -> LinkFunction:
    """Return a step towards the estimate that is at rest, and explains a measurement."""
    point, model = sensors.problem.nominal, sensors.model()
    start, u = sensors.start[:, None], point.u[:, None]
    assert sensors.problem.targets
    resting = np.append(
        ~sensors.problem.targets.setpoints.travelling, np.ones(len(sensors.outputs), bool)
    )
    slopes = np.vstack([part(start, u)[1][..., 0] for part in model]) - _identity(sensors)
    slopes = slopes[resting] * sensors.scale
    rows = np.linalg.norm(slopes, axis=1) + 1e-300
    inverse = sensors.scale[:, None] * np.linalg.pinv(slopes / rows[:, None], 1e-9) / rows
    unseen = np.eye(len(start)) - inverse @ slopes / sensors.scale
    step = partial(_settling_step, sensors, resting, pruned(np.hstack([inverse, unseen])))
    settle = Model(
        step, len(start) + 1, "the first estimate", sensors.models[0].names, True, sensors.models
    )
    y = model.outputs(start, u)[0]
    probe: Any = (point.params, start + 1e-3 * sensors.scale[:, None], u, y)
    return function_of(settle, signals, [probe])


def _identity(sensors: Sensors) -> Array:
    """Return what the slopes of the update and the outputs hold beyond those of the change."""
    n = len(sensors.problem.scale)
    identity = np.zeros((n + len(sensors.outputs), len(sensors.start)))
    if sensors.problem.plant.discrete:
        identity[:n, :n] = np.eye(n)
    return identity


def _settling_step(
    sensors: Sensors,
    resting: Array,
    inverse: Array,
    estimate: Array,
    u: Array,
    y: Array,
    params: Params,
) -> Array:
    (update, A), (outputs, C) = (
        model.jacobian(params, sensors.steps, estimate, u) for model in sensors.models
    )
    identity, zero = _identity(sensors), 0 * estimate[:1]
    residual = (np.concatenate([update, outputs - y]) - identity @ estimate)[resting]
    slopes = (np.concatenate([A, C], axis=1).transpose(1, 2, 0) - identity[:, :, None])[resting]
    # What nothing shows is asked to stay where it is.
    matrix = np.concatenate([slopes, np.eye(len(estimate))[:, :, None] + zero])
    right = -np.concatenate([residual, 0 * estimate])[:, None]
    move = preconditioned_solve(inverse, matrix, right)[:, 0]
    return adopt(
        np.concatenate([estimate + move, np.abs(move / sensors.scale[:, None]).max(axis=0)[None]])
    )
