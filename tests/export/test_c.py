"""The generated C: compiled, called, closed in a loop, and run under the sanitisers."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import load

from ..cases import CASES, OPTIMA, simulated_cost
from .firmware import Firmware, needs_compiler
from .laws import MAKERS, law_and_params, portable, states

SAMPLES = Path(__file__).with_name("version_1")
pytestmark = [
    needs_compiler,
    pytest.mark.xdist_group("trolley"),
]

DRIVER = """
#include <math.h>
#include "law.h"
int main(void) {
    const law_real values[] = {0, 1, -3, 350, 1e30f, -1e38f, NAN, INFINITY};
    law_real x[LAW_STATES], p[LAW_PARAMETERS + 1], u[LAW_INPUTS];
    for (int k = 0; k < 4096; k++) {
        for (int i = 0; i < LAW_STATES; i++) x[i] = values[(k >> 3 * (i % 2)) & 7];
        for (int j = 0; j < LAW_PARAMETERS; j++) p[j] = values[(k >> (6 + 3 * j)) & 7];
        law_control(x, p, u);
        for (int i = 0; i < LAW_INPUTS; i++) if (!isfinite(u[i])) return 1;
    }
    return 0;
}
"""


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 1e-4)])
@pytest.mark.parametrize("kind", MAKERS)
def test_c_matches_the_portable_law(kind, dtype, tolerance, tmp_path):
    params, inside, call = (
        law_and_params(kind)[1],
        states(kind),
        Firmware(portable(kind), tmp_path, dtype),
    )
    for x in (inside, 5 * inside - 4 * inside.mean(axis=1, keepdims=True)):
        inputs, flags = zip(*(call(column, list(params.values())) for column in x.T), strict=True)
        expected = portable(kind)(x, params)
        assert_allclose(np.transpose(inputs), expected, rtol=0, atol=tolerance * np.ptp(expected))
        assert max(flags) == (x is not inside)


def test_a_loop_closed_in_single_precision_costs_the_same(tmp_path):
    case, (law, _), optimum = (
        CASES["reactor"],
        law_and_params("polynomial"),
        OPTIMA["reactor"]["changed"],
    )
    call, held = (
        Firmware(portable("polynomial"), tmp_path, "float32"),
        type(case)(**vars(case) | {"sample_time": 0.005}),
    )
    for x0 in optimum["x0"][:3]:
        ours, theirs = (
            simulated_cost(held, law.params, each, x0, 10)
            for each in (lambda x: call(x)[0].astype(float), law)
        )
        assert ours == pytest.approx(theirs, rel=1e-3)
    assert "double" not in (tmp_path / "law.c").read_text()


def test_flags_and_limits(tmp_path):
    law = load(SAMPLES / "schedule.npz")
    call = Firmware(law, tmp_path, "float32")
    assert_allclose(call([0.1, 0], [9, 0])[0], law([0.1, 0], {"m": 1.6}), rtol=1e-5)
    assert [
        call(*arguments)[1]
        for arguments in (([0, 0], [9, 0]), ([np.nan, 0], [1, 0]), ([0, 0], [1, np.inf]))
    ] == [2, 4, 4]
    assert 5.09 < float(call([-50, 0], [1, 0])[0][0]) <= 5.1


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("kind", ["lqr", "network", "schedule"])
def test_wild_arguments_under_the_sanitisers(kind, dtype, tmp_path):
    load(SAMPLES / f"{kind}.npz").write_c(tmp_path, "law", dtype)
    (tmp_path / "main.c").write_text(DRIVER)
    checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    subprocess.run(
        ["cc", "-std=c99", *checks, "main.c", "law.c", "-o", "main", "-lm"],
        cwd=tmp_path,
        check=True,
    )
    assert (
        subprocess.run(["./main"], cwd=tmp_path, env={"ASAN_OPTIONS": "detect_leaks=0"}).returncode
        == 0
    )


@pytest.mark.skipif(not shutil.which("c++") and not os.environ.get("CI"), reason="no C++ compiler")
def test_it_links_from_cpp(tmp_path):
    load(SAMPLES / "schedule.npz").write_c(tmp_path, "law")
    (tmp_path / "main.cpp").write_text(DRIVER)
    subprocess.run(["cc", "-c", "law.c"], cwd=tmp_path, check=True)
    subprocess.run(
        ["c++", "-Wall", "-Werror", "main.cpp", "law.o", "-o", "main"], cwd=tmp_path, check=True
    )
    assert subprocess.run(["./main"], cwd=tmp_path).returncode == 0


def test_names_stay_text(tmp_path):
    law = load(SAMPLES / "lqr.npz")
    law.write_c(tmp_path / "new folder", "arm")
    comment = (tmp_path / "new folder" / "arm.h").read_text().split("*/")[0]
    for text in (
        "Sample time: 0.1",
        'x[0] "a %2A%2F b"',
        'u[0] "idle": 7 always',
        "integrates +1 dx[0]",
    ):
        assert text in comment
    for name in ("2fast", "a b", "é", "int", "../up", "ok\n", "math", 3):
        with pytest.raises(ValueError, match="identifier"):
            law.write_c(tmp_path, name)
    with pytest.raises(ValueError, match="dtype"):
        law.write_c(tmp_path, "arm", "float16")


def test_the_trim_and_a_limit_follow_a_schedule_in_single_precision(tmp_path):
    firmware = Firmware(portable("schedule"), tmp_path, "float32")
    for m in np.linspace(0.8, 1.59, 100, dtype="float32").tolist():
        assert -4 * m <= firmware([9, 9], [m, 0])[0][0] < -4 * m + 1e-3
    x, u, flags = firmware.trim([1.5, 0.3])
    assert_allclose([*x, *u, flags], [0.3, 0, -1.5 * np.sin(0.3), 0], atol=1e-6)


@pytest.mark.parametrize("name", ["real", "N", "dot", "a_", "trim", "guard", "state"])
def test_a_name_that_is_accepted_compiles(name, tmp_path):
    load(SAMPLES.with_name("version_2") / "sensed.npz").write_c(tmp_path, name)
    assert subprocess.run(["cc", "-fsyntax-only", f"{name}.c"], cwd=tmp_path).returncode == 0
