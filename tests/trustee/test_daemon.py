"""Repeated, concurrent and malformed calls, on both databases."""

import asyncio
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import select

from fedab_common.errors import AccessDenied, Conflict, InvalidInput, OutOfStep
from fedab_common.trustee.sums import ItemStatus
from fedab_common.wire.address import Address
from fedab_common.wire.rpcs import ADD_CHUNK, GET_KEY, OPEN_SUM
from fedab_common.wire.v1 import trustee_pb2 as wire
from fedab_server.database.transactions import Database
from fedab_server.serving.listener import Listener
from fedab_server.trustee import schema
from fedab_server.trustee.custody import make_key
from fedab_server.trustee.daemon import serve_trustee
from tests.trustee.rig import TOKEN, Experiment, running_trustee, spec_text, statuses


async def test_two_replicas_count_an_id_once_and_draw_one_noise(tmp_path, any_database):
    async with (
        running_trustee(tmp_path, any_database) as one,
        running_trustee(tmp_path, any_database, mark=tmp_path / "other.mark") as other,
    ):
        experiment = Experiment.at(one.key)
        stored = [experiment.report(1) for _ in range(20)]
        totals = [experiment.sum(wave=wave) for wave in range(3)]
        asked = [(replica, total) for total in totals for replica in (one, other)]
        found = await asyncio.gather(*(statuses(*each, stored) for each in asked))
        assert found[0::2] == found[1::2]
        assert sorted(found[0::2]) == [[ItemStatus.COUNTED] * 20] + [[ItemStatus.SPENT] * 20] * 2

        opening = totals[found.index([ItemStatus.COUNTED] * 20) // 2].opening(20)
        opened = await asyncio.gather(*(replica.open(opening) for replica in [one, other] * 3))
        assert len({reply.share for reply in opened}) == 1


async def test_after_a_restart_the_same_requests_get_the_same_bytes(tmp_path, any_database):
    async with running_trustee(tmp_path, any_database) as trustee:
        experiment = Experiment.at(trustee.key)
        total = experiment.sum()
        chunk = total.ask(2**32 - 1, [experiment.report(1), experiment.report(1, arm="b")])
        replies = await trustee.add(chunk), await trustee.open(total.opening(1))
    async with running_trustee(tmp_path, any_database) as trustee:
        assert (await trustee.add(chunk), await trustee.open(total.opening(1))) == replies
    with closing(Database(any_database)) as database, database.read() as connection:
        assert connection.execute(select(schema.sums.c.term)).all() == [(None,)], "without noise"


def test_the_migrations_build_the_schema(tmp_path, any_database):
    make_key(tmp_path / "key", any_database)
    with closing(Database(any_database)) as database, database.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


async def test_a_changed_chunk_is_refused_and_spends_nothing(trustee, experiment):
    total, second = experiment.sum(), experiment.report(1)
    await statuses(trustee, total, [experiment.report(1)])
    with pytest.raises(Conflict, match="other items"):
        await statuses(trustee, total, [second])
    assert await statuses(trustee, total, [second], number=1) == [ItemStatus.COUNTED]


async def test_a_chunk_after_the_opening_is_refused_and_spends_nothing(trustee, experiment):
    late = experiment.report(1)
    await trustee.open(experiment.sum().opening(0))
    with pytest.raises(OutOfStep, match="has been opened"):
        await statuses(trustee, experiment.sum(), [late])
    assert await statuses(trustee, experiment.sum(wave=2), [late]) == [ItemStatus.COUNTED]


async def test_servers_that_counted_differently_get_no_sum(trustee, experiment):
    total = experiment.sum()
    await statuses(trustee, total, [experiment.report(1)])
    with pytest.raises(Conflict, match="counted 1 devices in this sum, not 2"):
        await trustee.open(total.opening(2))
    assert (await trustee.open(total.opening(1))).share


@pytest.mark.parametrize("rpc", [GET_KEY, ADD_CHUNK, OPEN_SUM])
@pytest.mark.parametrize("token", [None, TOKEN + "x"])
async def test_every_call_needs_the_token(trustee, rpc, token):
    with pytest.raises(AccessDenied):
        await trustee.connection.call(rpc, rpc.request(), token)


async def test_it_tells_its_public_key(trustee):
    reply = await trustee.connection.call(GET_KEY, wire.GetKeyRequest(), TOKEN)
    assert reply.public_key.hex() == trustee.key


async def test_it_does_not_face_a_network_without_tls_and_a_token(tmp_path):
    listener = Listener(Address.parse("0.0.0.0:0"))
    with pytest.raises(InvalidInput, match=r"without TLS .* and --trustee-token"):
        async with serve_trustee(listener, str(tmp_path / "db"), tmp_path / "key", None):
            pass


async def test_a_malformed_sum_or_chunk_is_refused_by_name(trustee, experiment):
    good = experiment.sum().ask(0, [experiment.report(1)])
    both = spec_text(trustee.key, masks="both")
    for changes, cause in [
        ({"spec": "{"}, "spec is not valid"),
        ({"spec": spec_text(None, masks="peers")}, "names no trustee"),
        ({"spec": spec_text("09" + "00" * 31)}, "names another trustee"),
        ({"spec": spec_text("00" * 32)}, "low order"),
        ({"spec": both}, 'needs masks = "trustee"'),
        ({"spec": both, "plan": b"\xff"}, "not a valid ArmPlan"),
        ({"spec": both, "plan": b"\x10\x01"}, "do not fit the spec"),
        ({"plan": b"\x10\x01"}, 'needs masks = "both"'),
        ({"verification_key": b"short"}, "verification key has 32 bytes"),
        ({"wave": b""}, "16 bytes"),
        ({"arm": "c"}, "not one of the spec's"),
    ]:
        request = wire.AddChunkRequest(sum=good.sum, items=good.items)
        for name, value in changes.items():
            setattr(request.sum, name, value)
        with pytest.raises(InvalidInput, match=cause):
            await trustee.add(request)
    for items in b"", good.items[1:], good.items * 1001:
        with pytest.raises(InvalidInput, match="1 to 1,000 items"):
            await trustee.add(wire.AddChunkRequest(sum=good.sum, items=items))
    assert list((await trustee.add(good)).verdicts) == [ItemStatus.COUNTED]
