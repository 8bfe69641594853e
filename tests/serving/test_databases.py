"""What operators' databases, addresses and poolers are really like."""

import asyncio
import sqlite3
import subprocess
import sys
from contextlib import closing
from urllib.parse import quote

import psycopg
import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from prometheus_client import REGISTRY
from sqlalchemy import text

from fedab_common.errors import InvalidInput, Unavailable
from fedab_common.wire.connection import AsyncConnection
from fedab_common.wire.rpcs import Rpc
from fedab_server.aggregator.store import schema
from fedab_server.database import migrate
from fedab_server.database import sqlite as sqlite_backend
from fedab_server.database.transactions import Database
from fedab_server.serving.handlers import Routes
from fedab_server.serving.server import serve
from tests.serving.toy import until
from tests.support.full_disk import administer
from tests.support.postgres import Postgres, pgbouncer
from tests.support.system import ANY_PORT, running

CHECK = Rpc("grpc.health.v1.Health", "Check", HealthCheckRequest, HealthCheckResponse)


def ask(address, query):
    with closing(Database(address, create=True)) as database, database.write() as connection:
        return connection.scalar(text(query))


async def test_a_wave_runs_through_pgbouncer_and_leaves_nothing_in_its_session(shared_postgres):
    name = shared_postgres.new_database().rpartition("/")[2]
    with pgbouncer(shared_postgres) as port:
        address = f"postgresql://fedab@127.0.0.1:{port}/{name}"
        async with running(address) as system:
            devices = await system.populate(4)
            await system.collect()
            assert (await system.finish(devices)).state == "released"
        with psycopg.connect(address) as other:
            assert other.execute("SHOW enable_seqscan").fetchone() == ("on",)
            assert not other.execute("SELECT * FROM pg_prepared_statements").fetchall()


def test_every_form_of_address_reaches_the_database(shared_postgres, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    name, port = shared_postgres.new_database().rpartition("/")[2], shared_postgres.port
    for address in (
        f"host=127.0.0.1 port={port} user=fedab password=hunter2 dbname={name}",
        f"postgres://fedab:hunter2@127.0.0.1:{port},127.0.0.1:{port}/{name}",
        f"postgresql+psycopg://fedab:hunter2/100%@127.0.0.1:{port}/{name}",
        f"postgresql://fedab@/{name}?host=127.0.0.1:{port}&host=127.0.0.1:{port}",
    ):
        assert ask(address, "SELECT current_database()") == name
        assert "hunter2" not in str(Database(address))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "address",
    [
        "hots=db password=hunter2",
        "Server=db;Password=hunter2",
        "postgres:/fedab:hunter2@db/fedab",
        "fedab:hunter2@db",
        "mysql://fedab:hunter2@db/fedab",
        "postgresql://fedab:hunter2@db:port/fedab",
        "postgresql://fedab:hunter2@db/fedab?no_such_option=1",
    ],
)
def test_a_mistyped_address_is_no_file_and_is_not_quoted(address, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InvalidInput, match="postgresql://") as refusal:
        Database(address, create=True)
    assert "hunter2" not in str(refusal.value)
    assert not list(tmp_path.iterdir())


def test_pgoptions_is_obeyed(shared_postgres, monkeypatch):
    address = shared_postgres.new_database()
    monkeypatch.setenv("PGOPTIONS", "-c search_path=ours")
    assert ask(address, "SHOW search_path") == "ours"
    assert ask(f"{address}?options={quote('-c search_path=these')}", "SHOW search_path") == "these"


def test_a_missing_privilege_is_named_with_its_remedy(shared_postgres):
    address = shared_postgres.new_database()
    administer(address, "CREATE ROLE guest LOGIN", "REVOKE CREATE ON SCHEMA public FROM PUBLIC")
    with (
        closing(Database(address.replace("fedab@", "guest@"))) as database,
        pytest.raises(Unavailable, match=r"permission denied.*role needs USAGE and CREATE"),
    ):
        migrate.upgrade(database, schema.MIGRATIONS)


def set_read_only(address, state):
    server, _, name = address.rpartition("/")
    administer(
        f"{server}/postgres", f"ALTER DATABASE {name} SET default_transaction_read_only={state}"
    )


async def test_a_read_only_database_is_unhealthy_until_it_takes_writes(shared_postgres):
    set_read_only(address := shared_postgres.new_database(), "on")
    with closing(Database(address)) as database:
        async with serve(ANY_PORT, Routes(), probe=database.check) as serving:
            link = AsyncConnection(str(serving.address))
            for up, state in [(0, "NOT_SERVING"), (1, "SERVING")]:
                await until(lambda up=up: REGISTRY.get_sample_value("fedab_store_up") == up)
                wanted = HealthCheckResponse(status=state)
                async with asyncio.timeout(30):  # other daemons in this process set the gauge too
                    while await link.call(CHECK, HealthCheckRequest(), None) != wanted:
                        await asyncio.sleep(0.01)
                set_read_only(address, "off")
            await link.close()


def test_a_read_only_session_leaves_the_pool(shared_postgres):
    set_read_only(address := shared_postgres.new_database(), "on")
    with closing(Database(address)) as database:
        with pytest.raises(Unavailable, match="read-only"), database.write() as connection:
            connection.execute(text("CREATE TABLE t (x int)"))
        set_read_only(address, "off")
        with database.write() as connection:
            connection.execute(text("CREATE TABLE t (x int)"))


@pytest.mark.chaos
def test_of_several_hosts_the_one_that_takes_writes_is_used(shared_postgres):
    with Postgres(["default_transaction_read_only = on"]) as standby:
        hosts = f"127.0.0.1:{standby.port},127.0.0.1:{shared_postgres.port}"
        assert ask(f"postgresql://fedab@{hosts}/postgres", "SHOW port") == str(shared_postgres.port)


def test_sqlite_asks_for_a_full_flush_where_the_system_has_one(tmp_path):
    assert ask(str(tmp_path / "db"), "PRAGMA fullfsync") == 1


def test_no_process_writes_to_sqlite_until_a_commit_and_its_checkpoint_are_over(
    tmp_path, monkeypatch
):
    path, others = tmp_path / "db", []
    write = (
        "import sys; from fedab_server.database import sqlite; sqlite.LOCK_SECONDS = 0.1\n"
        "with sqlite.Sqlite(sys.argv[1], False).write(): pass"
    )

    class Watched(sqlite3.Connection):
        def commit(self):
            super().commit()  # SQLite's own lock is free from here, as it is in a checkpoint
            others.append(subprocess.run([sys.executable, "-c", write, path], capture_output=True))

    connect = sqlite3.connect
    monkeypatch.setattr(
        sqlite_backend.sqlite3, "connect", lambda *a, **k: connect(*a, factory=Watched, **k)
    )
    ask(str(path), "SELECT 1")
    assert b"database is locked" in others[0].stderr
