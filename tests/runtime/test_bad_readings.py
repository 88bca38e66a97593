"""Each kind of controller, in Python and in C, under readings and signals that make no sense."""

import io
import tracemalloc
from functools import cache

import control as ct
import control.optimal as obc
import numpy as np
import pytest

from control_neoc import NEOCWarning, NonlinearNEOC, RecedingNEOC, load, lqr_sensitivity

from ..export.firmware import needs_compiler
from ..stepping import in_c, in_python

PLANT = ct.nlsys(
    lambda t, x, u, p: 0.9 * x + 0.1 * (u + p["load"]),
    None,
    states=1,
    inputs=1,
    outputs="y",
    dt=0.1,
    params={"load": 0.0},
)
LIMITS, LOAD = {"input_limits": (-3, 3), "input_rate_limits": (-5, 5)}, {"load": (-1, 1)}
SERVO = {"setpoints": {"y": (-2, 2)}} | LIMITS
WILD = [np.nan, np.inf, -np.inf, 1e30, -1e12, 1e6]

KINDS = {
    "plan": lambda: NonlinearNEOC(PLANT, 1, 1, domain=(-2, 2), **LIMITS).export(LOAD, preview=2),
    "network": lambda: NonlinearNEOC(
        PLANT, 1, 1, domain=(-2, 2), method="extremals", tol=0.05, **LIMITS
    ).export(LOAD),
    "servo": lambda: (
        NonlinearNEOC(PLANT, 1, 1, input_delay=1, **SERVO).output_feedback(RN=1e-4).export(LOAD)
    ),
    "linear": lambda: (
        lqr_sensitivity(PLANT, 1, 1, setpoints=SERVO["setpoints"])
        .output_feedback(RN=1e-4, preview=2)
        .export(LOAD)
    ),
    "receding": lambda: (
        RecedingNEOC(
            PLANT,
            0.1 * np.arange(9),
            lambda x, u: x @ x + u @ u,
            [obc.input_range_constraint(PLANT, -3, 3)],
        )
        .output_feedback(1e-4, 1e-4)
        .export(LOAD)
    ),
}
by_kind = [pytest.param(kind, marks=pytest.mark.xdist_group(f"wild {kind}")) for kind in KINDS]


@cache
def portable(kind):
    return KINDS[kind]()


@needs_compiler
@pytest.mark.filterwarnings("ignore::control_neoc.NEOCWarning")
@pytest.mark.parametrize("language", ["python", "float32"])
@pytest.mark.parametrize("kind", by_kind)
def test_inputs_stay_within_their_limits_and_the_loop_recovers(kind, language, tmp_path):
    law, rng = portable(kind), np.random.default_rng(0)
    controller = law.controller("load")
    step = in_python(controller) if language == "python" else in_c(law, tmp_path, language)
    y, inputs = 1.5, []
    for k in range(900):
        given = np.append(y, np.zeros(controller.ninputs - 1))
        if k < 80:  # and the first readings are late
            given = np.where(
                rng.uniform(size=len(given)) < 0.3, rng.choice(WILD, len(given)), given
            )
            given[0] = np.nan if k < 4 else given[0]
        inputs.append(step(given[:1], given[1:])[0])
        y = 0.9 * y + 0.1 * inputs[-2 if kind == "servo" and k else -1]
    assert np.isfinite(inputs).all()
    if kind != "linear":
        assert np.abs(inputs).max() <= 3
    if kind not in ("linear", "receding"):
        assert np.abs(np.diff(inputs, prepend=0)).max() <= 0.5 + 1e-6
    assert abs(y) < 0.01


def lag_servo(**options):
    plant = ct.nlsys(lambda t, x, u, p: u - x, None, states=1, inputs=1, outputs="y")
    return lqr_sensitivity(plant, 10, 0.5, setpoints={"y": (-2, 2)}, sample_time=0.1, **options)


@needs_compiler
@pytest.mark.filterwarnings("ignore::control_neoc.NEOCWarning")
def test_a_previewed_set_point_stays_within_its_range(tmp_path):
    servo = lag_servo().output_feedback(RN=1e-6, preview=3)
    for step in in_python(servo.controller()), in_c(servo.export(), tmp_path):
        assert step([0], [2, 2, 2, 2]) - 1 < step([0], [2, 2, 50, 50]) < 20


