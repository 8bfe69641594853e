"""The demo runs from an installation that has no checkout beside it."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def built_wheel(folder):
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True)
    return next(folder.glob("*.whl"))


@pytest.mark.newcomer
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "source", [built_wheel, lambda _: f"git+{ROOT.as_uri()}"], ids=["wheel", "git"]
)
def test_the_installed_demo_runs(source, tmp_path):
    programs = tmp_path / "venv/bin"
    subprocess.run([sys.executable, "-m", "venv", programs.parent], check=True)
    pins = ("--constraint", ROOT / "constraints.txt")
    subprocess.run([programs / "pip", "install", "--quiet", *pins, source(tmp_path)], check=True)
    demo = [programs / "fedab", "demo", "--devices", "400", "--json", "--report", "demo.html"]
    result = json.loads(subprocess.check_output(demo, cwd=tmp_path))
    assert result["effects"][0]["truth"] == pytest.approx(0.1)
    assert sum(arm["reported"] for arm in result["arms"]) == 370
    assert "<svg" in (tmp_path / "demo.html").read_text()
