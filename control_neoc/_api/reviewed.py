"""The checks that a law and an output feedback share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import control as ct
import numpy as np

from .._methods.tuning.family import Family
from .._model.reading.arguments import intervals
from .._model.reading.parameters import mapping
from .._problem.laws.controllers import model_loop
from .._runtime.controller import Controller
from .._runtime.systems import loop_system
from .._simulation.linearised import LinearLoop
from .._simulation.margins import Margins
from .._simulation.subject import Bench, Subject
from .._synthesis.subjects import subject_of
from .._types import Params
from .progress import working
from .reports.certificate import Certificate
from .reports.review import Review, review

_REVIEWED_RUNS = 500  # without a failure, these show 99%


class Reviewed(ABC):
    """In each method, `plant` is a python-control system with the model's inputs and outputs.

    It may have more states: the model's are found by name, or else come first.
    """

    @abstractmethod
    def _subject(self, many: bool = False, scheduled: Any = None) -> Subject:
        """Return this controller for the simulator.

        If `many`, it is fit for very many runs, and has the signals of `told_ranges`.
        """

    def _bench(self, params: Any, plant: Any, scheduled: Any) -> Bench:
        told = told_ranges(params, scheduled)
        drawn = dict(scheduled) if isinstance(scheduled, Mapping) else {}
        return Bench(self._subject(True, told), drawn | dict(mapping(params, "params")), plant)

    @abstractmethod
    def certify(
        self,
        params: Mapping[str, Any] | None = None,
        *,
        plant: Any = None,
        scheduled: Any = None,
        runs: int = 5000,
        seed: int = 0,
    ) -> Certificate: ...

    def loop_transfer(self, params: Params | None = None, *, plant: Any = None) -> ct.StateSpace:
        """Return the loop at rest, with its filter converged, broken at the controlled inputs.

        Its sign suits ``ct.margin`` and ``ct.disk_margins``.

        Parameters
        ----------
        params : dict, optional
            New values for the plant alone, and any set points.
        plant : InputOutputSystem, optional
            The true plant, in place of the model. `params` are then its own.
        """
        with working():
            return self._linear(params, plant).transfer

    def _linear(self, params: Params | None, plant: Any) -> LinearLoop:
        loop = Bench(self._subject(), params, plant).linear()
        loop.warn_of_steps()
        return loop

    def margins(self, params: Params | None = None, *, plant: Any = None) -> Margins:
        """Return the gain, phase, delay and disk margins of `loop_transfer`.

        Parameters
        ----------
        params, plant : optional
            As for `loop_transfer`.
        """
        with working():
            return self._linear(params, plant).margins()

    def review(
        self, params: Mapping[str, Any] | None = None, *, plant: Any = None, scheduled: Any = None
    ) -> Review:
        """Return margins, step responses, the use of each limit and a certificate, as one page.

        Parameters
        ----------
        params, plant, scheduled : optional
            As for `certify`.
        """
        with working("review", None) as tick:
            found = self.certify(params, plant=plant, scheduled=scheduled, runs=_REVIEWED_RUNS)
            return review(self._bench(params, plant, scheduled), found, tick)


def told_ranges(params: Any, scheduled: Any) -> dict[str, tuple[float, float] | None]:
    """Return the signals of a check, each with the range that it is drawn from, if it has one."""
    names = [scheduled] if isinstance(scheduled, str) else list(scheduled or ())
    given = dict(mapping(params, "params")) | (scheduled if isinstance(scheduled, dict) else {})
    told: dict[str, tuple[float, float] | None] = dict.fromkeys(names)
    for name in (name for name in names if np.ndim(given.get(name, 0))):
        low, high = intervals(given[name], "scheduled", [name])[:, 0].tolist()
        told[name] = low, high
    return told


def loop_on(bench: Bench, name: str | None) -> ct.NonlinearIOSystem:
    """Return the closed loop around a plant that is not the model."""
    if bench.ranges:
        raise ValueError(
            f"a closed loop needs one value of {next(iter(bench.ranges))}, not a range"
        )
    subject = bench.subject
    return loop_system(subject.controller, bench.wiring, bench.params, subject.scale, name)


def retuned_loop(
    family: Family, controller: Controller, plant: Any, name: str | None
) -> ct.NonlinearIOSystem:
    """Return the closed loop of a design's controller, around `plant` or else its model."""
    if plant is None:
        return model_loop(controller, family.problem.nominal, family.problem.nominal.params, name)
    return loop_on(Bench(subject_of(family, family.origin.law(), controller), None, plant), name)