def test_a_hand_over_with_a_delay_has_no_bump():
    step = in_python(lag_servo(input_delay=2).output_feedback(RN=1e-6).controller(applied=True))
    for _ in range(40):
        step([1], [-1, 1])
    assert step([1], [1, 1]) == pytest.approx(1, abs=1e-3)


def oven(dt):
    def update(t, x, u, p):
        return (u - (x - 300)) / 100 if not dt else x + (u - (x - 300)) / 1e4

    plant = ct.nlsys(update, None, states=1, inputs=1, outputs="y", dt=dt)
    options = {"setpoints": {"y": (290, 310)}, "equilibrium": (300, 0)}
    design = lqr_sensitivity(plant, 1, 1, sample_time=None if dt else 0.01, **options)
    return design.output_feedback(RN=1e-4).export()


@needs_compiler
def test_single_precision_far_from_zero_has_no_offset_or_says_so(tmp_path):
    step, y = in_c(oven(0), tmp_path, "float32"), 304.0
    for _ in range(80_000):
        y += (step([y], [305])[0] + 1 - (y - 300)) / 1e4
    assert y == pytest.approx(305, abs=0.01)
    with pytest.warns(NEOCWarning, match="may rest .* off its set point"):
        oven(0.01).write_c(tmp_path, "law", "float32")


def test_a_slope_that_overflows_in_single_precision_is_told_of(tmp_path):
    plant = ct.nlsys(
        lambda t, x, u, p: u + 0.5 - 1 / (1 + np.exp(-200 * x)), None, states=1, inputs=1
    )
    law = lqr_sensitivity(plant, 1, 1, sample_time=0.01).output_feedback(1e-4, 1e-4).export()
    with pytest.warns(NEOCWarning, match="overflow"):
        law.write_c(tmp_path, "law", "float32")


@pytest.mark.parametrize("name", ["target", "first", "_law", "find"])
def test_a_name_that_the_c_uses_itself_is_refused(name, tmp_path):
    with pytest.raises(ValueError, match="identifier"):
        portable("servo").write_c(tmp_path, name)


@pytest.mark.parametrize("kind", by_kind)
def test_every_entry_of_a_file_is_needed_and_no_other_is_taken(kind, tmp_path):
    portable(kind).save(path := tmp_path / "law.npz")
    entries = dict(np.load(path))
    for name in [*entries, "another"]:
        changed = {
            k: v for k, v in (entries | {"another": 1}).items() if k not in (name, "another")
        }
        np.savez(path, **changed, **{"another": 1} if name == "another" else {})
        with pytest.raises(ValueError, match="cannot load"):
            load(path)


@pytest.mark.filterwarnings("ignore::control_neoc.NEOCWarning")
@pytest.mark.parametrize("kind", by_kind)
def test_a_file_with_wrong_numbers_is_refused_or_runs(kind, tmp_path, monkeypatch, rounds=40):
    monkeypatch.setenv("CC", "false")  # a new model for each would take long to compile
    portable(kind).save(path := tmp_path / "law.npz")
    entries, rng, refused = dict(np.load(path)), np.random.default_rng(0), 0
    numeric = [name for name, value in entries.items() if value.size and value.dtype.kind in "if"]
    for name in rng.choice(numeric, rounds):
        wrong = entries[name].copy()
        wrong.flat[rng.integers(wrong.size)] = rng.choice([-7, -1, 0, 3, 999, 2**31])
        np.savez(path, **entries | {name: wrong})
        try:
            law = load(path)
        except ValueError:
            refused += 1
            continue
        with np.errstate(all="ignore"):
            controller = law.controller()
            assert in_python(controller)(np.full(controller.ninputs, 0.1)).shape == (1,)
    assert 0 < refused < rounds


def test_loading_takes_memory_in_proportion_to_the_file(tmp_path):
    portable("linear").save(path := tmp_path / "law.npz")
    swollen = dict(np.load(path)) | {"inputs": np.full(2_000_000, "u")}
    np.savez_compressed(buffer := io.BytesIO(), **swollen)
    path.write_bytes(buffer.getvalue())
    tracemalloc.start()
    with pytest.raises(ValueError, match="absurd size"):
        load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * path.stat().st_size
