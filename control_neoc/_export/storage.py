"""The file of a portable law: a NumPy .npz archive. docs/export.md describes the format."""

import contextlib
import errno
import io
import math
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._problem.timebase import Timebase
from .._tuning.grid import Grid
from .._tuning.scheduling import MOST_PARAMETERS
from .._types import Array
from .tables import Evaluator, Piece, Tables

FORMAT, VERSION = "control-neoc law", 1
MOST_BYTES = 2**28  # unpacked; the largest law that can be designed takes far less
MOST_LAYERS, MOST_DEGREE = 8, 255
_MOST_ENTRIES = 100_000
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
        "trim",
        "error",
    ):
        entries[name] = getattr(tables, name)
    entries |= {"logarithmic": np.array(tables.grid.logarithmic, bool)}
    entries |= {f"axis{j}": axis for j, axis in enumerate(tables.grid.axes)}
    entries["depths"] = np.array([len(piece.layers) for piece in tables.pieces])
    for k, piece in enumerate(tables.pieces):
        entries |= {
            f"piece{k}_{name}": getattr(piece, name)
            for name in ("reach", "fade", "tree", "weights")
        }
        entries |= {f"piece{k}_layer{i}": layer for i, layer in enumerate(piece.layers)}
    return entries


def write_atomically(path: Path, content: bytes) -> None:
    """Replace a file in one step, so that a failure leaves what was there."""
    target = Path(os.path.realpath(path))
    if target.is_file() and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise PermissionError(errno.EACCES, "The file is write-protected", os.fspath(path))
    scratch = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with scratch.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.is_file():
            scratch.chmod(target.stat().st_mode)
        os.replace(scratch, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):  # it may never have been made
            scratch.unlink()


def save(tables: Tables, path: Path) -> None:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, value in _entries(tables).items():
            # The fixed date of a bare ZipInfo makes equal laws give equal files.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.lib.format.write_array(member, np.array(value, order="C"), allow_pickle=False)
    write_atomically(path, buffer.getvalue())


