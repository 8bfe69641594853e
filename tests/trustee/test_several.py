"""One trustee for several aggregators, and one aggregator with several trustees."""

import asyncio
from contextlib import closing
from types import SimpleNamespace

import pytest
from alembic import command
from alembic.script import ScriptDirectory

from fedab_common.errors import AccessDenied, InvalidInput, Unavailable
from fedab_common.trustee.report_sum import ReportSum
from fedab_common.trustee.sums import ItemStatus
from fedab_common.wire.rpcs import ADD_CHUNK, GET_KEY, OPEN_SUM
from fedab_server.aggregator.trustee_link import TrusteeLink
from fedab_server.database import migrate
from fedab_server.database.transactions import Database
from fedab_server.trustee import aggregators, schema
from fedab_server.trustee.aggregators import Aggregator, Aggregators
from tests.support.system import running
from tests.trustee.rig import TOKEN, Experiment, running_trustee, statuses

SHOP, NEWS = "the-shops-token-at-the-trustee", "the-newspapers-token-at-the-trustee"
METRICS = [{"name": "x", "bounds": [0, 1], "missing": 0}]


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    clock = SimpleNamespace(now=1000)
    monkeypatch.setattr(aggregators, "now", lambda _: clock.now)
    return clock


def list_aggregators(folder, quota):
    (folder / "shop.token").write_text(SHOP)
    (path := folder / "aggregators.toml").write_text(
        f'[shop]\ntoken = "@shop.token"\nitems_per_day = {quota}\n'
        f'[news]\ntoken = "{NEWS}"\nitems_per_day = 1\n'
    )
    return path


async def test_each_aggregator_has_its_quota_and_a_repeated_call_is_free(
    tmp_path, any_database, clock, monkeypatch
):
    listed = list_aggregators(tmp_path, 5)
    async with running_trustee(tmp_path, any_database, aggregators=listed) as trustee:
        experiment, call = Experiment.at(trustee.key), trustee.connection.call
        total = experiment.sum()
        chunks = [total.ask(n, [experiment.report(1) for _ in range(3)]) for n in range(5)]
        for chunk in chunks[0], chunks[0], chunks[0], chunks[1]:
            first = await call(ADD_CHUNK, chunk, SHOP)
        with monkeypatch.context() as patch, pytest.raises(Unavailable, match="quota of 5 items"):
            patch.delattr(ReportSum, "_examine")  # a refusal does none of the work
            await call(ADD_CHUNK, chunks[2], SHOP)
        assert await call(ADD_CHUNK, chunks[1], SHOP) == first
        await call(ADD_CHUNK, chunks[3], NEWS)
        await call(ADD_CHUNK, chunks[4], TOKEN)
    async with running_trustee(tmp_path, any_database, aggregators=listed) as trustee:
        call = trustee.connection.call
        with pytest.raises(Unavailable, match="quota"):
            await call(ADD_CHUNK, chunks[2], SHOP)
        clock.now = 86_400
        assert list((await call(ADD_CHUNK, chunks[2], SHOP)).verdicts) == [ItemStatus.COUNTED] * 3
        await call(OPEN_SUM, experiment.sum(wave=2).opening(0), NEWS)
        with pytest.raises(Unavailable, match="quota"):  # empty sums take room too
            await call(OPEN_SUM, experiment.sum(wave=3).opening(0), NEWS)
        assert (await call(OPEN_SUM, total.opening(15), NEWS)).share


async def test_with_a_list_nobody_else_is_served_even_when_it_is_emptied(tmp_path):
    listed = list_aggregators(tmp_path, 5)
    async with running_trustee(tmp_path, token=None, aggregators=listed) as trustee:
        await trustee.connection.call(GET_KEY, GET_KEY.request(), SHOP)
        listed.write_text("")
        trustee.reload()
        for token in (None, TOKEN, SHOP):
            with pytest.raises(AccessDenied):
                await trustee.connection.call(GET_KEY, GET_KEY.request(), token)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f'[a]\ntoken = "{SHOP}"\nquota = 1', "a.quota is wrong.* takes token, items_per_day"),
        (f'[a]\ntoken = "{SHOP}"\nitems_per_day = 0', "a.items_per_day is wrong"),
        (f'a = "{SHOP}"', "a is wrong"),
        (f"[a]\ntoken = {SHOP}", "not valid TOML"),
        ('[a]\ntoken = "short"', r"token of \[a\] must be 16"),
        (f'a.token = "{SHOP}"\nb.token = "{SHOP}"', "its own credential"),
    ],
)
def test_a_wrong_list_is_refused_without_quoting_a_token(tmp_path, text, cause):
    (path := tmp_path / "list.toml").write_text(text)
    with pytest.raises(InvalidInput, match=cause) as refusal:
        Aggregators(None, path)
    assert SHOP not in str(refusal.value)


