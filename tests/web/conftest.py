import asyncio
import functools
import inspect

import pytest

from tests.web.rig import PACKAGE, run, running


@pytest.fixture(scope="session")
async def rig():
    async with running() as rig:
        yield rig


@pytest.fixture(scope="session")
def tarball(tmp_path_factory):
    folder = tmp_path_factory.mktemp("package")
    run(PACKAGE, "npm", "pack", "--pack-destination", folder)
    return next(folder.iterdir())


def pytest_runtest_call(item):
    """Cancels a test shortly before pytest's own limit, as `evaluate` and `close` have none.

    That limit stops the event loop from outside. It does not show which `await` never returned,
    and it leaves the test's pages open and its task alive, among the tests that follow.
    """
    if not inspect.iscoroutinefunction(test := item.obj):
        return
    marker = item.get_closest_marker("timeout")
    limit = marker.args[0] if marker else float(item.config.getini("timeout"))

    @functools.wraps(test)
    async def bounded(**arguments):
        async with asyncio.timeout(0.75 * limit):
            await test(**arguments)

    item.obj = bounded
