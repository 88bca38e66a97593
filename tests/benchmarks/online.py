"""The online method: its C beside compiled fatrop, its growth with the stages, and its NumPy."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import casadi
import control as ct
import numpy as np

from ..cases import GALLERY, OPTIMA, design_for
from ..cases.machines import motor_servo, quadrotor_servo
from ..stepping import advanced, in_python
from . import direct  # noqa: F401  # it lets the plants call NumPy on symbols
from .measure import duration, header, in_new_process, row, timed

CASE, SAMPLES = GALLERY["short_rail"], 150
REPLAY = """
#include <stdio.h>
#include <time.h>
#include "law.h"
static const float Y[][LAW_MEASUREMENTS + LAW_PARAMETERS] = {%s};
static law_state state;
int main(void) {
    float u[LAW_INPUTS];
    printf("%%zu", sizeof state);
    for (int turn = 0; turn < 5; turn++)
        for (size_t k = 0; k < sizeof Y / sizeof *Y; k++) {
            struct timespec start, end;
            if (k %% %d == 0) law_reset(&state);
            clock_gettime(CLOCK_MONOTONIC, &start);
            law_step(&state, Y[k], Y[k] + LAW_MEASUREMENTS, u);
            clock_gettime(CLOCK_MONOTONIC, &end);
            printf(" %%g", end.tv_sec - start.tv_sec + 1e-9 * (end.tv_nsec - start.tv_nsec));
        }
}
"""


def flown(law, starts):
    """Return the states at each sample of each run, and the mean time of a sample in Python."""
    runs, seconds = [], 0
    for x in starts:
        step = in_python(law.controller())
        runs.append([])
        for _ in range(SAMPLES):
            runs[-1].append(x)
            u, taken = timed(lambda step=step, x=x: step(x))
            x, seconds = advanced(CASE.update, x, u, CASE.params, CASE.sample_time), seconds + taken
    return np.array(runs), seconds / (len(starts) * SAMPLES)


def in_c(portable, runs):
    """Return each sample's best time in five turns, and the bytes of code, state and stack.

    The stack is a bound: the sum of all frames that a step could use.
    """
    rows = ", ".join("{" + ", ".join(map(repr, y)) + "}" for y in np.vstack(runs).tolist())
    with tempfile.TemporaryDirectory() as folder:
        portable.write_c(folder, "law", "float32")
        Path(folder, "main.c").write_text(REPLAY % (rows, len(runs[0])))
        script = "cc -O2 -fstack-usage -c law.c && cc main.c law.o -o main -lm && ./main"
        lines = subprocess.check_output(
            f"{script} && echo && size law.o", shell=True, cwd=folder, text=True
        ).splitlines()
        frames = Path(folder, "law.su").read_text().splitlines()
    state, *times = map(float, lines[0].split())
    stack = sum(int(frame.split()[-2]) for frame in frames if "law_control" not in frame)
    return np.reshape(times, (5, -1)).min(axis=0), (int(lines[-1].split()[3]), state, stack)


def compiled_fatrop(design):
    """Return a solver of the design's own plan, and the bounds of its unknowns."""
    stages, n = design.nominal._feedback.planner.stages, len(CASE.Q)
    y, u, h = casadi.SX.sym("y", n + 1), casadi.SX.sym("u"), casadi.SX.sym("h")
    x = np.array(casadi.vertsplit(y[:n]), object)
    cost = casadi.dot(CASE.Q * y[:n], y[:n]) + CASE.R[0] * u**2
    rate = casadi.Function(
        "rate", [y, u], [casadi.vertcat(*CASE.update(0, x, [u], CASE.params), cost)]
    )
    slopes = [rate(y, u)]
    for share in 0.5, 0.5, 1:
        slopes.append(rate(y + share * h * slopes[-1], u))
    step = casadi.Function("step", [y, u, h], [y + h / 6 * casadi.horzcat(*slopes) @ [1, 2, 2, 1]])
    nodes, start = casadi.SX.sym("w", n + 1, len(stages.lengths) + 1), casadi.SX.sym("start", n)
    total, gaps = 0, []
    for k, (length, parts) in enumerate(zip(stages.lengths, stages.substeps, strict=True)):
        end = casadi.vertcat(nodes[:n, k], 0)
        for _ in range(parts):
            end = step(end, nodes[n, k], length * CASE.sample_time / parts)
        total += end[n]
        gaps += [nodes[:n, k + 1] - end[:n], *([nodes[:n, 0] - start] if k == 0 else [])]
    trim = ct.linearize(CASE.plant(), 0, 0)
    total += casadi.bilin(ct.lqr(trim, np.diag(CASE.Q), np.diag(CASE.R))[1], nodes[:n, -1])
    problem = {"x": casadi.vec(nodes)[:-1], "p": start, "f": total, "g": casadi.vertcat(*gaps)}
    options = {"structure_detection": "auto", "equality": [True] * problem["g"].numel()}
    options |= {
        "jit": True,
        "jit_options": {"flags": "-O2"},
        "print_time": False,
        "record_time": True,
    }
    options["fatrop"] = {"print_level": 0, "mu_init": 1e-3, "tol": 1e-4}
    high = np.tile(
        [CASE.state_limits[0][1], *[np.inf] * (n - 1), CASE.input_limits[0][1]], len(gaps)
    )
    high[0] = np.inf
    return casadi.nlpsol("plan", "fatrop", problem, options), high[:-1]


