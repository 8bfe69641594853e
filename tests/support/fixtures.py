from contextlib import closing

import pytest

from fedab_common.secagg import device as protocol
from tests.support.calendar import Calendar
from tests.support.postgres import Postgres
from tests.support.system import running


@pytest.fixture(scope="session")
def shared_postgres():
    with Postgres(["fsync = off"]) as server:
        yield server


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)])
def any_database(request, tmp_path):
    if request.param == "sqlite":
        return str(tmp_path / "fedab.db")
    return request.getfixturevalue("shared_postgres").new_database()


@pytest.fixture
async def system(tmp_path):
    async with running(str(tmp_path / "fedab.db")) as started:
        yield started


@pytest.fixture
async def any_system(any_database):
    async with running(any_database) as started:
        yield started


@pytest.fixture
def drawn(monkeypatch):
    """The counts behind each upload, by its masked bytes. No server can know them."""
    counts_of = {}
    upload = protocol.upload

    def spy(state, present, mail, counts):
        uploaded = upload(state, present, mail, counts)
        counts_of[uploaded.masked] = counts
        return uploaded

    monkeypatch.setattr(protocol, "upload", spy)
    return counts_of


@pytest.fixture
def calendar(system, monkeypatch):
    with closing(Calendar(monkeypatch, system)) as stopped:
        yield stopped
