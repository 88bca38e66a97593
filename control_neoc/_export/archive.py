"""A NumPy .npz archive, written all at once and read without trust."""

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

from .._types import Array

MOST_BYTES = 2**28  # unpacked; the largest law that can be designed takes far less
_MOST_ENTRIES = 100_000
_GROWTH, _ALWAYS = (
    200,
    2**22,
)  # the bytes that reading may take for each stored one, and in any case
_NAME = 64  # bytes that Python takes for a string, beyond its letters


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


def archive_bytes(entries: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, value in entries.items():
            # The fixed date of a bare ZipInfo makes equal laws give equal files.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.lib.format.write_array(member, np.array(value, order="C"), allow_pickle=False)
    return buffer.getvalue()


class Reader:
    """Hands out an archive's arrays, each checked before its data are read."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, members = archive, archive.infolist()
        if len(members) > _MOST_ENTRIES or sum(member.file_size for member in members) > MOST_BYTES:
            raise ValueError(f"it declares an absurd size, past the limit of {MOST_BYTES} bytes")
        stored = sum(member.compress_size for member in members)
        self._taken, self._room = 0, min(_GROWTH * stored + _ALWAYS, MOST_BYTES)
        self.names = {member.filename.removesuffix(".npy") for member in members}
        if len(self.names) < len(members):
            raise ValueError("two of its entries have the same name")
        self.unread = set(self.names)

    def __call__(self, name: str, kind: str, *shape: int | None, finite: bool = True) -> Array:
        """Return an array of this kind of dtype and this shape, in which None is any length."""
        if name not in self.names:
            raise ValueError(f"the entry {name!r} is missing")
        self.unread.discard(name)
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
            # A number takes 8 bytes once it is read, however it was stored.
            each = max(dtype.itemsize, 1 if kind == "b" else 8) + (_NAME if kind == "U" else 0)
            self._taken += math.prod(found) * each
            if self._taken > self._room:
                raise ValueError(
                    f"the entry {name!r} has an absurd size, past the limit of {self._room} bytes "
                    "for a file of this size"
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
        if kind == "f" and finite and not np.isfinite(array).all():
            raise ValueError(f"the entry {name!r} holds non-finite numbers")
        return np.array(array, {"f": float, "i": int, "b": bool, "U": str}[kind], order="C")


def require(condition: Any, name: str) -> None:
    if not np.all(condition):
        raise ValueError(f"the entry {name!r} holds values that make no sense")