def by_fatrop(design, runs):
    """Return the time of each sample, when each plan is solved from the last."""
    (solver, high), times = compiled_fatrop(design), []
    for states in runs:
        plan = 0
        for x in states:
            plan = solver(x0=plan, p=x, lbx=-high, ubx=high, lbg=0, ubg=0)["x"]
            times.append(solver.stats()["t_wall_total"])
    return np.array(times)


def without_a_compiler(starts):
    os.environ["CC"] = "false"
    return flown(design_for(CASE, vary=[]).nominal, starts)[1]


def aircraft():
    """Run the example, which times python-control's MPC and ours on one script."""
    script = Path(__file__).parents[2] / "examples" / "aircraft.py"
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, script], cwd=folder, check=True)


def run():
    starts = np.array(OPTIMA["short_rail"]["nominal"]["x0"])
    design, seconds = timed(lambda: design_for(CASE, vary=[]))
    stages = design.nominal._feedback.planner.stages
    runs, in_python_time = flown(design.nominal, starts)
    count, horizon = len(stages.lengths), stages.lengths.sum() * CASE.sample_time
    times, sizes = in_c(design.nominal.export(), runs)
    rival = by_fatrop(design, runs)

    def report(name, times, sizes=()):
        cells = (f"{size / 1e3:.1f} kB" for size in sizes)
        row(name, duration(times.mean()), duration(np.quantile(times, 0.999)), *cells)

    header("solver", "mean step", "slowest in 1000", "code", "state", "stack")
    report(f"short_rail, {count} stages", times, sizes)
    report("the same by fatrop", rival)
    longer = design_for(CASE, vary=[], stages=10 * count, horizon=max(horizon, 20 * count * 0.02))
    report(f"short_rail, {10 * count} stages", *in_c(longer.nominal.export(), runs))
    resting = np.zeros((1, SAMPLES, 13))
    report("quadrotor with a filter, hovering", *in_c(quadrotor_servo().export(), resting))
    report("motor with a filter, at rest", *in_c(motor_servo().export(), resting[..., :5]))
    in_numpy = in_new_process(without_a_compiler, starts[:2])[0]
    ratio = rival.mean() / times.mean()
    print(f"\nThe design takes {duration(seconds)}, and fatrop {ratio:.0f} times our step.")
    print(f"From Python, {duration(in_python_time)}; without a compiler, {duration(in_numpy)}.")
    aircraft()
    targets = {"fatrop": ratio >= 15, "size": sum(sizes) < 40e3, "NumPy": in_numpy < 0.01}
    return [f"online {name}" for name, held in targets.items() if not held]
