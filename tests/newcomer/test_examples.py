"""Runs every `sh` and `python` block of a page, in order, in one shell.

A `bash` block is one that cannot run here: it needs Docker or a cluster, or is a make target.
"""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from fedab.data import load_spec
from tests.support.postgres import free_port

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, languages):
    return re.findall(rf"^```({languages})\n(.*?)^```$", page.read_text(), re.M | re.S)


@pytest.mark.newcomer
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh|python")], ids=lambda p: p.name)
def test_the_examples_run(page, tmp_path):
    script = "".join(
        code if language == "sh" else f"python - <<'END'\n{code}END\n"
        for language, code in blocks(page, "sh|python")
    )
    ports = {usual: str(free_port()) for usual in ("7070", "7071", "7072", "7080", "7090", "8000")}
    script = re.sub(rf"\b({'|'.join(ports)})\b", lambda port: ports[port[1]], script)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with (tmp_path / "output").open("w") as output:
        shell = subprocess.Popen(
            ["bash", "-exc", script],
            cwd=tmp_path,
            env=os.environ | {"PATH": path},
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        try:
            assert shell.wait(240) == 0, (tmp_path / "output").read_text()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)


def anchor(heading):
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for file, fragment in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if fragment:
            assert fragment in map(anchor, re.findall(r"^#+ (.*)", target.read_text(), re.M))


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []


def test_every_page_that_the_code_names_is_there():
    search = ["git", "grep", "-ohE", r"docs/[a-z/-]+\.md"]
    if not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    named = set(subprocess.check_output(search, cwd=ROOT, text=True).split())
    assert named and [page for page in named if not (ROOT / page).exists()] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.toml")), ids=lambda path: path.name)
def test_the_example_specs_are_valid(path):
    assert load_spec(path).name == path.stem.replace("_", "-")
