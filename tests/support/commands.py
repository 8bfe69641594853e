import io
import os
import signal
import subprocess
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from unittest.mock import patch

import pytest

from fedab.main import main

FEDAB = [sys.executable, "-m", "fedab"]


def fedab_command(*arguments, status=0, **options):
    """Runs `fedab` as a process of its own, which takes a second or two to load."""
    done = subprocess.run([*FEDAB, *map(str, arguments)], capture_output=True, text=True, **options)
    return _checked(done, status)


def fedab_here(*arguments, status=0, env=None, cwd="."):
    """As `fedab_command`, but in this process, for a test that is not about the process."""
    words = ["fedab", *map(str, arguments)]
    with (
        chdir(cwd),
        patch.dict(os.environ, env or {}, clear=env is not None),
        patch.object(sys, "argv", words),
        patch.object(signal, "signal"),  # the test's process keeps its handlers, and its life
        patch.object(os, "_exit", sys.exit),
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as err,
        pytest.raises(SystemExit) as ended,
    ):
        main()
    done = subprocess.CompletedProcess(words, ended.value.code, out.getvalue(), err.getvalue())
    return _checked(done, status)


def _checked(done, status):
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done
