"""Set points on plants that are not the model, beside offset-free MPC.

The loops are closed here, and not by the package's simulator.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
from scipy.optimize import NonlinearConstraint

from control_neoc import NonlinearNEOC
from control_neoc._simulation.simulation import simulate
from control_neoc._simulation.subject import Bench

from ..cases import servos
from ..stepping import advanced, in_c, in_python
from . import online
from .measure import duration, header, row, timed

MPC = json.loads(Path(servos.__file__).with_suffix(".json").read_text())
ROBUST_RUNS, COMPARED = 60, 12  # the MPC has made the first few of these runs too


def servo_for(case):
    design = NonlinearNEOC(
        case.plant(),
        np.diag(case.Q),
        np.diag(case.R),
        equilibrium=case.trim,
        setpoints=case.setpoints,
        sample_time=case.sample_time,
        input_limits=case.input_limits,
        constraints=case.path and [(NonlinearConstraint, *case.path)],
    )
    return design.output_feedback(RN=np.diag(list(case.sensors.values())) ** 2)


def random_script(case, seed):
    rng = np.random.default_rng([seed, 1])
    return [
        (
            samples,
            [rng.uniform(*ends) for ends in case.setpoints.values()],
            {name: rng.uniform(*ends) for name, ends in case.ranges.items()},
        )
        for samples, *_ in case.script
    ]


def scores(case, step, seed, script, log=None):
    """Return the largest late offset and the most that a limit is passed, and the squared error."""
    rng, params, errors, offsets, passed = np.random.default_rng(seed), {}, [], [], 0.0
    x = np.array([*case.trim[0], *case.trim[1] * case.lagged], float)
    for samples, goal, change in script:
        params |= change
        for _ in range(samples):
            y = x[list(case.sensors)] + rng.normal(0, list(case.sensors.values()))
            if log is not None:
                log.append([*y, *goal])
            u = step(y, goal).astype(float)
            x = advanced(case.truth, x, u, params, case.sample_time)
            if case.path:  # each is symmetric about zero
                passed = max(passed, np.max(np.abs(case.path[0](x, u)) / case.path[2]) - 1)
            errors.append((x[case.followed] - goal) / np.ptp(list(case.setpoints.values()), axis=1))
        offsets.append(abs(np.mean(errors[-samples // 5 :], axis=0)).max())
    return max(offsets), passed, np.square(errors).sum()


def runs_in_c(case, servo, scripts):
    with tempfile.TemporaryDirectory() as folder:
        step, found = in_c(servo.export(), Path(folder), "float32", len(case.R)), []
        for seed, script in enumerate(scripts):
            step.library.law_reset(step.state)
            found.append(scores(case, step, seed, script))
    return np.transpose(found)


def nominal(name, case, servo, seconds):
    offset, passed, error = runs_in_c(case, servo, [case.script] * 5)
    exact = scores(case, in_python(servo.controller()), 0, case.script, log := [])[2]
    times, (size, *_) = online.in_c(servo.export(), [log])
    ratio, difference = error.mean() / MPC[name]["error"], abs(error[0] / exact - 1)
    row(
        name,
        f"{seconds:.1f} s",
        f"{offset.mean():.3%} ({MPC[name]['offset']:.3f}%)",
        f"{ratio:.2f}",
        f"{passed.max():.1%} ({MPC[name]['passed']:.1f}%)" if case.path else "",
        f"{difference:.4%}",
        duration(times.mean()),
        duration(times.max()),
        f"{size / 1e3:.0f} kB",
    )
    return ratio <= 1.25 and difference <= 2e-3 and np.quantile(times, 0.999) <= 100e-6


def robust(name, case, servo):
    servo, seconds = timed(lambda: servo.robustify(case.ranges, plant=case.true_plant()))
    scripts = [random_script(case, seed) for seed in range(ROBUST_RUNS)]
    offset, passed, error = runs_in_c(case, servo, scripts)
    broken = np.count_nonzero(~((passed <= 1e-3) & (offset < 0.01)))
    ratio = error[:COMPARED].mean() / MPC[name]["robust error"]
    good = servo.certificate.counts["good"]
    row(name, f"{seconds:.0f} s", f"{good} of 1000", f"{broken} of {ROBUST_RUNS}", f"{ratio:.2f}")
    return broken <= 2 and ratio <= 1.1


def thousand_runs(servo):
    """Return the seconds of 1000 runs of 500 samples."""
    bench, rng = Bench(servo._subject(many=True), None, None), np.random.default_rng(0)
    starts, noise = np.zeros((len(bench.subject.x), 1000)), 2e-4 * rng.normal(size=(1, 500, 1000))
    goals, controller = rng.uniform(-1.5, 1.5, (1, 1000)), bench.subject.controller
    return timed(lambda: simulate(bench.plant, controller, starts, noise, signals=goals))[1]


def run():
    titles = "offset (MPC's)", "error over MPC's", "limit passed (MPC's)", "C from Python"
    header("case", "design", *titles, "mean step", "slowest step", "size")
    missed, designs = [], {}
    for name, case in servos.SERVOS.items():
        designs[name], seconds = timed(lambda case=case: servo_for(case))
        if not nominal(name, case, designs[name], seconds):
            missed.append(name)
    print(f"\n1000 runs of 500 samples: {duration(thousand_runs(designs['flexible_servo']))}\n")
    header("case", "`robustify`", "its fresh runs that are good", "broken", "error over MPC's")
    for name, case in servos.SERVOS.items():
        if case.path and not robust(name, case, designs[name]):
            missed.append(f"{name}, robust")
    return missed
