"""Bad messages get a named refusal, and the collection that they interrupt is still exact."""

import asyncio
import json

import grpc
import pytest
from google.protobuf.descriptor import FieldDescriptor
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fedab_common import limits
from fedab_common.errors import Conflict, FedabError, InvalidInput, OutOfStep, Unavailable
from fedab_common.wire import rpcs
from fedab_common.wire.connection import Connection
from fedab_common.wire.v1 import estimator_pb2
from tests.support.system import ANALYST, ESTIMATOR, KEY, spec

P = 2**255 - 19
LOW_ORDER = [
    0, 1, P - 1, P, P + 1,
    325606250916557431795983626356110631294008115727848805560023387167927233504,
    39382357235489614581723060781553021112529911719440698176882885853963445705823,
]  # fmt: skip
CALLS = [rpc for rpc in vars(rpcs).values() if isinstance(rpc, rpcs.Rpc)]
CALLS = [rpc for rpc in CALLS if "Trustee" not in rpc.service]  # tests/trustee has those
PROPERTY = settings(
    max_examples=25, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)


def changed(request, **fields):
    copy = type(request).FromString(request.SerializeToString())
    for name, value in fields.items():
        setattr(copy, name, value)
    return copy


def forgeries(rpc, request, accepted):
    """Each is a change to a good message, the error it must get, and a word from the reason."""
    yield {"collection": bytes(16)}, OutOfStep, "latest wave"
    if rpc is rpcs.ADVERTISE_KEYS:
        for name in ("seal_key", "mask_key"):
            for point in LOW_ORDER:
                yield {name: point.to_bytes(32, "little")}, InvalidInput, "low order|canonical"
        yield {"seal_key": request.mask_key}, InvalidInput, "the same"
        for other, _ in accepted[:1]:
            yield {"seal_key": other.mask_key}, Conflict, "same key"
    else:
        yield {"context": bytes(32)}, Conflict, "another spec or plan"
    if rpc is rpcs.UPLOAD_COUNTS:
        yield {"masked": b"\xff" * len(request.masked)}, InvalidInput, "outside Z_M"
        yield {"rejected": b"\x02" * len(request.rejected)}, InvalidInput, "0 or 1"
    if rpc is rpcs.REVEAL_SHARES:
        yield {"shares": b"\xff" * len(request.shares)}, InvalidInput, "outside the field"


async def test_malformed_answers_are_refused_by_name_and_lose_nothing(any_system, drawn):
    link, tried = Connection(any_system.address, patience=0), []

    def attack(rpc, request, token):
        for fields, error, reason in forgeries(rpc, request, any_system.tap.sent(rpc)):
            with pytest.raises(error, match=reason):
                link.call(rpc, changed(request, **fields), token)
        packed = [f.name for f, _ in request.ListFields()][2:]

        @PROPERTY
        @given(st.sampled_from(packed), st.integers(-64, 64).filter(bool))
        def any_other_length_is_refused(name, extra):
            value = getattr(request, name)
            resized = value[:extra] if extra < 0 else value + bytes(extra)
            with pytest.raises(InvalidInput, match=r"bytes|context"):
                link.call(rpc, changed(request, **{name: resized}), token)

        any_other_length_is_refused()
        tried.append(rpc)

    async def before_the_real_one(rpc, request, token):
        if rpc is not rpcs.GET_TASK:
            await asyncio.to_thread(attack, rpc, request, token)

    devices = await any_system.populate(4)
    await any_system.collect()
    for _ in range(4):
        await devices[1].step("test")
        any_system.tap.meddle = before_the_real_one
        await devices[0].step("test")
        any_system.tap.meddle = None
        await any_system.step(devices)
    link.close()
    assert len(tried) == 4
    assert await any_system.released_sums() == any_system.plain_sums(drawn)


async def test_out_of_step_answers_are_refused(system):
    devices = await system.populate(5)
    await devices[0].step("test")
    absent = system.tap.sent(rpcs.GET_TASK)[0][1]

    async def refused(rpc, reason):
        request = rpc.request(experiment="test", collection=(await system.task(absent)).collection)
        with pytest.raises(OutOfStep, match=reason):
            await system.link.call(rpc, request, absent)

    await refused(rpcs.ADVERTISE_KEYS, "No wave has been cut")
    await system.collect()
    await refused(rpcs.REVEAL_SHARES, "Step 4 is not open")
    await system.step(devices[1:])
    await refused(rpcs.ADVERTISE_KEYS, "Step 1 is not open")
    await refused(rpcs.SEND_SHARES, "missed an earlier step")


