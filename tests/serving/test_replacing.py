"""A replica that is being replaced: by a newer release, or after SIGTERM."""

import asyncio
from contextlib import closing

import httpx
import pytest

from fedab_common.errors import Unavailable
from fedab_common.wire import rpcs
from fedab_server.database.transactions import Database
from fedab_server.serving import health
from fedab_server.serving.listener import Listener
from tests.serving.toy import ANY, until
from tests.support.system import running
from tests.trustee.rig import TOKEN, Experiment, running_trustee


def migrate_further(location):
    with closing(Database(location)) as database, database.write() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = 'later'")


def causes(caplog):
    return [each.fields["cause"] for each in caplog.records if each.msg == "store unavailable"]


async def test_an_aggregator_stops_serving_a_newer_schema(any_system, caplog):
    await any_system.populate(1)
    migrate_further(any_system.database)
    for call in (any_system.enrol("a"), any_system.status(), any_system.create("other")):
        with pytest.raises(Unavailable, match=r"schema version 'later'.*upgrade"):
            await call
    await until(lambda: causes(caplog))


async def test_a_trustee_stops_serving_a_newer_schema(tmp_path, any_database, monkeypatch, caplog):
    monkeypatch.setattr(health, "PROBE_SECONDS", 0.05)
    async with running_trustee(tmp_path, any_database) as trustee:
        experiment = Experiment.at(trustee.key)
        chunk = experiment.sum().ask(0, [experiment.report(1)])
        migrate_further(any_database)
        with pytest.raises(Unavailable, match="schema version 'later'"):
            await trustee.connection.call(rpcs.ADD_CHUNK, chunk, TOKEN)
        await until(lambda: causes(caplog))


async def test_a_draining_aggregator_fails_its_health_check_and_answers_new_connections(
    tmp_path, caplog
):
    caplog.set_level("INFO", "fedab")
    stop = asyncio.Event()

    async def serve():
        listener = Listener(ANY, http=ANY)
        async with running(str(tmp_path / "db"), listener=listener, drain_seconds=2) as system:
            await system.create()
            # The last of its lines, after the estimator's.
            url.set_result([r.fields["http"] for r in caplog.records if r.msg == "listening"][-1])
            await stop.wait()

    url = asyncio.get_running_loop().create_future()
    serving = asyncio.create_task(serve())
    await asyncio.wait([url, serving], return_when=asyncio.FIRST_COMPLETED)
    async with httpx.AsyncClient(base_url=url.result(), trust_env=False, verify=False) as client:
        stop.set()
        await until(lambda: "draining" in caplog.messages)
        assert (await client.get("/healthz", headers={"connection": "close"})).status_code == 503
        reply = await client.post(rpcs.GET_ROLLOUT.path, json={"experiment": "test"})
        assert reply.json()["arms"] == ["a", "b"]
    await serving
