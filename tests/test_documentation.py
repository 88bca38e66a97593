"""The examples, and the code in the README and the docs, run and show what they claim."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

CLAIMS = {
    "cart_pole_poles": "d poles / d length",
    "demo": r"NEOC .* yes",
    "f8_stall": "nonlinear from 31 deg: recovers\nLQR from 31 deg: departs",
    "paper_1_cart_pole": r"NEOC K .* 18\.71694",
    "paper_2_scalar": "change 0.5: largest error 0.02292",
    "paper_3_bilinear": r"\n10 +0\.062",
    "paper_4_pendulum": r"NEOC .* 0\.0532",
    "pvtol_drift": r"scheduled: ends 0\.00\d m.*\nfrozen: ends 7\.",
    "reactor_feed": r"stale.* no .*\nNEOC.* yes",
    "versus_trajectory": r"LQR +cost 13\..*\nNEOC +cost 11\.0(.*\n){2}trajectory.* cost 11\.0",
}


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore:the plant is not stabilisable")
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script))
    assert re.search(CLAIMS[script.stem], capsys.readouterr().out)
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 10_000


def test_the_readme_shows_the_demo():
    (block,) = code_blocks(ROOT / "README.md")
    assert (ROOT / "examples" / "demo.py").read_text().endswith(block)


@pytest.mark.parametrize(
    "page", [p for p in sorted(ROOT.glob("docs/*.md")) if code_blocks(p)], ids=lambda p: p.stem
)
def test_page(page, tmp_path, monkeypatch, capsys):
    """A comment `# -> text` promises that the page prints that text."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(code_blocks(page))
    exec(compile(code, str(page), "exec"), {})
    printed, promises = capsys.readouterr().out, re.findall(r"# -> (.*)", code)
    assert promises
    assert [text for text in promises if text not in printed] == []
