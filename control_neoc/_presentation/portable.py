"""`PortableLaw` and `load`."""

import os
from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._errors import listed, warn
from .._export import storage
from .._export.archive import write_atomically
from .._export.c.source import sources
from .._export.tables import Evaluator, Tables
from .._reading.arguments import law_states, nearest, with_remembered
from .._reading.parameters import mapping, real_number
from .._runtime.filter import Sensed
from .._types import Array, Params
from .loops import estimating, systems, timed
from .loops.tuners import Placeholders, scheduled_names
from .reports.tables import as_fields


class _AtPoint(Evaluator):
    """Gives a portable law what a controller asks of a law and its condition."""

    @property
    def condition(self) -> "_AtPoint":
        return self

    @property
    def centre(self) -> Array:
        return self.trim.x

    @property
    def u(self) -> Array:
        return self.trim.u

    @property
    def drift(self) -> Array:
        return self.trim.drift

    @property
    def velocity(self) -> Array:
        timebase = self.tables.timebase
        return self.drift / (timebase.period if timebase.stepping_plant else 1)

    def integrator_update(self, states: Array) -> Array:
        tables = self.tables
        errors = tables.integrated @ self.wrapped(states)[: tables.nplant]
        return tables.timebase.accumulate(states[tables.nplant :][: len(errors)], errors)


class _Following:
    """Supplies a portable law for the parameters of a simulation and the scheduled signals."""

    def __init__(self, tables: Tables, scheduled: Any) -> None:
        self._tables, self._warned = tables, False
        estimated = tables.sensing.estimated if tables.sensing else ()
        self.scheduled = [*estimated, *scheduled_names(scheduled, tables.signals, tables.states)]
        self.nominal = _AtPoint(tables, tables.defaults.clip(*tables.grid.ranges))
        self._latest = tables.defaults.tolist(), self.nominal
        self._placeholders = Placeholders()

    def __call__(self, params: Params, signals: Array, t: float | None = None) -> _AtPoint:
        tables, given = (
            self._tables,
            params | dict(zip(self.scheduled, signals.tolist(), strict=True)),
        )
        point = _point(tables, {name: given[name] for name in tables.parameters if name in given})
        provisional = self._placeholders.possible(not signals.all(), t)
        if not (self._warned or provisional) and (
            fault := tables.grid.outside(tables.parameters, point)
        ):
            self._warned = warn(f"{fault}, so the controller keeps the law of the nearest edge")
        if (latest := self._latest)[0] != point:
            latest = self._latest = point, _AtPoint(tables, np.clip(point, *tables.grid.ranges))
        return latest[1]


def _point(tables: Tables, params: Any) -> list[float]:
    values = dict(zip(tables.parameters, tables.defaults.tolist(), strict=True))
    for name, value in mapping(params, "params").items():
        if name not in values:
            raise ValueError(f"the portable law has no parameter {name!r}{nearest(name, values)}")
        values[name] = real_number(name, value)
    return list(values.values())


def _sensed(tables: Tables, signals: Params) -> Sensed:
    assert tables.sensing
    values = dict(
        zip(tables.parameters, np.clip(_point(tables, signals), *tables.grid.ranges), strict=True)
    )
    return tables.sensing.model(np.array([values[name] for name in tables.signals]))


