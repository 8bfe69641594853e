"""Other people's data and test vectors, which are not ours to ship. See CONTRIBUTING.md."""

import os
from pathlib import Path

import pytest

DATA = Path(
    os.environ.get("FEDAB_TEST_DATA") or Path(__file__).resolve().parents[3] / "shared/data"
)


def needs(*names):
    missing = ", ".join(name for name in names if not (DATA / name).exists())
    return pytest.mark.skipif(bool(missing), reason=f"needs {missing}: see CONTRIBUTING.md")
