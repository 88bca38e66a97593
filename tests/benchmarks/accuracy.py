"""Default designs against the true optimum, in percent of cost above it."""

import warnings

import numpy as np

from control_neoc import lqr_sensitivity

from ..cases import CASES, GALLERY, OPTIMA, design_for, percents_above_optimum
from .measure import header, in_new_process, row, timed


def score(case, optima):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        design, seconds = timed(lambda: design_for(case))
    options = {"equilibrium": case.trim, "sample_time": case.sample_time, "angles": case.angles}
    gain = lqr_sensitivity(case.plant(), np.diag(case.Q), np.diag(case.R), vary=[], **options)
    limits = np.transpose(case.input_limits or [(-np.inf, np.inf)])
    laws = {
        "lqr": (lambda x: np.clip(gain.nominal(x), *limits), case.params, "nominal"),
        "nominal": (design.nominal, case.params, "nominal"),
        "neoc": (design.neoc(case.change), case.params | case.change, "changed"),
        "portable": (design.nominal.export(), case.params, "nominal"),
    }
    excess = {
        k: percents_above_optimum(case, p, law, optima[at]) for k, (law, p, at) in laws.items()
    }
    return f"degree {design.degree}" if design.degree else design.method, seconds, excess


def score_stored(name):
    return score((CASES | GALLERY)[name], OPTIMA[name])


def percent(each, digits):
    good = each[np.isfinite(each)]
    failures = f"{len(each) - len(good)} of {len(each)} fail"
    return failures if len(good) < len(each) else f"{good.mean():.{digits}f}"


def report(cases, scorer):
    header("case", "states", "method", "time", "memory", "LQR", "nominal (target)", "NEOC (target)")
    missed, exported = [], 0.0
    for name, case in cases.items():
        (method, seconds, excess), memory = in_new_process(scorer, name)
        targets = OPTIMA.get(name, {}).get("target", {})
        figures = {law: each.mean() for law, each in excess.items()} | {"seconds": seconds}
        missed += [f"{name} {key}" for key, target in targets.items() if not figures[key] <= target]
        cells = [
            percent(excess[law], 4) + (f" ({targets[law]:g})" if targets else "")
            for law in ("nominal", "neoc")
        ]
        time = f"{seconds:.1f} s" + (f" ({targets['seconds']})" if "seconds" in targets else "")
        row(name, len(case.Q), method, time, f"{memory:.1f} GB", percent(excess["lqr"], 2), *cells)
        exported = max(exported, figures["portable"] - figures["nominal"])
    print(f"\nExport adds at most {exported:.4f} points.")
    return missed + ["export"] * bool(exported > 0.01)


def run():
    return report(CASES, score_stored)
