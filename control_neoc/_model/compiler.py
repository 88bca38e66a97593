"""C as a loaded library, where the machine has a compiler."""

import _ctypes
import ctypes
import os
import shlex
import subprocess
import tempfile
import weakref
from pathlib import Path
from typing import Any

EXPORTED = """
#ifdef _WIN32
__declspec(dllexport)
#else
__attribute__((visibility("default")))
#endif
"""
# These undo any -ffast-math in CC, which would change the rounding of the whole process.
_EXACT_ARITHMETIC = ("-fno-fast-math", "-fno-unsafe-math-optimizations", "-ffp-contract=off")


def compiled(source: str, level: str) -> Any:
    """Return the library, with its function `batch`; None without a compiler that works."""
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            Path(folder, "kernel.c").write_text(source, "ascii")
            command = [*shlex.split(os.environ.get("CC") or "cc"), level, *_EXACT_ARITHMETIC]
            command += ["-shared", "-fPIC", "kernel.c", "-o", "kernel.so", "-lm"]
            private = os.environ | {"TMPDIR": folder}
            subprocess.run(
                command, cwd=folder, env=private, check=True, capture_output=True, timeout=120
            )
            library = ctypes.CDLL(str(Path(folder, "kernel.so")))
        unload = getattr(_ctypes, "FreeLibrary" if os.name == "nt" else "dlclose")
        weakref.finalize(library, unload, library._handle).atexit = False
        library.batch.restype = None
    except (OSError, ValueError, AttributeError, subprocess.SubprocessError):
        return None
    return library
