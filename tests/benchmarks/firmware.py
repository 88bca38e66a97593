"""The time and size of the C of explicit laws."""

import subprocess
import tempfile
from pathlib import Path

from ..cases import CASES, GALLERY, design_for
from ..cases.rigs import LIMITED, SENSED, adaptive_for
from .measure import duration, header, row

LOOP = """
#include <stdio.h>
#include <time.h>
#include "law.h"
static const float Y[][LAW_MEASUREMENTS + LAW_PARAMETERS] = {%s};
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
            for (int again = 0; again < 200; again++)
                copy = state, law_step(&copy, Y[k], Y[k] + LAW_MEASUREMENTS, u);
            double seconds = (double)(clock() - start) / CLOCKS_PER_SEC / 200;
            best = seconds < best ? seconds : best;
        }
        total += best, slowest = best > slowest ? best : slowest;
    }
    printf("%%g %%g", total / count, slowest);
}
"""


def measured(law, measurements):
    """Return the mean and the most seconds per step, and the bytes. Signals follow each y."""
    rows = ", ".join("{" + ", ".join(map(repr, y)) + "}" for y in measurements.T.tolist())
    with tempfile.TemporaryDirectory() as folder:
        law.export().write_c(folder, "law", "float32")
        Path(folder, "main.c").write_text(LOOP % rows)
        script = (
            "cc -O2 -c law.c && cc -O2 main.c law.o -o main -lm && ./main && echo && size law.o"
        )
        lines = subprocess.run(
            script, shell=True, cwd=folder, check=True, capture_output=True, text=True
        ).stdout.splitlines()
    return *map(float, lines[0].split()), int(lines[-1].split()[3])


def controllers():
    """Yield each one's name, its measurements, and the most seconds and bytes that it may take."""
    plain = {name: ((CASES | GALLERY)[name], {}) for name in ("cart_pole", "pvtol")}
    explicit = {k: (case, own | {"method": "extremals"}) for k, (case, own) in LIMITED.items()}
    for name, (case, options) in (plain | explicit).items():
        law = design_for(case, vary=[], **options).nominal
        yield name, law, law.verify().initial_states, 10e-6, 48e3
    for name, (case, noise) in SENSED.items():
        adaptive = adaptive_for(case, noise, method="extremals")
        run = adaptive.verify(case.change).truth[list(noise), :100, 0]
        yield f"{name}, with a filter", adaptive, run, 20e-6, 64e3


def run():
    header("controller", "mean step", "slowest step", "size")
    missed = []
    for name, law, measurements, most_seconds, most_bytes in controllers():
        mean, slowest, size = measured(law, measurements)
        row(name, duration(mean), duration(slowest), f"{size / 1e3:.0f} kB")
        missed += [f"{name} C"] * (slowest > most_seconds or size > most_bytes)
    return missed
