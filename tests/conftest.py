import os

from fedab_common.processes import QUIET_LIBRARIES

for name, value in QUIET_LIBRARIES.items():
    os.environ.setdefault(name, value)

pytest_plugins = ["tests.support.fixtures"]
