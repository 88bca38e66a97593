"""Measure the figures of docs/performance.md.

    python -m tests.benchmarks [SECTION ...]

The sections are online, accuracy, gallery, riding, held_out, rigs, drives, servos, logs,
manoeuvres, neighbours, mpc, schedules, firmware, speed and growth.
The exit status is 1 if a target is missed.
"""

import importlib
import sys

SECTIONS = (
    "online",
    "accuracy",
    "gallery",
    "riding",
    "held_out",
    "rigs",
    "drives",
    "servos",
    "logs",
    "manoeuvres",
    "neighbours",
    "mpc",
    "schedules",
    "firmware",
    "speed",
    "growth",
)

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(__doc__)
    missed = []
    for section in sys.argv[1:] or SECTIONS:
        print(f"\n## {section}\n", flush=True)
        missed += importlib.import_module(f"{__package__}.{section}").run()
    print("\nmissed:", ", ".join(missed) or "none")
    sys.exit(bool(missed))
