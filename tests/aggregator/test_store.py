import asyncio
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

import pytest
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from sqlalchemy import text

from fedab_common.errors import InvalidInput, Unavailable
from fedab_common.wire.connection import AsyncConnection
from fedab_server.aggregator.store import clock, experiments, schema
from fedab_server.aggregator.store.mail import FOR_DEVICES
from fedab_server.database import migrate
from fedab_server.database.transactions import Database
from tests.support.system import running


@pytest.fixture
def database(any_database):
    with closing(Database(any_database, create=True)) as opened:
        yield opened


def test_migrations_build_exactly_the_schema(database):
    migrate.upgrade(database, schema.MIGRATIONS)
    migrate.upgrade(database, schema.MIGRATIONS)
    with database.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


def test_the_migration_gives_a_stopped_experiment_its_end_and_an_open_step_its_time(database):
    config = Config()
    config.set_main_option("path_separator", "newline")
    config.set_main_option("script_location", str(migrate._ENVIRONMENT))
    config.set_main_option("version_locations", str(schema.MIGRATIONS / "versions"))
    with database.write() as connection:
        config.attributes["connection"] = connection
        command.upgrade(config, "0004")
        connection.exec_driver_sql(
            "INSERT INTO experiments (id, name, spec, enrolled, tokens_only, cancelled, show) "
            "VALUES (1, 'stopped', '', 0, false, false, 0), (2, 'open', '', 0, false, false, null)"
        )
        connection.exec_driver_sql(
            "INSERT INTO waves (experiment, number, nonce, step, state, seconds_left, "
            "counted_until, reason) VALUES (2, 1, '', 1, 'open', 600, 0, '')"
        )
    migrate.upgrade(database, schema.MIGRATIONS)
    with database.read() as connection:
        stopped, other = (experiments.get(connection, name) for name in ("stopped", "open"))
        assert stopped.closed and stopped.due <= clock.now(connection)
        assert not other.closed and other.wave.left(clock.now(connection)) >= 598


def test_an_unknown_schema_version_stops_start_up(database):
    migrate.upgrade(database, schema.MIGRATIONS)
    with database.write() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(InvalidInput, match=r"schema version '9999'.*Upgrade fedab"):
        migrate.upgrade(database, schema.MIGRATIONS)


def test_another_programs_database_is_left_alone(database):
    with database.write() as connection:
        connection.execute(text("CREATE TABLE invoices (id INTEGER)"))
    with pytest.raises(InvalidInput, match="another program's tables"):
        migrate.upgrade(database, schema.MIGRATIONS)


def test_a_file_that_is_no_database_is_left_alone(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("not a database, but long enough to be mistaken for one" * 20)
    before = path.read_bytes()
    with pytest.raises(Unavailable, match="not a database"):
        migrate.upgrade(Database(str(path), create=True), schema.MIGRATIONS)
    assert path.read_bytes() == before


def test_postgresql_reads_only_the_rows_asked_for_while_its_statistics_are_stale(shared_postgres):
    fetched = text("SELECT pg_stat_get_xact_tuples_returned('inboxes_pkey'::regclass)")
    with closing(Database(shared_postgres.new_database())) as database:
        migrate.upgrade(database, schema.MIGRATIONS)
        with database.write() as connection:
            FOR_DEVICES.put(connection, 1, 2, dict.fromkeys(range(3000), b"mail"))
            assert len(FOR_DEVICES.get(connection, 1, 2, range(0, 3000, 15))) == 200
            assert connection.scalar(fetched) == 200


def test_postgresqls_own_defaults_cannot_weaken_a_write(shared_postgres):
    weak = "-c default_transaction_isolation=serializable -c synchronous_commit=off"
    with closing(Database(f"{shared_postgres.new_database()}?options={quote(weak)}")) as database:
        for _ in range(2):
            with database.write() as connection:
                assert connection.scalar(text("SHOW transaction_isolation")) == "read committed"
                assert connection.scalar(text("SHOW synchronous_commit")) == "on"


@pytest.mark.slow
async def test_a_backup_that_holds_a_read_open_does_not_stop_a_wave(system):
    devices = await system.populate(4)
    with closing(Database(system.database)) as backup, backup.read() as connection:
        connection.scalar(text("SELECT count(*) FROM devices"))
        await system.collect()
        assert (await system.finish(devices)).state == "released"


def test_a_password_never_shows():
    assert "hunter2" not in str(Database("postgresql://fedab:hunter2@127.0.0.1:1/fedab"))


async def test_a_lost_sqlite_file_is_a_retryable_error_and_never_an_acknowledgement(system):
    await system.populate(1)
    path = Path(system.database)
    path.rename(path.with_name("moved"))
    with pytest.raises(Unavailable, match="database is unavailable"):
        await system.enrol("a")
    path.with_name("moved").rename(path)
    assert (await system.status()).arms[0].enrolled == 1


@pytest.mark.slow
async def test_two_replicas_serve_one_wave(any_database, drawn):
    async with running(any_database) as one, running(any_database) as two:
        devices = await one.populate(10)
        two.tap.calls = one.tap.calls
        for device in devices[::3]:
            device._connection = two.tap
        await two.collect()
        await asyncio.gather(*(device.participate("test") for device in devices))
        await one.settled()
        assert await one.released_sums() == await two.released_sums() == one.plain_sums(drawn)


async def test_a_call_fails_over_to_a_replica_that_is_up(tmp_path):
    async with running(str(tmp_path / "db")) as gone:
        await gone.create()
    async with running(str(tmp_path / "db")) as system:
        for _ in range(8):
            system.link = AsyncConnection(f"{gone.address},{system.address}", patience=0)
            assert (await system.status()).name == "test"
            await system.link.close()
