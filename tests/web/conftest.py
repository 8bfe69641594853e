import pytest

from tests.web.rig import running


@pytest.fixture(scope="session")
async def rig():
    async with running() as rig:
        yield rig
