import subprocess
import sys

FEDAB = [sys.executable, "-m", "fedab"]


def fedab_command(*arguments, status=0, **options):
    done = subprocess.run([*FEDAB, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done
