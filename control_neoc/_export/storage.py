"""The file of a portable law: a NumPy .npz archive. docs/export.md describes the format."""

import io
import math
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._methods.tuning.schedules import MOST_PARAMETERS
from .._numerics.approximation.grid import Grid
from .._numerics.approximation.series import Series
from .._runtime.links.memory import MOST_REMEMBERED, Memory
from .._runtime.links.timebase import Timebase
from .._runtime.portable.evaluator import PortablePolicy
from .._runtime.portable.tables import NodeLaw, Tables
from .._types import Array
from .archive import Reader, archive_bytes, require, write_atomically
from .stored_links import (
    filter_entries,
    gated_entries,
    guard_entries,
    moving_entries,
    plan_entries,
    read_filter,
    read_gated,
    read_guard,
    read_moving,
    read_plan,
    read_series,
    read_target,
    read_trajectory,
    series_entries,
    target_entries,
)

FORMAT, VERSION = "control-neoc law", 4
MOST_LAYERS, MOST_DEGREE = 8, 255
_MOST_PARAMETERS = 200  # with set points, each sensor may bring one
_REGULATOR_LINKS = {"gated", "target", "settle", "preview", "plan", "moving"}
_TIMES = ("continuous", "unspecified", "discrete", "steps", "sampled")


def _time_entries(timebase: Timebase) -> tuple[str, float]:
    if timebase.dt is None or timebase.dt is True:
        return ("steps", 1.0) if timebase.dt else ("unspecified", 0.0)
    kind = "sampled" if timebase.sampled else "discrete" if timebase.dt else "continuous"
    return kind, timebase.period


def _entries(tables: Tables) -> dict[str, Any]:
    time, dt = _time_entries(tables.timebase)
    entries: dict[str, Any] = {"format": FORMAT, "version": VERSION, "time": time, "dt": dt}
    entries |= {
        name: np.array(getattr(tables, name), str) for name in ("states", "inputs", "parameters")
    }
    for name in (
        "controlled",
        "limited",
        "angles",
        "integrated",
        "scale",
        "region",
        "defaults",
        "error",
        "rate_limited",
    ):
        entries[name] = getattr(tables, name)
    entries |= series_entries("trim", tables.trim)
    entries |= {"logarithmic": np.array(tables.grid.logarithmic, bool)}
    entries |= {f"axis{j}": axis for j, axis in enumerate(tables.grid.axes)}
    entries["depths"] = np.array([len(piece.layers) for piece in tables.pieces], int)
    for k, piece in enumerate(tables.pieces):
        entries |= {
            f"piece{k}_{name}": getattr(piece, name)
            for name in ("reach", "fade", "tree", "weights")
        }
        entries |= {f"piece{k}_layer{i}": layer for i, layer in enumerate(piece.layers)}
    entries |= {"delay": tables.memory.delay, "rated": tables.memory.rated}
    links: dict[str, Any] = {
        "guard": tables.guarding,
        "filter": tables.sensing,
        "course": tables.time_varying,
        "gated": tables.gated,
        "target": tables.targeting,
        "settle": tables.targeting and tables.targeting.settle,
        "preview": tables.preview is not None,
        "plan": tables.planning,
        "moving": tables.moving,
    }
    entries |= plan_entries(tables.planning) if tables.planning else {}
    entries |= moving_entries(tables.moving) if tables.moving else {}
    entries |= gated_entries(tables.gated) if tables.gated else {}
    entries |= target_entries(tables.targeting) if tables.targeting else {}
    entries |= {} if tables.preview is None else {"preview": tables.preview}
    entries["links"] = np.array([name for name, link in links.items() if link], str)
    entries |= guard_entries(tables.guarding) if tables.guarding else {}
    entries |= filter_entries(tables.sensing) if tables.sensing else {}
    if trajectory := tables.time_varying:
        entries |= {
            "course_breaks": trajectory.breaks,
            "course_coefficients": trajectory.coefficients,
        }
    return entries


