"""`PortableLaw` and `load`."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._errors import listed
from .._export import storage
from .._export.archive import write_atomically
from .._export.c.source import sources
from .._model.reading.arguments import law_states, nearest, over_states, with_remembered
from .._model.reading.parameters import mapping, real_number
from .._runtime.portable.evaluator import PortablePolicy, controller_of
from .._runtime.portable.tables import Tables
from .._runtime.systems import controller_system
from .._simulation.subject import Subject
from .._synthesis.subjects import portable_subject
from .._types import Array, Params
from .progress import working
from .reports.certificate import Certificate, certify
from .reports.tables import as_fields
from .reviewed import Reviewed


def _parameter_values(tables: Tables, params: Any) -> list[float]:
    values = dict(zip(tables.parameters, tables.defaults.tolist(), strict=True))
    for name, value in mapping(params, "params").items():
        if name not in values:
            raise ValueError(f"the portable law has no parameter {name!r}{nearest(name, values)}")
        values[name] = real_number(name, value)
    return list(values.values())


class PortableLaw(Reviewed):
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
        parameters = _parameter_values(tables, params)
        if fault := tables.grid.outside(tables.parameters, parameters):
            raise ValueError(fault)
        law, memory = PortablePolicy(tables, parameters) if params else self._nominal, tables.memory
        at_trim = memory.of(law.trim.states[:, 0])

        def inputs(x: ArrayLike) -> Array:
            return law(with_remembered(law_states(x, self._own), remembered, at_trim, memory.width))

        return over_states(inputs, x)

    @cached_property
    def _nominal(self) -> PortablePolicy:
        return PortablePolicy(self._tables, self._tables.defaults.tolist())

    def controller(
        self,
        scheduled: str | Sequence[str] | None = None,
        *,
        applied: bool = False,
        name: str | None = None,
    ) -> ct.NonlinearIOSystem:
        """As its source's. Outside the ranges it warns, and keeps the edge's law and trim."""
        return controller_system(controller_of(self._tables, scheduled, applied), name)

    def _subject(self, many: bool = False, scheduled: Any = None) -> Subject:
        if self._tables.time_varying:
            raise ValueError(
                "a trajectory's law has no trim to be checked at; use its source's verify()"
            )
        return portable_subject(self._tables, scheduled)

    def certify(
        self,
        params: Mapping[str, Any] | None = None,
        *,
        plant: Any = None,
        scheduled: Any = None,
        runs: int = 1000,
        seed: int = 0,
    ) -> Certificate:
        """As `OutputFeedback.certify`, on a `plant`. Starts fill half the tested region."""
        with working("certify", None) as tick:
            return certify(self._bench(params, plant, scheduled), runs, seed, tick)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned ``.npz`` archive to exactly this path, all at once or not at all."""
        storage.save(self._tables, Path(path))

    def write_c(self, directory: str | os.PathLike[str], name: str, dtype: Any = "float64") -> None:
        """Write ``NAME.h`` and ``NAME.c``, with ``NAME_step`` and the functions beside it.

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
        law = PortablePolicy(tables, np.clip([t], *tables.grid.ranges))
        return over_states(lambda x: law(law_states(x, tables.states)), x)


def portable_law(tables: Tables) -> PortableLaw:
    return (_PortableTrajectory if tables.time_varying else PortableLaw)(tables)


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
