import gc
import os

import pytest
from hypothesis.internal.conjecture import providers

from fedab_common.processes import QUIET_LIBRARIES

for name, value in QUIET_LIBRARIES.items():
    os.environ.setdefault(name, value)

pytest_plugins = ["tests.support.fixtures"]

# Hypothesis draws constants from whatever source is loaded, so even with a fixed seed a test's
# examples would depend on the tests that ran before it. It has no setting for that.
providers._get_local_constants = providers.Constants

# As in the daemons. Python's own setting sweeps every loaded library over and over.
gc.set_threshold(20_000, 5, 5)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test that needs PostgreSQL is slow. `any_database` marks its own case."""
    for item in items:
        if "shared_postgres" in item.fixturenames:
            item.add_marker("slow")


def pytest_collection_finish():
    gc.freeze()