def save(tables: Tables, path: Path) -> None:
    content = archive_bytes(_entries(tables))
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _tables(Reader(archive))
    except ValueError as error:
        raise ValueError(
            f"this law is past what load() accepts, so it is not saved: {error}. A stiff "
            "plant needs too many steps in a sample; leave its fastest modes out of the model"
        ) from None
    write_atomically(path, content)


def load(path: Path) -> Tables:
    with path.open("rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                return _tables(Reader(archive))
        except zipfile.BadZipFile as error:
            cause = f"it is truncated, damaged or not an .npz archive ({error})"
        except ValueError as error:
            cause = str(error)
        except Exception as error:  # a damaged archive fails in the unpacker in many ways
            cause = f"it is damaged ({error!r:.100})"
    raise ValueError(f"cannot load the law in {path}: {cause}")


def _tables(read: Reader) -> Tables:
    if "format" not in read.names or read("format", "U") != FORMAT:
        raise ValueError("it is an archive of something else, not one that save() wrote")
    if (version := int(read("version", "i"))) > VERSION:
        raise ValueError(
            f"it has version {version} of the format, which is newer than {VERSION}; "
            "upgrade control-neoc"
        )
    require(version >= 1, "version")
    states, inputs, parameters = (
        tuple(read(name, "U", None).tolist()) for name in ("states", "inputs", "parameters")
    )
    controlled, n, count = read("controlled", "i", None), len(states), len(parameters)
    integrated, m = read("integrated", "f", None, None), len(controlled)
    require(count <= _MOST_PARAMETERS and len(set(parameters)) == count, "parameters")
    require(0 < m == len(set(controlled) & set(range(len(inputs)))), "controlled")
    memory, rate_limited, links = Memory(m), np.zeros((2, m), bool), []
    if version > 1:  # which added these; the rest of version 1 means what it did
        memory = Memory(m, int(read("delay", "i")), bool(read("rated", "b")))
        rate_limited, links = read("rate_limited", "b", 2, m), read("links", "U", None).tolist()
    timebase = _timebase(str(read("time", "U")), float(read("dt", "f")))
    nplant = integrated.shape[1]
    require(memory.delay >= 0 and memory.size <= MOST_REMEMBERED, "delay")
    require(timebase.discrete or not memory.size, "delay")
    require(memory.rated or not rate_limited.any(), "rate_limited")
    require(sum(integrated.shape) + memory.size == n and nplant, "integrated")
    grid, depths = _grid(read, count), read("depths", "i", None)
    nodes, timed = math.prod(map(len, grid.axes)), "course" in links
    if version == 3 and any(name.startswith("target_settle") for name in read.names):
        links.append("settle")  # which that version did not list
    allowed = {"guard", "filter"} | ({"course"} if timed else _REGULATOR_LINKS)
    require(set(links) <= allowed, "links")
    if timed:
        require(count == 1 and not len(depths) and (n, m) == (nplant, len(inputs)), "links")
    elif "gated" in links or "plan" in links:
        require(not len(depths), "depths")
        require("plan" not in links or not {"gated", "preview"} & set(links), "links")
    elif count:
        require(len(depths) == 1 or (len(depths) == nodes and count <= MOST_PARAMETERS), "depths")
    else:
        require(0 < len(depths) <= 2**MOST_PARAMETERS, "depths")
    period = timebase.period if timebase.sampled else 0.0
    tables = Tables(
        states=states,
        inputs=inputs,
        parameters=parameters,
        timebase=timebase,
        controlled=controlled,
        limited=read("limited", "b", 2, m),
        angles=read("angles", "b", n),
        integrated=integrated,
        scale=read("scale", "f", n),
        region=read("region", "f", 2, n),
        defaults=read("defaults", "f", count),
        grid=grid,
        trim=read_series(read, "trim", count) if version > 2 else _tensor_series(read, count),
        pieces=tuple(
            _piece(read, f"piece{k}_", depth, n, (1 + count, m)) for k, depth in enumerate(depths)
        ),
        memory=memory,
        rate_limited=rate_limited,
        error=float(read("error", "f")),
        guarding=read_guard(read, version, nplant + 1 if timed else nplant, len(inputs) + count)
        if "guard" in links
        else None,
        sensing=read_filter(read, version, nplant, len(inputs), parameters, period)
        if "filter" in links
        else None,
        time_varying=read_trajectory(read, n, m) if timed else None,
        gated=read_gated(read, n, m, count) if "gated" in links else None,
    )
    if "target" in links:
        tables = replace(tables, targeting=read_target(read, tables, version, "settle" in links))
    if "plan" in links:
        tables = replace(tables, planning=read_plan(read, tables))
    if "moving" in links:
        tables = replace(tables, moving=read_moving(read, tables))
    if "preview" in links:
        tables = replace(tables, preview=read("preview", "f", n + m, len(tables.signals), None))
    require(tables.scale > 0, "scale")
    require(tables.region[0] <= tables.region[1], "region")
    require(tables.trim.coefficients.shape[1] == tables.starts.x, "trim")
    with np.errstate(all="ignore"):
        law = PortablePolicy.nominal(tables)
        require((np.less_equal if tables.planning else np.less)(*law.limits), "trim")
        if tables.guarding and not tables.planning:
            (low, high), resting = law.guard.limits.quantities, law.operating.resting
            require((low < resting) & (resting < high), "trim")
    require(tables.error >= 0, "error")
    if read.unread:
        raise ValueError(f"the entry {min(read.unread)!r:.60} has no place in this law")
    return tables


def _tensor_series(read: Reader, count: int) -> Series:
    """Before version 3, the trim had every product of orders."""
    tensor = read("trim", "f", *[None] * (count + 1))
    require(0 < tensor.size <= 10**7, "trim")
    return Series.from_tensor(tensor)


def _timebase(kind: str, dt: float) -> Timebase:
    require(kind in _TIMES, "time")
    require(dt > 0 if kind in _TIMES[2:] else dt == 0, "dt")
    return Timebase({"unspecified": None, "steps": True}.get(kind, dt or 0), kind == "sampled")


def _grid(read: Reader, count: int) -> Grid:
    grid = Grid(
        tuple(read(f"axis{j}", "f", None) for j in range(count)),
        tuple(read("logarithmic", "b", count).tolist()),
    )
    for j, (axis, logarithmic) in enumerate(zip(grid.axes, grid.logarithmic, strict=True)):
        require(
            len(axis) > 1 and (axis[1:] > axis[:-1]).all() and (axis[0] > 0 or not logarithmic),
            f"axis{j}",
        )
    return grid


def _piece(read: Reader, prefix: str, depth: int, n: int, outputs: tuple[int, int]) -> NodeLaw:
    require(0 <= depth <= MOST_LAYERS, "depths")
    layers: list[Array] = []
    for i in range(depth):
        layers.append(read(f"{prefix}layer{i}", "f", None, 1 + (len(layers[-1]) if layers else n)))
        require(len(layers[-1]), f"{prefix}layer{i}")
    degrees, factors = (tree := read(f"{prefix}tree", "i", None, 2)).T
    ordered = (degrees >= 1) & (degrees <= MOST_DEGREE) & (np.diff(degrees, prepend=0) <= 1)
    require(ordered & (factors >= 0) & (factors < n), f"{prefix}tree")
    require((fade := read(f"{prefix}fade", "f", n)) >= 0, f"{prefix}fade")
    features = 1 + n + (len(layers[-1]) if layers else 0) + len(tree)
    reach = read(f"{prefix}reach", "f", None, n)
    weights = read(f"{prefix}weights", "f", features, *outputs)
    return NodeLaw(reach, tuple(layers), fade, tree, weights)