def mutations(message):
    """The message with one field, at any depth, set to an arbitrary value."""
    scalars = {
        FieldDescriptor.TYPE_STRING: st.text(max_size=200)
        | st.sampled_from(["\0", "{}", "x" * 9000]),
        FieldDescriptor.TYPE_BOOL: st.booleans(),
        FieldDescriptor.TYPE_BYTES: st.binary(max_size=40),
        FieldDescriptor.TYPE_DOUBLE: st.floats(),
        FieldDescriptor.TYPE_UINT32: st.integers(0, 2**32 - 1),
        FieldDescriptor.TYPE_UINT64: st.integers(0, 2**64 - 1),
    }

    @st.composite
    def mutate(draw):
        part = copy = changed(message)
        while True:
            field = draw(st.sampled_from(list(part.DESCRIPTOR.fields)))
            value = getattr(part, field.name)
            if field.message_type:
                part = (
                    draw(st.sampled_from([*value, None])) or value.add()
                    if (field.default_value == [])
                    else value
                )
            elif field.default_value == []:
                value[:] = draw(st.lists(scalars[field.type], max_size=3))
                return copy
            else:
                setattr(part, field.name, draw(scalars[field.type]))
                return copy

    return mutate()


async def test_no_message_to_any_call_causes_an_unnamed_failure(any_system):
    devices = await any_system.populate(4)
    await any_system.collect()
    await any_system.finish(devices)
    release = await any_system.release()
    good = {rpc: (request, token) for rpc, request, token, _ in any_system.tap.calls}
    estimate = estimator_pb2.EstimateRequest(
        spec=json.dumps(spec()), plan=release.plan, totals=release.totals
    )
    good[rpcs.ESTIMATE] = estimate, ESTIMATOR

    def attack(rpc):
        fields = {"experiment": "test"} if hasattr(rpc.request(), "experiment") else {}
        request, token = good.get(rpc, (rpc.request(**fields), ANALYST))
        link = Connection(
            any_system.estimator if rpc is rpcs.ESTIMATE else any_system.address, patience=0
        )

        @settings(PROPERTY, max_examples=200 if rpc is rpcs.ESTIMATE else 25)
        @given(mutations(request))
        def is_answered_or_refused(mutated):
            try:
                link.call(rpc, mutated, token)
            except FedabError as error:
                assert type(error) not in (FedabError, Unavailable), error

        is_answered_or_refused()
        link.close()

    for rpc in CALLS:
        if rpc is not rpcs.DELETE:
            await asyncio.to_thread(attack, rpc)
    after = await any_system.release()
    after.result.show = after.release.show = ""  # a mutated Stop may be a valid one
    assert after == release
    await asyncio.to_thread(attack, rpcs.DELETE)


async def test_bytes_that_are_no_message_are_refused(system):
    for rpc in CALLS:
        async with grpc.aio.insecure_channel(
            system.estimator if rpc is rpcs.ESTIMATE else system.address
        ) as channel:
            with pytest.raises(grpc.RpcError, match="not a valid") as caught:
                await channel.unary_unary(rpc.path)(b"\xff\xff\xff")
        assert caught.value.code() is grpc.StatusCode.INVALID_ARGUMENT


async def test_limits_on_size_arms_and_metrics_are_refused_by_name(system):
    with pytest.raises(InvalidInput, match="limit on size"):
        await system.link.call(
            rpcs.ENROL, rpcs.ENROL.request(arm="x" * 2 * limits.MAX_MESSAGE_BYTES), KEY
        )
    with pytest.raises(InvalidInput, match=f"arms.*at most {limits.MAX_ARMS}"):
        await system.create(arms=[str(n) for n in range(limits.MAX_ARMS + 1)])
    metrics = [{"name": str(n), "bounds": [0, 1]} for n in range(limits.MAX_METRICS + 1)]
    with pytest.raises(InvalidInput, match=f"metrics.*at most {limits.MAX_METRICS}"):
        await system.create(metrics=metrics)
