import asyncio
import functools
import inspect
import shutil

import pytest

from tests.web.rig import PACKAGE, run, running


@pytest.fixture(scope="session")
async def rig():
    async with running() as rig:
        yield rig


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    """The package, built and packed. It is a copy, since each process that runs tests builds it."""
    folder = tmp_path_factory.mktemp("package") / "web"
    shutil.copytree(PACKAGE, folder, ignore=shutil.ignore_patterns("node_modules", "build", "dist"))
    (folder / "node_modules").symlink_to(PACKAGE / "node_modules")
    run(folder, "npm", "pack")
    return folder


@pytest.fixture(scope="session")
def tarball(built):
    return next(built.glob("*.tgz"))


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
