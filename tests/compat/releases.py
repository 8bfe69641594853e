"""The released commits, really installed by `make compat`, and their daemons."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

HERE = Path(__file__).parent
FORMAT_1, FORMAT_2, FORMAT_3 = (
    HERE.parents[1] / f".venv-released-{commit}/bin/python"
    for commit in ("eb13e69", "9607b5f", "3682564")
)
RELEASES = {"format-1": FORMAT_1, "format-2": FORMAT_2, "format-3": FORMAT_3}
NEW = Path(sys.executable)
EXACT = {"epsilon": 10_000, "delta": 1e-6}


def since(first):
    """Runs a test for that release and each later one, with its Python as the argument `old`."""
    names = list(RELEASES)[list(RELEASES.values()).index(first) :]
    return pytest.mark.parametrize("old", [RELEASES[name] for name in names], ids=names)


def run(python, *arguments, cwd=None):
    done = subprocess.run(
        [python, "-I", *map(str, arguments)], capture_output=True, text=True, cwd=cwd
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextmanager
def daemon(python, *arguments, listen="127.0.0.1:0"):
    command = [python, "-I", "-m", "fedab", *arguments, "--listen", listen]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().split()[-1]
        finally:
            process.terminate()


@contextmanager
def server(python, database, estimator, *more):
    with daemon(
        python, "server", "--database", database, "--estimator", estimator, "--workers", "0", *more
    ) as at:
        yield at
