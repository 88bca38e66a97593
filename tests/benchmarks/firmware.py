"""Generated C beside IPOPT, and its size."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

from ..cases import CASES, GALLERY, OPTIMA, design_for
from .direct import DirectSolver
from .measure import duration, header, row, side_by_side

LOOP = """
#include <stdio.h>
#include <time.h>
#include "law.h"
static const float Y[][LAW_MEASUREMENTS] = {%s};
int main(void) {
    float u[LAW_INPUTS];
    double slowest = 0, total = 0;
    int count = sizeof Y / sizeof *Y;
    law_state state, copy;
    law_reset(&state);
    for (int k = 0; k < count; k++, state = copy) {
        double best = 1;
        for (int turn = 0; turn < 5; turn++) {
            clock_t start = clock();
            for (int again = 0; again < 200; again++) copy = state, law_step(&copy, Y[k], 0, u);
            double seconds = (double)(clock() - start) / CLOCKS_PER_SEC / 200;
            best = seconds < best ? seconds : best;
        }
        total += best, slowest = best > slowest ? best : slowest;
    }
    printf("%%g %%g", total / count, slowest);
}
"""


def measured(law):
    """Return the seconds per call and the bytes of code and tables, in float32."""
    with tempfile.TemporaryDirectory() as folder:
        law.export().write_c(folder, "law", "float32")
        Path(folder, "main.c").write_text(LOOP)
        script = (
            "cc -O2 -c law.c && cc -O2 main.c law.o -o main -lm && ./main && echo && size law.o"
        )
        lines = subprocess.run(
            script, shell=True, cwd=folder, check=True, capture_output=True, text=True
        ).stdout.splitlines()
    return float(lines[0].split()[0]), int(lines[-1].split()[3])


def run():
    case, optimum = CASES["cart_pole"], OPTIMA["cart_pole"]["nominal"]
    x0, solver = np.array(optimum["x0"][0]), DirectSolver(case, case.params, optimum["horizon"], 30)
    guess = solver.solve(0.95 * x0, 0)[1]
    (ipopt,) = side_by_side(lambda: solver.solve(x0, guess))
    header("law", "one call", f"against IPOPT on the cart-pole, {duration(ipopt)}", "size")
    missed = []
    for name in ("cart_pole", "short_rail", "pvtol", "satellite"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            law = design_for((CASES | GALLERY)[name], vary=[]).nominal
        seconds, size = measured(law)
        row(name, duration(seconds), f"1/{ipopt / seconds:.0f}", f"{size / 1e3:.0f} kB")
        missed += [f"{name} C"] * bool(
            size > 32e3 or (name == "cart_pole" and ipopt < 2000 * seconds)
        )
    return missed
