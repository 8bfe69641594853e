"""What an operator alerts on: the trustee, overdue waves and waiting reports."""

import asyncio
from contextlib import closing

import pytest
from prometheus_client import REGISTRY

from fedab_server.aggregator.jobs import monitor
from fedab_server.aggregator.store import schema
from fedab_server.aggregator.store.clock import now
from fedab_server.database.transactions import Database
from fedab_server.serving.listener import Listener
from tests.serving.toy import ANY, until
from tests.support.system import running
from tests.trustee.rig import TOKEN, running_trustee

METRICS = [{"name": "x", "bounds": [0, 1], "missing": 0}]


async def shows(name, value, **labels):
    await until(lambda: REGISTRY.get_sample_value(f"fedab_{name}", labels) == value)


@pytest.mark.slow
async def test_a_trustee_that_refuses_shows_as_down_with_its_wave_and_reports(
    tmp_path, any_database, monkeypatch
):
    monkeypatch.setattr(monitor, "GAUGE_SECONDS", 0.05)
    monkeypatch.setattr(monitor, "_COUNTING_SHARE", 1)
    (token := tmp_path / "token").write_text(TOKEN)
    async with running_trustee(tmp_path, token=f"@{token}") as trustee:
        (listed := tmp_path / "trustees.toml").write_text(
            f'[other]\nkey = "{"ab" * 32}"\naddress = "{trustee.address}"\ntoken = "{TOKEN}"\n'
            f'[gone]\nkey = "{"cd" * 32}"\naddress = "{ANY}"\ntoken = "{TOKEN}"'
        )
        settings = {"trustee": trustee.address, "trustee_token": TOKEN, "trustees": listed}
        listener = Listener(ANY, metrics=ANY)
        async with running(
            any_database, listener=listener, lease_seconds=0.2, **settings
        ) as system:
            aggregation = {"masks": "trustee", "trustee": trustee.key}
            devices = await system.populate(3, aggregation=aggregation, metrics=METRICS)
            await asyncio.gather(*(device.step("test") for device in devices))
            await shows("reports_waiting", 6, experiment="1")
            for name, up in {trustee.address: 1, "other": 0, "gone": 0}.items():
                await shows("trustee_up", up, trustee=name)
            await shows("waves_overdue", 0)

            token.write_text(f"not {TOKEN}")
            trustee.reload()
            await system.collect()
            await shows("trustee_up", 0, trustee=trustee.address)
            await shows("waves_overdue", 1)

            token.write_text(TOKEN)
            trustee.reload()
            await shows("trustee_up", 1, trustee=trustee.address)
            await shows("waves_overdue", 0)
            await shows("reports_waiting", None, experiment="1")


@pytest.mark.parametrize(("late", "overdue"), [(1, 0), (1000, 1)])
async def test_a_wave_is_overdue_once_it_is_well_past_its_time(tmp_path, late, overdue):
    async with running(str(tmp_path / "db")) as system:
        await system.create(waves={"devices": 20}, metrics=METRICS)
    with closing(Database(system.database)) as database:
        with database.write() as connection:
            connection.execute(schema.experiments.update().values(due=now(connection) - late))
        monitor.WaveMonitor().take(database)
    assert REGISTRY.get_sample_value("fedab_waves_overdue") == overdue
