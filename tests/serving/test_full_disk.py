"""Health, on the HTTP port too, when the database has no room."""

import asyncio
import shutil
from contextlib import closing

import httpx
import pytest
from sqlalchemy import event, inspect

from fedab_common.errors import Unavailable
from fedab_server.database.transactions import Database
from fedab_server.serving import health
from tests.serving.toy import ANY, toy

# What PostgreSQL answers when it cannot extend a file.
NO_ROOM = """
CREATE FUNCTION no_room() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN
    IF starts_with(tg_tag, 'CREATE TABLE') THEN RAISE disk_full; END IF;
END $$;
CREATE EVENT TRIGGER no_room ON ddl_command_start EXECUTE FUNCTION no_room()
"""


def fill(database):
    """Gives what makes room again."""
    engine = database._backend.engine

    def run(statement):
        with database.write() as connection:
            connection.exec_driver_sql(statement)

    def limit(connection, *_):
        connection.execute("PRAGMA max_page_count = 20")

    def lift():
        event.remove(engine, "checkout", limit)
        engine.dispose()

    if engine.name == "postgresql":
        run(NO_ROOM)
        return lambda: run("DROP EVENT TRIGGER no_room")
    event.listen(engine, "checkout", limit)
    return lift


async def test_a_full_disk_fails_health_until_there_is_room_though_nobody_writes(
    any_database, monkeypatch, caplog
):
    monkeypatch.setattr(health, "PROBE_SECONDS", 0.01)
    caplog.set_level("INFO", "fedab")
    with closing(Database(any_database, create=True)) as database:
        async with (
            toy(probe=database.check, http=ANY) as daemon,
            httpx.AsyncClient(base_url=daemon.serving.http, trust_env=False) as client,
        ):

            async def await_status(status):
                async with asyncio.timeout(20):
                    while (await client.get("/healthz")).status_code != status:
                        await asyncio.sleep(0.01)

            assert (await client.get("/healthz")).text == "serving\n"
            make_room = fill(database)
            with pytest.raises(Unavailable, match="free space"), database.write() as connection:
                connection.exec_driver_sql(f"CREATE TABLE t AS SELECT '{'x' * 200_000}' AS x")
            await await_status(503)
            with database.write() as connection:  # a small write that fits proves nothing
                connection.exec_driver_sql("CREATE VIEW v AS SELECT 1 AS x")
            with pytest.raises(Unavailable, match="free space"):
                database.check()
            make_room()
            await await_status(200)
        with database.read() as connection:
            assert not inspect(connection).get_table_names()
    down, up = (record for record in caplog.records if record.msg.startswith("store"))
    assert (down.levelname, up.msg) == ("ERROR", "store available")
    assert "disk is full" in down.fields["cause"]


def test_sqlite_sees_a_full_disk_before_any_write_fails(tmp_path, monkeypatch):
    with closing(Database(str(tmp_path / "db"), create=True)) as database:
        with monkeypatch.context() as patch:
            full = shutil.disk_usage(tmp_path)._replace(free=4096)
            patch.setattr(shutil, "disk_usage", lambda _: full)
            with pytest.raises(Unavailable, match="disk is full"):
                database.check()
        database.check()
