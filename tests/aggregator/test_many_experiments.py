"""A call's work does not grow with the number of experiments. These count work, and never time."""

import asyncio
import os
import re
from collections import Counter

import pytest
from sqlalchemy import Engine, event

from fedab_common import privacy
from fedab_common.credentials import digest, new_token
from fedab_common.prio import Prio3
from fedab_common.spec import Spec
from fedab_common.trustee import reports
from fedab_common.trustee.binding import bind
from fedab_common.trustee.report_sum import ReportSum
from fedab_common.wire import rpcs
from fedab_common.wire.status import Code
from fedab_common.wire.v1 import trustee_pb2
from fedab_server.aggregator.calls.credential_check import CredentialCheck
from fedab_server.aggregator.jobs.coordinator import Coordinator
from tests.aggregator.test_with_trustee import METRICS
from tests.support.system import KEY, running, spec

TRUSTEE = {"masks": "trustee", "trustee": "09" + "00" * 31}
SIZE = 992  # of a report for one mean


@pytest.fixture
def work(monkeypatch):
    """Counts the specs parsed, the circuits built, the noise calibrated and the queries run."""
    done = Counter()

    def count(owner, name, what):
        original = getattr(owner, name)

        def counting(*given, **named):
            done[what] += 1
            return original(*given, **named)

        monkeypatch.setattr(owner, name, counting)

    def query(_connection, _cursor, statement, *_):
        done["queries"] += bool(re.search("experiments|devices|reports|waves|arms", statement))

    count(Spec, "model_validate_json", "parses")
    count(Prio3, "__init__", "circuits")
    count(privacy, "report_noise", "calibrations")
    event.listen(Engine, "before_cursor_execute", query)
    yield done
    event.remove(Engine, "before_cursor_execute", query)


@pytest.fixture
async def quiet(any_database, monkeypatch):
    """An aggregator whose only queries are those of calls, and which remembers no credential."""
    monkeypatch.setattr(Coordinator, "run", lambda _: asyncio.sleep(0))
    monkeypatch.setattr(CredentialCheck, "remember", lambda *_: None)
    monkeypatch.setattr("fedab_server.aggregator.trustee_link.TrusteeLink.check", lambda *_: None)
    async with running(any_database) as system:
        yield system


async def together(system, rpc, calls):
    """Sends each request, with its token, in one batch."""
    packed = [
        {"method": rpc.method, "request": r.SerializeToString(), "token": t} for r, t in calls
    ]
    return (await system.link.call(rpcs.BATCH, rpcs.BATCH.request(calls=packed), None)).replies


async def join(system, names):
    """Creates the experiments, and enrols a device for each name. Returns both, in pairs."""
    for name in set(names):
        await system.create(name, aggregation=TRUSTEE, metrics=METRICS)
    devices = [(name, new_token()) for name in names]
    asked = (
        rpcs.ENROL.request(experiment=name, arm="a", credential_hash=digest(credential))
        for name, credential in devices
    )
    await together(system, rpcs.ENROL, [(request, KEY) for request in asked])
    return devices


def report(name, version, size=SIZE):
    return rpcs.SEND_REPORT.request(experiment=name, version=version, report=os.urandom(size))


async def test_reports_to_many_experiments_take_the_work_of_as_many_to_one(quiet, work):
    async def work_for(names):
        devices = await join(quiet, names)
        for version in 1, 2, 1:  # the last is refused, which takes a further query
            if version == 2:
                work.clear()
            calls = [(report(name, version), credential) for name, credential in devices]
            for reply in await together(quiet, rpcs.SEND_REPORT, calls):
                assert rpcs.SEND_REPORT.response.FromString(reply.response).version >= version
        return +work

    one = await work_for(["one"] * 20)
    assert await work_for([f"e{number}" for number in range(20)]) == one
    assert set(one) == {"queries"}


async def test_in_one_batch_each_report_gets_its_own_experiments_answer(quiet):
    devices = dict(await join(quiet, ["live", "also", "cancelled", "deleted"]))
    await quiet.create("peers")
    devices["peers"] = new_token()
    peer = rpcs.ENROL.request(experiment="peers", arm="a", credential_hash=digest(devices["peers"]))
    await quiet.link.call(rpcs.ENROL, peer, KEY)
    await quiet.link.call(rpcs.SEND_REPORT, report("also", 7), devices["also"])
    for name in "cancelled", "deleted":
        await quiet.analyst(rpcs.CANCEL, experiment=name, for_good=True)
    await quiet.analyst(rpcs.DELETE, experiment="deleted")

    calls = [(report(name, 3), credential) for name, credential in devices.items()]
    calls += [(report("also", 9), devices["live"]), (report("live", 9, size=5), devices["live"])]
    replies = await together(quiet, rpcs.SEND_REPORT, calls)
    refused = [Code.UNAUTHENTICATED, Code.INVALID_ARGUMENT] * 2
    assert [reply.code for reply in replies] == [0, 0, 0, *(code.value[0] for code in refused)]
    taken = [rpcs.SEND_REPORT.response.FromString(reply.response) for reply in replies[:3]]
    assert [(r.version, r.superseded, r.final, r.show) for r in taken] == [
        (3, False, False, ""),
        (7, True, False, ""),
        (0, False, True, "a"),
    ]


async def test_a_page_of_the_list_takes_the_queries_of_one_status(quiet, work):
    for number in range(12):
        name = f"e{number:02}"
        await quiet.populate(
            4 * (number < 2),
            name,
            waves={"devices": 99} if number % 3 == 2 else None,
            metrics=METRICS,
        )
        if number < 2:
            await quiet.collect(name)
    await quiet.analyst(rpcs.CANCEL, experiment="e01", for_good=True)
    statuses = [await quiet.status(f"e{number:02}") for number in range(11, -1, -1)][::-1]
    work.clear()
    await quiet.status("e00")
    one = work.pop("queries")
    listed = (await quiet.analyst(rpcs.LIST_EXPERIMENTS)).experiments
    assert work.pop("queries") <= one and not work
    for status in (*statuses, *listed):
        status.ClearField("waves")
        for clock in "next_wave_seconds", "seconds_left":
            setattr(status, clock, status.HasField(clock))
    assert list(listed) == statuses


def test_both_servers_prepare_each_of_200_experiments_for_its_waves_once(work):
    texts = [
        Spec.parse(spec(f"e{number}", aggregation=TRUSTEE, metrics=METRICS)).to_json()
        for number in range(200)
    ]
    for wave in b"1", b"2":
        work.clear()
        for text in texts:
            ReportSum(
                trustee_pb2.Sum(spec=text, verification_key=bytes(32), wave=wave * 16, arm="a")
            )
    assert not work
    assert reports.size(bind(texts[0], bytes(32))) == SIZE