class PortableLaw:
    """A law or a schedule as arrays and names: it needs no plant and no user function.

    `load` and every ``export`` make these. That of a `TrajectoryLaw` is called as ``law(t, x)``,
    and its one parameter in C is the time.

    Examples
    --------
    >>> from control_neoc import lqr_sensitivity
    >>> lqr_sensitivity([[0]], [[1]], 4, 1).nominal.export()([1.5])
    array([-3.])
    """

    def __init__(self, tables: Tables) -> None:
        self._tables = tables

    def __repr__(self) -> str:
        tables = self._tables
        fields = {
            "states": listed(self._own),
            "inputs": listed(tables.inputs),
            "parameters": listed(tables.signals),
            "time": str(tables.timebase),
            "error": f"{tables.error:.3g}",
        }
        if tables.sensing:
            fields["measures"] = listed(tables.sensing.outputs)
            fields["estimates"] = listed(tables.sensing.estimated)
        return as_fields("Portable law", fields)

    @property
    def _own(self) -> tuple[str, ...]:
        return self._tables.states[: len(self._tables.states) - self._tables.memory.size]

    @property
    def parameters(self) -> list[str]:
        """The scheduled names, in the order in which the C takes them."""
        return self._tables.signals

    @property
    def error(self) -> float:
        """The largest difference of its input from its source's, over the domain and the runs."""
        return self._tables.error

    def __call__(
        self, x: ArrayLike, params: Params | None = None, *, remembered: ArrayLike | None = None
    ) -> Array:
        """Return the plant's inputs, as the source does.

        Parameters
        ----------
        x : (n,) or (n, k) array_like
            States in the plant's own coordinates, followed by any integrators.
        params : dict, optional
            Values of `parameters`, within their ranges; those left out are nominal.
        remembered : array_like, optional
            As for a `Law`.
        """
        tables = self._tables
        point = _point(tables, params)
        if fault := tables.grid.outside(tables.parameters, point):
            raise ValueError(fault)
        law, memory = Evaluator(tables, point) if params else self._nominal, tables.memory
        return law(
            with_remembered(
                law_states(x, self._own), remembered, memory.of(law.trim.x), memory.width
            )
        )

    @cached_property
    def _nominal(self) -> Evaluator:
        return Evaluator(self._tables, self._tables.defaults.tolist())

    def controller(
        self, scheduled: str | Sequence[str] | None = None, *, name: str | None = None
    ) -> ct.NonlinearIOSystem:
        """As its source's. Outside the ranges it warns, and keeps the edge's law and trim."""
        tables = self._tables
        tuner, drifts = (
            _Following(tables, scheduled),
            slice(tables.starts.drift, tables.starts.rates),
        )
        moving = np.asarray(tables.trim.reshape(-1, tables.trim.shape[-1])[:, drifts].any(axis=0))
        names, rest = (list(tables.states), list(tables.inputs)), (tables.memory, tables.controlled)
        layout = systems.Layout(*names, moving, tables.timebase, *rest, tuner.nominal.u)
        if not (sensing := tables.sensing):
            return systems.controller(tuner, name, layout)
        link = estimating.Link(
            sensing.filter, partial(_sensed, tables), sensing.outputs, sensing.estimated
        )
        return estimating.controller(estimating.Estimating(tuner, layout, link), layout, name)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned ``.npz`` archive to exactly this path, all at once or not at all."""
        storage.save(self._tables, Path(path))

    def write_c(self, directory: str | os.PathLike[str], name: str, dtype: Any = "float64") -> None:
        """Write ``NAME.h`` and ``NAME.c``, with ``NAME_control``, ``NAME_step`` and ``NAME_trim``.

        Parameters
        ----------
        directory : str or Path
            Where to write them; it is made if need be.
        name : str
            A C identifier.
        dtype : {"float64", "float32"}
            Whether the code computes in ``double`` or in ``float``.
        """
        texts = sources(self._tables, name, dtype)
        Path(directory).mkdir(parents=True, exist_ok=True)
        for filename, text in texts.items():
            write_atomically(Path(directory, filename), text.encode("ascii"))


class _PortableTrajectory(PortableLaw):
    """A portable law of the time and the state."""

    def __call__(self, t: float, x: ArrayLike) -> Array:  # type: ignore[override]
        tables = self._tables
        return Evaluator(tables, np.clip([t], *tables.grid.ranges))(law_states(x, tables.states))

    def controller(self, *, name: str | None = None) -> ct.NonlinearIOSystem:  # type: ignore[override]
        return timed.controller(
            self, self._tables.states, self._tables.inputs, self._tables.timebase.dt, name
        )


def portable_law(tables: Tables) -> PortableLaw:
    return (_PortableTrajectory if tables.course else PortableLaw)(tables)


def load(path: str | os.PathLike[str]) -> PortableLaw:
    """Read a law that `PortableLaw.save` wrote. Nothing in the file is run.

    Parameters
    ----------
    path : str or Path
        The file.

    Raises
    ------
    ValueError
        If the file is damaged, of another kind, or from a newer release.
    """
    return portable_law(storage.load(Path(path)))