class _Reader:
    """Hands out an archive's arrays, each checked before its data are read."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, members = archive, archive.infolist()
        if len(members) > _MOST_ENTRIES or sum(member.file_size for member in members) > MOST_BYTES:
            raise ValueError(f"it declares an absurd size, past the limit of {MOST_BYTES} bytes")
        self.names = {member.filename.removesuffix(".npy") for member in members}

    def __call__(self, name: str, kind: str, *shape: int | None) -> Array:
        """Return an array of this kind of dtype and this shape, in which None is any length."""
        if name not in self.names:
            raise ValueError(f"the entry {name!r} is missing")
        with self._archive.open(f"{name}.npy") as member:
            old = np.lib.format.read_magic(member) == (1, 0)
            read_header = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )
            found, by_columns, dtype = read_header(member)
            if dtype.kind != kind or not dtype.itemsize:
                raise ValueError(f"the entry {name!r} has the wrong type, {dtype}")
            size = self._archive.getinfo(f"{name}.npy").file_size - member.tell()
            if math.prod(found) * dtype.itemsize != size or max(found, default=0) > MOST_BYTES:
                raise ValueError(
                    f"the entry {name!r} declares the size {found}, but holds {size} bytes"
                )
            if len(found) != len(shape) or any(
                a not in (None, b) for a, b in zip(shape, found, strict=True)
            ):
                raise ValueError(
                    f"the entry {name!r} has the shape {found}, which does not fit the others"
                )
            array = np.frombuffer(member.read(), dtype).reshape(
                found, order="F" if by_columns else "C"
            )
        if kind == "f" and not np.isfinite(array).all():
            raise ValueError(f"the entry {name!r} holds non-finite numbers")
        return np.array(array, {"f": float, "i": int, "b": bool, "U": str}[kind], order="C")


def _require(condition: Any, name: str) -> None:
    if not np.all(condition):
        raise ValueError(f"the entry {name!r} holds values that make no sense")


def load(path: Path) -> Tables:
    with path.open("rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                return _tables(_Reader(archive))
        except zipfile.BadZipFile as error:
            cause = f"it is truncated, damaged or not an .npz archive ({error})"
        except ValueError as error:
            cause = str(error)
        except Exception as error:  # a damaged archive fails in the unpacker in many ways
            cause = f"it is damaged ({error!r:.100})"
    raise ValueError(f"cannot load the law in {path}: {cause}")


def _tables(read: _Reader) -> Tables:
    if "format" not in read.names or read("format", "U") != FORMAT:
        raise ValueError("it is an archive of something else, not one that save() wrote")
    if (version := int(read("version", "i"))) > VERSION:
        raise ValueError(
            f"it has version {version} of the format, which is newer than {VERSION}; "
            "upgrade control-neoc"
        )
    _require(version == VERSION, "version")
    states, inputs, parameters = (
        tuple(read(name, "U", None).tolist()) for name in ("states", "inputs", "parameters")
    )
    controlled, n, count = read("controlled", "i", None), len(states), len(parameters)
    integrated, m = read("integrated", "f", None, None), len(controlled)
    _require(count <= MOST_PARAMETERS and len(set(parameters)) == count, "parameters")
    _require(0 < m == len(set(controlled) & set(range(len(inputs)))), "controlled")
    _require(sum(integrated.shape) == n and integrated.shape[1], "integrated")
    grid, depths = _grid(read, count), read("depths", "i", None)
    nodes = math.prod(map(len, grid.axes))
    _require(len(depths) == nodes if count else 0 < len(depths) <= 2**MOST_PARAMETERS, "depths")
    tables = Tables(
        states=states,
        inputs=inputs,
        parameters=parameters,
        timebase=_timebase(str(read("time", "U")), float(read("dt", "f"))),
        controlled=controlled,
        limited=read("limited", "b", 2, m),
        angles=read("angles", "b", n),
        integrated=integrated,
        scale=read("scale", "f", n),
        region=read("region", "f", 2, n),
        defaults=read("defaults", "f", count),
        grid=grid,
        trim=read("trim", "f", *[None] * count, n + len(inputs) + 2 * m + integrated.shape[1]),
        pieces=tuple(
            _piece(read, f"piece{k}_", depth, n, (1 + count, m)) for k, depth in enumerate(depths)
        ),
        error=float(read("error", "f")),
    )
    _require(tables.scale > 0, "scale")
    _require(tables.region[0] <= tables.region[1], "region")
    _require(tables.defaults == tables.defaults.clip(*grid.ranges), "defaults")
    _require(tables.trim.size and np.less(*Evaluator(tables, tables.defaults).limits).all(), "trim")
    _require(tables.error >= 0, "error")
    return tables


def _timebase(kind: str, dt: float) -> Timebase:
    _require(kind in _TIMES, "time")
    _require(dt > 0 if kind in _TIMES[2:] else dt == 0, "dt")
    return Timebase({"unspecified": None, "steps": True}.get(kind, dt or 0), kind == "sampled")


def _grid(read: _Reader, count: int) -> Grid:
    grid = Grid(
        tuple(read(f"axis{j}", "f", None) for j in range(count)),
        tuple(read("logarithmic", "b", count).tolist()),
    )
    for j, (axis, logarithmic) in enumerate(zip(grid.axes, grid.logarithmic, strict=True)):
        _require(
            len(axis) > 1 and (axis[1:] > axis[:-1]).all() and (axis[0] > 0 or not logarithmic),
            f"axis{j}",
        )
    return grid


def _piece(read: _Reader, prefix: str, depth: int, n: int, outputs: tuple[int, int]) -> Piece:
    _require(0 <= depth <= MOST_LAYERS, "depths")
    layers: list[Array] = []
    for i in range(depth):
        layers.append(read(f"{prefix}layer{i}", "f", None, 1 + (len(layers[-1]) if layers else n)))
        _require(len(layers[-1]), f"{prefix}layer{i}")
    degrees, factors = (tree := read(f"{prefix}tree", "i", None, 2)).T
    ordered = (degrees >= 1) & (degrees <= MOST_DEGREE) & (np.diff(degrees, prepend=0) <= 1)
    _require(ordered & (factors >= 0) & (factors < n), f"{prefix}tree")
    _require((fade := read(f"{prefix}fade", "f", n)) >= 0, f"{prefix}fade")
    features = 1 + n + (len(layers[-1]) if layers else 0) + len(tree)
    return Piece(
        read(f"{prefix}reach", "f", None, n),
        tuple(layers),
        fade,
        tree,
        read(f"{prefix}weights", "f", features, *outputs),
    )
