"""`make compose` on a real Docker engine. It skips where none answers."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

pytestmark = [pytest.mark.compose, pytest.mark.timeout(0)]  # the command has its own limit


def docker(*arguments):
    return subprocess.run(["docker", *arguments], capture_output=True, text=True)


@pytest.fixture(autouse=True)
def engine():
    if not shutil.which("docker") or docker("version").returncode:
        pytest.skip("No Docker engine answers.")


def make_compose(**variables):
    """Gives the exit status, and both streams as a terminal shows them."""
    command, lines = ["make", "--no-print-directory", "compose", "KEEP=0"], []
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=ROOT, env=os.environ | variables, **streams) as process:
        for line in process.stdout:
            print(line, end="", flush=True)  # for `pytest -s`, as it takes minutes
            lines.append(line)
    return process.returncode, "".join(lines)


def leftovers():
    ours = "--filter=label=com.docker.compose.project=fedab-demo"
    lists = (["ps", "--all"], ["volume", "ls"], ["network", "ls"])
    return "".join(docker(*command, "--quiet", ours).stdout for command in lists)


def test_make_compose_shows_progress_prints_the_result_last_and_leaves_nothing():
    status, output = make_compose()
    assert status == 0
    progress, _, result = output.partition("Removing the services and their volumes.\n\n")
    for daemon in ("estimator", "trustee", "aggregator-1", "aggregator-2"):
        assert f"  {daemon} is healthy\n" in progress
    assert re.match(r"checkout-\d{8}-\d{6}\n", result)
    assert re.search(r"^bought .*\[[+−-][\d.]+, [+−-][\d.]+\]", result, re.MULTILINE)
    assert leftovers() == ""


def test_make_compose_ends_with_the_log_of_a_service_that_fails(tmp_path):
    broken = tmp_path / "broken.yml"
    broken.write_text("services: {estimator: {environment: {FEDAB_TLS_KEY: /no/such.key}}}")
    files = os.environ.get("COMPOSE_FILE", "docker-compose.yml")
    status, output = make_compose(COMPOSE_FILE=f"{files}{os.pathsep}{broken}")
    assert status != 0
    _, _, ending = output.partition("--- estimator crashed. The end of its log:\n")
    assert "/no/such.key" in ending
    assert "There is no result: estimator crashed." in ending
    assert leftovers() == ""
