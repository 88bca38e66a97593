"""Generated C, compiled strictly and called from Python."""

import ctypes
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

STRICT = "-std=c99 -Wall -Wextra -pedantic -Werror -Wdouble-promotion -Wfloat-conversion -Wvla -O2"
needs_compiler = pytest.mark.skipif(
    not shutil.which("cc") and not os.environ.get("CI"), reason="no C compiler"
)


class Firmware:
    """Each call returns its results, and then the flags."""

    def __init__(self, portable, folder, dtype="float64"):
        portable.write_c(folder, "law", dtype)
        command = ["cc", *STRICT.split(), "-shared", "-fPIC", "law.c", "-o", "law.so", "-lm"]
        subprocess.run(command, cwd=folder, check=True)
        self._library, self._dtype = ctypes.CDLL(str(folder / "law.so")), dtype
        sizes = dict(re.findall(r"LAW_(\w+) (\d+)", (folder / "law.h").read_text()))
        self._n, self._m = int(sizes["STATES"]), int(sizes["INPUTS"])
        self._state = ctypes.create_string_buffer(2**22)
        self.reset()

    def _call(self, name, first, given, sizes):
        arrays = [np.array(part, self._dtype) for part in given]
        results = [np.empty(size, self._dtype) for size in sizes]
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays + results]
        flags = self._library[f"law_{name}"](*first, *pointers)
        return (*(result.astype(float) for result in results), flags)

    def __call__(self, x, p=()):
        return self._call("control", [], [x, p], [self._m])

    def step(self, y, p=()):
        return self._call("step", [self._state], [y, p], [self._m])

    def trim(self, p=()):
        return self._call("trim", [], [p], [self._n, self._m])

    def reset(self):
        self._library.law_reset(self._state)


def run_program(folder, source, *options):
    """Return what a main program prints, when linked with the law in that folder."""
    (folder / "main.c").write_text(source)
    command = ["cc", "-std=c99", *options, "main.c", "law.c", "-o", "main", "-lm"]
    subprocess.run(command, cwd=folder, check=True)
    environment = {"ASAN_OPTIONS": "detect_leaks=0"}
    return subprocess.run(
        ["./main"], cwd=folder, env=environment, check=True, capture_output=True
    ).stdout
