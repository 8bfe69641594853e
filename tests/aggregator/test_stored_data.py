"""What the servers keep of devices, and how it is erased."""

import asyncio
import re
import shutil
from contextlib import closing
from pathlib import Path

import pytest
from sqlalchemy import select

from fedab_client import AsyncDevice
from fedab_common.errors import AccessDenied, InvalidInput
from fedab_common.wire import rpcs
from fedab_server.aggregator.jobs import erasure
from fedab_server.aggregator.store import schema
from fedab_server.database import migrate
from fedab_server.database.transactions import Database
from fedab_server.trustee import schema as trustee_schema
from tests.aggregator.test_rollout import rows
from tests.aggregator.test_with_trustee import METRICS
from tests.device.offline import kept
from tests.support.calendar import DAY
from tests.support.system import ANY_CROWD, KEY, running
from tests.trustee.rig import TOKEN, running_trustee

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/operators/stored-data.md").read_text("utf-8")
OF_NO_DEVICE = {"experiments", "arms", "waves", "totals"}


@pytest.fixture(autouse=True)
def often(monkeypatch):
    monkeypatch.setattr(erasure, "PAUSE_SECONDS", 0.05)


@pytest.mark.parametrize(
    ("server", "tables"), [("aggregator", schema), ("trustee", trustee_schema)]
)
def test_the_page_has_a_row_for_each_table_and_for_no_other(server, tables):
    section = PAGE.partition(f"\n## The {server}\n")[2].partition("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    assert {*re.findall(r"`(\w+)`", " ".join(cells))} == {*tables.metadata.tables}


def age(system, days):
    """Puts the end of every ended experiment so many days further back."""
    c = schema.experiments.c
    with closing(Database(system.database)) as database, database.write() as connection:
        connection.execute(schema.experiments.update().values(ended_at=c.ended_at - days * DAY))


def holding_devices(system):
    named = select(schema.experiments.c.name).where(
        schema.experiments.c.id.in_(select(schema.devices.c.experiment))
    )
    with closing(Database(system.database)) as database, database.read() as connection:
        return set(connection.scalars(named))


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.02)


async def test_only_experiments_that_ended_long_enough_ago_are_erased(any_database, caplog):
    caplog.set_level("INFO", "fedab.audit")
    async with running(any_database, erase_after_days=30) as system:
        for name in "live", "old", "recent":
            await system.populate(1, name)
        await system.analyst(rpcs.CANCEL, experiment="old", for_good=True)
        age(system, 2)
        await system.analyst(rpcs.STOP, experiment="recent")  # with too few for a wave
        await system.analyst(rpcs.CANCEL, experiment="old", for_good=True)  # which ends nothing
        age(system, 29)
        await until(lambda: "old" not in holding_devices(system))
        assert holding_devices(system) == {"live", "recent"}
        age(system, 1000)
        await until(lambda: "recent" not in holding_devices(system))
        assert holding_devices(system) == {"live"}
        for name in "live", "missing":
            with pytest.raises(AccessDenied):
                await system.task("no device's credential", name)
    erased = [r.fields for r in caplog.records if r.msg == "audit" and r.fields["call"] == "Delete"]
    assert [line["experiment"] for line in erased] == ["old", "recent"]


@pytest.mark.parametrize("masks", [pytest.param("peers", marks=pytest.mark.slow), "trustee"])
async def test_after_erasure_the_result_stands_and_a_device_learns_the_arm_for_nothing(
    tmp_path, masks
):
    async with (
        running_trustee(tmp_path) as trustee,
        running(
            str(tmp_path / "db"), erase_after_days=7, trustee=trustee.address, trustee_token=TOKEN
        ) as system,
    ):
        aggregation = {"masks": masks} | ({"trustee": trustee.key} if masks == "trustee" else {})
        devices = await system.populate(4, aggregation=aggregation, metrics=METRICS)
        away = await system.enrol("a")
        await system.collect()
        await system.finish(devices)
        await system.analyst(rpcs.STOP, experiment="test", show="b")
        before = await system.status(), await system.release()
        spent = [device.spent() for device in (away, *devices)]

        age(system, 7)
        await until(lambda: rows(system) == OF_NO_DEVICE)
        assert away.arms() == {"test": "a"} and kept(away).values
        for device in away, *devices:
            assert (await device.step("test")).done
            assert await device.enrol("test", token=KEY) == "b"
            assert kept(device).final and not kept(device).values
        assert [device.spent() for device in (away, *devices)] == spent
        reinstalled = AsyncDevice(system.tap, state=None, policy=ANY_CROWD)
        assert await reinstalled.enrol("test", token=KEY, arm="a") == "b"
        assert reinstalled.spent().epsilon == 0
        assert (await system.status(), await system.release()) == before
        assert rows(system) == OF_NO_DEVICE


@pytest.mark.parametrize("erased_before", [False, True])
def test_an_upgrade_notes_which_stored_experiments_have_ended_or_are_erased(
    tmp_path, erased_before
):
    file = shutil.copy(ROOT / "tests/fixtures/format-1/aggregator.db", tmp_path)
    c, released = schema.experiments.c, "(SELECT id FROM experiments WHERE name = 'released')"
    with closing(Database(file)) as database:
        if erased_before:
            with database.write() as connection:
                connection.exec_driver_sql(f"DELETE FROM devices WHERE experiment = {released}")
        migrate.upgrade(database, schema.MIGRATIONS)
        with database.read() as connection:
            noted = select(c.name, c.erased).where((c.ended_at > 0) | c.erased)
            assert connection.execute(noted).all() == [("released", erased_before)]


@pytest.mark.parametrize("days", [-1, float("nan")])
async def test_the_days_must_be_a_number_from_0(tmp_path, days):
    with pytest.raises(InvalidInput, match="--erase-after-days"):
        async with running(str(tmp_path / "db"), erase_after_days=days):
            pass
