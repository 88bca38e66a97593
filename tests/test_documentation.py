"""The examples, and the code in the README and the docs, run and show what they claim."""

import os
import re
import runpy
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

CLAIMS = {
    "cart_pole_poles": "d poles / d length",
    "burgers": r"below LQR's(.*\n)+extremals: cost",
    "demo": r"Design review(.*\n)+  speed +9\d%(.*\n)+.*at least 9[789]",
    "drive": r"PID: draws 1\d.*\ncontrol-neoc: draws 5\.\d A, settles in \d\d ms",
    "four_tanks": r"PI: r.m.s. error 0.2.*\ncontrol-neoc: r.m.s. error 0.1",
    "crane": r"least time: 8.06.*\nreplayed: ends 0.00",
    "better_than_linear": r"(.*which beats.*\n){2}",
    "aircraft": r"control.optimal: squared error (\d+\.\d).*\ncontrol_neoc: squared error \1",
    "column": r"absolute error 5\d.*\n.*absolute error \d\b",
    "house": r"bill is 17\..*\n.*bill is 9\.",
    "quadrotor": "nearest to the ball: 0.60 m; ends 0.00 m away",
    "field_weakening": "ends at 600 rad/s, with id = -9 A",
    "circle": r"water: up to 0.00.*\n.*stale law: up to 0.3.*\n.*NEOC: up to 0.0",
    "steering": r"cost 0.00271\nplanned inputs: ends 0.8.*\nNEOC: ends 0.00",
    "lane_change": r"mean 0.0(.*\n){2}extremals: largest heading 0.55",
    "lane_schedule": r"at 25 m/s the two differ by 0.0",
    "reactor_set_points": "final error: 0.00 K",
    "short_rail": r"LQR: reaches 0.[6-9].*\nonline: reaches 0.50",
    "swing_up": r"(.*ends 0.0000 rad.*\n){3}",
    "f8_stall": "nonlinear from 31 deg: recovers\nLQR from 31 deg: departs",
    "paper_1_cart_pole": r"NEOC K .* 18\.71694",
    "paper_2_scalar": "change 0.5: largest error 0.02292",
    "paper_3_bilinear": r"\n10 +0\.062",
    "paper_4_pendulum": r"NEOC .* 0\.0532",
    "pvtol_drift": r"scheduled: ends 0\.00\d m.*\nfrozen: ends 7\.",
    "reactor_feed": r"stale.* no .*\nNEOC.* yes",
    "versus_trajectory": r"LQR +cost 13\..*\nNEOC +cost 11\.0(.*\n){2}trajectory.* cost 11\.0",
}
PROGRAMS = {"export": b"final angle: 0.000\n", "sensors": b"height 0.00, mass 12.0\n"}
LENGTHY = {"burgers", "swing_up"}
SLOW_PAGES = {"parameters", "review", "sensors", "set-points"}


def code_blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore:the plant is not stabilisable")
@pytest.mark.parametrize(
    "script",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.lengthy] * (path.stem in LENGTHY))
        for path in sorted(ROOT.glob("examples/*.py"))
    ],
)
@pytest.mark.slow
def test_example(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script))
    assert re.search(CLAIMS[script.stem], capsys.readouterr().out)
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 10_000


def test_the_readme_shows_the_demo():
    (block,) = code_blocks(ROOT / "README.md")
    assert (ROOT / "examples" / "demo.py").read_text().endswith(block)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in SLOW_PAGES))
        for path in sorted(ROOT.glob("docs/*.md"))
        if code_blocks(path)
    ],
)
def test_page(page, tmp_path, monkeypatch, capsys):
    """A comment `# -> text` promises that the page prints that text."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(code_blocks(page))
    exec(compile(code, str(page), "exec"), {})
    printed, promises = capsys.readouterr().out, re.findall(r"# -> (.*)", code)
    assert promises
    assert [text for text in promises if text not in printed] == []
    if page.stem in PROGRAMS and (shutil.which("cc") or os.environ.get("CI")):
        (tmp_path / "firmware" / "main.c").write_text(code_blocks(page, "c")[0])
        run = subprocess.run(
            code_blocks(page, "sh")[0], shell=True, check=True, capture_output=True
        )
        assert run.stdout == PROGRAMS[page.stem]


def test_the_gallery_shows_every_example():
    page = (ROOT / "docs" / "gallery.md").read_text()
    for script in ROOT.glob("examples/*.py"):
        assert f"examples/{script.name}" in page
        assert (ROOT / "docs" / "images" / f"{script.stem}.png").exists()
