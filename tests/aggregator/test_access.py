import asyncio
import json
from pathlib import Path

import pytest

from fedab_common.credentials import digest, new_token
from fedab_common.errors import AccessDenied, FedabError, InvalidInput
from fedab_common.wire import rpcs
from fedab_common.wire.connection import AsyncConnection
from fedab_common.wire.v1 import analyst_pb2, device_pb2, estimator_pb2
from fedab_fleet.gateway import Gateway
from tests.support.system import ANALYST, ESTIMATOR, KEY, running, spec

CALLS = [rpc for rpc in vars(rpcs).values() if isinstance(rpc, rpcs.Rpc)]
CALLS = [rpc for rpc in CALLS if "Trustee" not in rpc.service]  # tests/trustee has those
ROLES = {"DeviceService": "device", "AnalystService": "analyst", "EstimatorService": "estimator"}


def test_only_the_rollout_is_public():
    assert [rpc for rpc in CALLS if rpc.public] == [rpcs.GET_ROLLOUT]


def test_the_table_covers_every_call_in_the_contract():
    declared = {
        f"/{service.full_name}/{method.name}"
        for module in (device_pb2, analyst_pb2, estimator_pb2)
        for service in module.DESCRIPTOR.services_by_name.values()
        for method in service.methods
    }
    assert declared == {rpc.path for rpc in CALLS}


@pytest.mark.parametrize(
    ("rpc", "batched"),
    [
        pytest.param(rpc, batched, id=f"Batch-{rpc.method}" if batched else rpc.method)
        for rpc in CALLS
        for batched in (False, True)
        if rpc not in (rpcs.BATCH, rpcs.GET_ROLLOUT)
        and (rpc.service == rpcs.BATCH.service or not batched)
    ],
)
async def test_call_refuses_a_missing_wrong_or_other_roles_credential(system, rpc, batched):
    await system.create()
    await system.create("other")
    for name in ("test", "other"):
        await (await system.enrol("a", name)).step(name)
    own, foreign = (token for _, token in system.tap.sent(rpcs.GET_TASK))
    tokens = {"analyst": ANALYST, "estimator": ESTIMATOR, "enrolment": KEY, "device": own}
    enrols = rpc in (rpcs.ENROL, rpcs.GET_SPEC)
    right = tokens.pop("enrolment" if enrols else ROLES[rpc.service.split(".")[-1]])
    fields = {"experiment": "test", "spec": json.dumps(spec()), "credential_hash": bytes(32)}
    request = rpc.request(**{k: v for k, v in fields.items() if hasattr(rpc.request(), k)})
    address = system.estimator if rpc is rpcs.ESTIMATE else system.address
    link = (Gateway if batched else AsyncConnection)(address, patience=0)

    before = await system.status()
    for token in (None, new_token(), right[:-1], digest(right).hex(), foreign, *tokens.values()):
        with pytest.raises(AccessDenied):
            await link.call(rpc, request, token)
    assert await system.status() == before
    try:
        await link.call(rpc, request, right)
    except FedabError as error:
        assert not isinstance(error, AccessDenied)
    await link.close()


async def test_a_batch_carries_only_devices_calls_and_only_so_many(system):
    await system.create()
    enrol = rpcs.ENROL.request(experiment="test", arm="a", credential_hash=bytes(32))
    good = {"method": "Enrol", "token": KEY, "request": enrol.SerializeToString()}
    calls = [{"method": "ListExperiments", "token": ANALYST}, {"method": "Batch"}, good]
    batch = await system.link.call(rpcs.BATCH, rpcs.BATCH.request(calls=calls), ANALYST)
    assert [bool(reply.code) for reply in batch.replies] == [True, True, False]
    for count in (0, 257):
        with pytest.raises(InvalidInput, match="1 to 256 calls"):
            await system.link.call(rpcs.BATCH, rpcs.BATCH.request(calls=[good] * count), None)


async def test_strangers_cannot_use_up_the_devices_rate(tmp_path):
    async with running(str(tmp_path / "db"), max_rate=1) as system:
        device, _ = await system.populate(1)
        for name in ("test", "made up") * 15:
            with pytest.raises(AccessDenied):
                await system.task(new_token(), name)
        assert (await device.step("test")).state == "waiting"


async def test_a_token_admits_one_device_and_displaces_the_shared_key(any_system):
    await any_system.create()
    await any_system.create("other")
    await any_system.enrol("b")
    tokens = [new_token(), new_token()]
    for _ in range(2):
        await any_system.analyst(
            rpcs.ISSUE_TOKENS, experiment="test", token_hashes=map(digest, tokens)
        )
    await any_system.enrol("a", token=tokens[0])
    for request, token in any_system.tap.sent(rpcs.ENROL):
        assert (await any_system.link.call(rpcs.ENROL, request, token)).arm == request.arm
    for name, token in (("test", tokens[0]), ("test", KEY), ("other", tokens[1])):
        with pytest.raises(AccessDenied):
            await any_system.enrol("a", name, token=token)


async def test_many_devices_racing_for_one_token_get_one_seat(any_system):
    await any_system.create()
    token = new_token()
    await any_system.analyst(rpcs.ISSUE_TOKENS, experiment="test", token_hashes=[digest(token)])
    await asyncio.gather(
        *(any_system.enrol("a", token=token) for _ in range(30)), return_exceptions=True
    )
    assert (await any_system.status()).arms[0].enrolled == 1


async def test_a_device_gets_only_its_own_mail_and_no_token_is_stored(system):
    devices = await system.populate(4)
    await system.collect()
    await system.step(devices)
    credentials = [token for _, token in system.tap.sent(rpcs.ADVERTISE_KEYS)]
    for credential, (advert, _) in zip(
        credentials, system.tap.sent(rpcs.ADVERTISE_KEYS), strict=True
    ):
        assert advert.seal_key not in (await system.task(credential)).share.neighbour_keys
    await system.step(devices)
    assert len({(await system.task(credential)).upload.mail for credential in credentials}) == 8
    stored = b"".join(path.read_bytes() for path in Path(system.database).parent.iterdir())
    assert digest(credentials[0]) in stored
    assert not any(token.encode() in stored for token in (*credentials, ANALYST, ESTIMATOR, KEY))
    assert Path(system.database).stat().st_mode & 0o077 == 0


async def test_with_only_an_analyst_token_nobody_enrols_without_a_token(tmp_path):
    async with running(str(tmp_path / "db"), enrolment_key=None) as system:
        await system.create()
        with pytest.raises(AccessDenied):
            await system.enrol("a", token=None)


@pytest.mark.parametrize(
    ("key", "cause"), [(ANALYST, "its own credential"), ("short", "16 to 512")]
)
async def test_weak_or_shared_credentials_stop_start_up(tmp_path, key, cause):
    with pytest.raises(InvalidInput, match=cause):
        async with running(str(tmp_path / "db"), enrolment_key=key):
            pass
