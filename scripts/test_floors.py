"""Runs tests with the oldest version of every dependency that pyproject.toml allows.

Usage: python scripts/test_floors.py [PYTEST ARGUMENTS]. The environment is kept in .venv-floors.
"""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
ENVIRONMENT = ROOT / ".venv-floors"
TOOLS = ["httpx", "hypothesis", "mpmath", "pandas", "polars", "psutil"]
TOOLS += ["pytest", "pytest-asyncio", "pytest-timeout", "pytest-xdist"]
# Between them they use every dependency, through the daemons, the SDK and the commands.
FOLDERS = ["aggregator", "commands", "device", "files", "prio", "secagg", "serving", "trustee"]
DEFAULT = [
    "--numprocesses=3",  # as in `make slow`: many of these wait for a server
    "--dist=worksteal",
    "-m",
    "not (chaos or mutation)",  # the slow ones too, which alone use PostgreSQL
    *(f"tests/{folder}" for folder in FOLDERS),
]


def floors() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    needs = [*project["dependencies"], *extras["postgres"], *extras["parquet"]]
    if unbounded := [need for need in needs if not re.search(r">=\d", need)]:
        sys.exit(f"These have no floor: {', '.join(unbounded)}")
    # pycryptodomex stands in for xoflib on other platforms, so it is tested whatever this one is.
    needs = [need.split(";")[0] if need.startswith("pycryptodomex") else need for need in needs]
    return [need.replace(">=", "==") for need in needs]


def main() -> int:
    python = ENVIRONMENT / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True)
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile", "--editable", ROOT]
    subprocess.run([*install, *floors(), *TOOLS], check=True)
    return subprocess.call([python, "-m", "pytest", *(sys.argv[1:] or DEFAULT)], cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main())