async def test_a_database_of_the_first_format_keeps_its_spent_ids(
    tmp_path, any_database, monkeypatch
):
    with monkeypatch.context() as released:
        upgrade = command.upgrade
        released.setattr(command, "upgrade", lambda config, _: upgrade(config, "trustee_0001"))
        released.setattr(ScriptDirectory, "get_current_head", lambda _: "trustee_0001")
        released.setattr(Aggregator, "charge", lambda *_: None)
        async with running_trustee(tmp_path, any_database) as trustee:
            experiment = Experiment.at(trustee.key)
            old = experiment.report(1)
            await statuses(trustee, experiment.sum(), [old])
    with closing(Database(any_database)) as database:
        with database.read() as connection:
            assert not connection.dialect.has_table(connection, "usage")
        migrate.upgrade(database, schema.MIGRATIONS)
    async with running_trustee(tmp_path, any_database) as trustee:
        found = await statuses(trustee, experiment.sum(wave=2), [old, experiment.report(1)])
        assert found == [ItemStatus.SPENT, ItemStatus.COUNTED]


async def collect(system, name, key):
    aggregation = {"masks": "trustee", "trustee": key}
    devices = await system.populate(3, name, aggregation=aggregation, metrics=METRICS)
    await asyncio.gather(*(device.step(name) for device in devices))
    await system.collect(name)


async def counted(system, name):
    status = await system.settled(name)
    return status.state, [arm.counted for arm in status.arms]


async def test_a_wave_over_the_quota_waits_and_loses_nobody(tmp_path):
    listed = list_aggregators(tmp_path, 2)
    async with (
        running_trustee(tmp_path, aggregators=listed) as trustee,
        running(
            str(tmp_path / "db"), trustee=trustee.address, trustee_token=SHOP, lease_seconds=0.2
        ) as system,
    ):
        await collect(system, "test", trustee.key)
        while "used its quota" not in str((status := await system.status()).warnings):
            assert status.state == "collecting"
            await asyncio.sleep(0.02)
        list_aggregators(tmp_path, 6)
        trustee.reload()
        assert await counted(system, "test") == ("released", [3, 3])


def entry(name, key, address):
    return f'[{name}]\nkey = "{key}"\naddress = "{address}"\ntoken = "{TOKEN}"\n'


async def test_each_experiment_goes_to_the_trustee_with_its_key(tmp_path, trustee):
    async with running_trustee(tmp_path) as newer:
        absent, wrong = "09" + "00" * 31, "0a" + "00" * 31
        (listed := tmp_path / "trustees.toml").write_text(
            entry("absent", absent, "127.0.0.1:0")
            + entry("wrong", wrong, newer.address)
            + entry("newer", newer.key.upper(), newer.address)
        )
        default = {"trustee": trustee.address, "trustee_token": TOKEN}
        async with running(str(tmp_path / "db"), trustees=listed, **default) as system:
            for name, key in {"absent": absent, "old": trustee.key, "new": newer.key}.items():
                await collect(system, name, key)
            for name in ("old", "new"):
                assert await counted(system, name) == ("released", [3, 3])
            assert (await system.status("absent")).state == "collecting"
            with pytest.raises(InvalidInput, match=f"the one at {newer.address} has the key"):
                await collect(system, "wrong", wrong)


def test_two_trustees_cannot_share_a_key(tmp_path):
    text = "".join(entry(name, "ab" * 32, "127.0.0.1:0") for name in "ab")
    (listed := tmp_path / "trustees.toml").write_text(text)
    with pytest.raises(InvalidInput, match="same key"):
        TrusteeLink.read(None, listed, False)
