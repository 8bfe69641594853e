"""The aggregator's side of both modes with a trustee."""

import asyncio
import os
import random
from contextlib import asynccontextmanager, closing, contextmanager

import pytest
from sqlalchemy import func, select

from fedab_client import Policy
from fedab_common import encoding, privacy
from fedab_common.credentials import digest, new_token
from fedab_common.errors import InvalidInput, Unavailable
from fedab_common.trustee import reports
from fedab_common.trustee.binding import bind
from fedab_common.wire import rpcs
from fedab_server.aggregator.jobs import runner
from fedab_server.aggregator.store import experiments, schema
from fedab_server.aggregator.trustee_link import TrusteeLink
from fedab_server.database.transactions import Database
from tests.device.offline import kept
from tests.support.system import KEY, running
from tests.trustee.rig import EVERY_KIND, TOKEN, running_trustee

EXACT = {"epsilon": 10_000, "delta": 1e-6}
METRICS = [{"name": "x", "bounds": [0, 1], "missing": 0}]


@asynccontextmanager
async def with_trustee(folder, database, masks="trustee", kind="full", **changes):
    async with (
        running_trustee(folder) as trustee,
        running(
            database, trustee=trustee.address, trustee_token=TOKEN, lease_seconds=0.2
        ) as system,
    ):
        aggregation = {"masks": masks, "trustee": trustee.key, "reports": kind}
        await system.create(aggregation=aggregation, **{"metrics": METRICS} | changes)
        system.trustee = trustee.address
        yield system


@pytest.fixture
async def reporting(tmp_path, any_database):
    async with with_trustee(tmp_path, any_database, privacy=EXACT) as system:
        yield system


class Reporter:
    """A device that sends what the test says."""

    @classmethod
    async def enrol(cls, system, arm, value=None):
        self = cls()
        self.system, self.arm, self.credential, self.id = system, arm, new_token(), os.urandom(16)
        request = rpcs.ENROL.request(
            experiment="test", arm=arm, credential_hash=digest(self.credential)
        )
        response = await system.link.call(rpcs.ENROL, request, KEY)
        self.binding = bind(response.spec, response.verification_key_hash)
        if value is not None:
            await self.send(1, value)
        return self

    async def send(self, version, value):
        spec, report = self.binding.spec, value
        if not isinstance(value, bytes):
            report = reports.make(
                self.binding, self.arm, self.id, reports.measure(spec, {"x": value})
            )
        return await self._call(version=version, report=report)

    async def withdraw(self):
        return await self._call(withdraw=True)

    async def _call(self, **fields):
        request = rpcs.SEND_REPORT.request(experiment="test", **fields)
        response = await self.system.link.call(rpcs.SEND_REPORT, request, self.credential)
        return response.version, response.final


async def crowd(system, per_arm):
    """Arm a holds 0, and arm b holds 1."""
    return await asyncio.gather(
        *(Reporter.enrol(system, arm, arm == "b") for arm in "ab" * per_arm)
    )


async def means(system):
    await system.settled()
    effect = (await system.release()).result.effects[0]
    return [effect.control_mean, effect.arm_mean]


def bytes_held(system):
    with closing(Database(system.database)) as database, database.read() as connection:
        return connection.scalar(select(func.sum(func.length(schema.reports.c.body)))) or 0


async def test_the_last_version_counts_and_invalid_reports_are_dropped(reporting, monkeypatch):
    monkeypatch.setattr("fedab_common.trustee.sums._MAX_ITEMS", 3)
    changer, *_ = await crowd(reporting, 10)
    assert await changer.send(3, 1.0) == (3, False)
    assert await changer.send(2, 0.0) == (3, False)
    liar = await Reporter.enrol(reporting, "a")
    await liar.send(1, reports.make_invalid(liar.binding, "a", liar.id))
    await Reporter.enrol(reporting, "b", os.urandom(reports.size(liar.binding)))
    await reporting.collect()
    assert await means(reporting) == pytest.approx([0.1, 1], abs=0.01)
    status = await reporting.status()
    assert [(arm.uploaded, arm.counted) for arm in status.arms] == [(11, 10)] * 2
    assert "Invalid reports that were dropped: 2" in status.warnings[0]
    assert await changer.send(4, 0.0) == (3, True)
    assert bytes_held(reporting) == 0


async def test_a_withdrawn_report_is_erased_and_no_late_one_replaces_it(reporting):
    stayer, *_ = await crowd(reporting, 4)
    held = bytes_held(reporting)
    leaver, silent = await Reporter.enrol(reporting, "a", 1.0), await Reporter.enrol(reporting, "a")
    for device in (leaver, leaver, silent):
        assert await device.withdraw() == (0, True)
        assert await device.send(2, 1.0) == (0, True)
    assert bytes_held(reporting) == held
    await reporting.collect()
    assert await means(reporting) == pytest.approx([0, 1], abs=0.02)
    assert [arm.counted for arm in (await reporting.status()).arms] == [4, 4]
    assert await stayer.withdraw() == (1, True)


async def test_compact_reports_of_every_kind_add_up_to_what_the_devices_hold(tmp_path):
    rng, policy = random.Random(1), Policy(max_epsilon=EXACT["epsilon"])
    database = str(tmp_path / "aggregator.db")
    async with with_trustee(
        tmp_path, database, kind="compact", privacy=EXACT, **EVERY_KIND
    ) as system:
        liar = await Reporter.enrol(system, "a")
        spec, held = liar.binding.spec, {"a": [], "b": []}
        in_both = reports.scheme(liar.binding).circuit.encode(reports.measure(spec, {"y": 0}))
        in_both[2 * privacy.report_bits(spec) + 1] = 1  # the median's second bucket, and its first
        await liar.send(1, reports.of_vector(liar.binding, "a", liar.id, in_both))
        for arm in "ab" * 12:
            values = {"x": rng.random(), "y": rng.random(), "s": rng.choice("pqz"), "t": "r"}
            device = await system.enrol(arm, value=None, policy=policy)
            device.record("test", dict(rng.sample(list(values.items()), 3)))
            await device.step("test")
            held[arm].append(encoding.encode(spec, kept(device).combined()))
        await system.collect()
        await system.settled()
        released = await system.release()
    assert [(arm.reported, arm.invalid) for arm in released.result.arms] == [(12, 1), (12, 0)]
    noise, decode = privacy.report_noise(spec), privacy.mechanism(spec).decode
    for arm in released.release.waves[0].totals:
        for channel, total, carried in zip(
            noise.channels, arm.sums, zip(*held[arm.name], strict=True), strict=True
        ):
            # One device in a wrong bucket or segment is 1/6. Noise fails this test once in 10⁶.
            limit = privacy.mechanism(spec).tail(channel, 12, 1e-9)
            assert (
                abs(decode(channel, total, 12, noise.modulus) - sum(carried) / 12) < limit < 1 / 6
            )


async def test_a_spec_above_the_size_limit_is_refused_but_a_stored_one_goes_on(
    reporting, monkeypatch
):
    segments = [{"name": name, "values": [f"{n:ü>128}" for n in range(100)]} for name in "st"]
    with pytest.raises(InvalidInput, match="as devices get it, and the limit is 131,072"):
        await reporting.create("large", segments=segments)
    monkeypatch.setattr("fedab_common.limits.MAX_SPEC_BYTES", 10)
    await crowd(reporting, 3)
    await reporting.collect()
    assert await means(reporting) == pytest.approx([0, 1], abs=0.02)


@pytest.mark.slow
async def test_no_transaction_of_a_wave_changes_a_row_for_every_report(tmp_path, monkeypatch):
    """SQLite has one writer, so such a transaction would hold up every enrolment."""
    monkeypatch.setattr("fedab_common.trustee.sums._MAX_ITEMS", 4)
    monkeypatch.setattr("fedab_server.aggregator.waves.lifecycle._ERASED_PER_JOB", 4)
    changed, write = [], Database.write

    @contextmanager
    def counting(database, **options):
        with write(database, **options) as connection:
            sqlite = connection.connection.driver_connection
            before = sqlite.total_changes
            yield connection
            changed.append(sqlite.total_changes - before)

    async with with_trustee(tmp_path, str(tmp_path / "aggregator.db")) as system:
        await crowd(system, 30)
        monkeypatch.setattr(Database, "write", counting)
        await system.collect()
        assert [arm.counted for arm in (await system.settled()).arms] == [30, 30]
    assert 0 < max(changed) < 30


async def test_malformed_reports_are_refused_by_name(reporting):
    device = await Reporter.enrol(reporting, "a")
    with pytest.raises(InvalidInput, match="has 5 bytes"):
        await device.send(1, b"short")
    with pytest.raises(InvalidInput, match="starts at 1"):
        await device.send(0, 1.0)
    with pytest.raises(InvalidInput, match="Send a report"):
        await reporting.task(device.credential)
    with pytest.raises(InvalidInput, match="has 0 reports"):
        await reporting.collect()


async def test_a_report_takes_no_lock_on_its_experiment(tmp_path, shared_postgres):
    async with with_trustee(tmp_path, shared_postgres.new_database()) as system:
        device = await Reporter.enrol(system, "a")
        with closing(Database(system.database)) as database, database.write() as connection:
            experiments.get(connection, "test", lock=True)
            assert await device.send(1, 1.0) == (1, False)


async def test_a_late_first_report_goes_into_a_later_wave(tmp_path, any_database):
    async with with_trustee(tmp_path, any_database, privacy=EXACT, waves={"devices": 20}) as system:
        early, *_ = await crowd(system, 4)
        late = await Reporter.enrol(system, "a")
        await system.collect()
        assert await means(system) == pytest.approx([0, 1], abs=0.02)
        assert await early.send(2, 1.0) == (1, True)
        assert await late.send(1, 1.0) == (1, False)
        await system.analyst(rpcs.CLOSE_ENROLMENT, experiment="test")
        assert [wave.reported for wave in (await system.settled()).waves] == [8, 1]
        assert any("one arm only" in text for text in (await system.release()).result.warnings)


async def test_devices_report_and_the_wave_waits_while_the_trustee_is_away(tmp_path, monkeypatch):
    def away(*_):
        raise Unavailable("It is down.")

    async with with_trustee(tmp_path, str(tmp_path / "db"), privacy=EXACT) as system:
        with monkeypatch.context() as patch:
            patch.setattr(TrusteeLink, "call", away)
            await crowd(system, 5)
            await system.collect()
            while not (status := await system.status()).warnings:
                await asyncio.sleep(0.02)
        assert status.state == "collecting"
        assert list(status.warnings) == ["The wave waits for the trustee. It is down."]
        assert await means(system) == pytest.approx([0, 1], abs=0.02)
        assert not (await system.status()).warnings


async def test_jobs_that_run_twice_and_lost_replies_change_nothing(reporting, monkeypatch):
    compute, call, rerun, lost = runner._compute, TrusteeLink.call, set(), set()

    def overtaken(connection, experiment, wave, job, trustee):
        commit = compute(connection, experiment, wave, job, trustee)
        if job.kind in ("take", "submit", "open") and job not in rerun:
            rerun.add(job)
            with closing(Database(reporting.database)) as other:
                runner.run(other, trustee, runner.Lease("test", job))
        return commit

    def lossy(link, spec, rpc, request):
        response = call(link, spec, rpc, request)
        if (sent := request.SerializeToString()) not in lost:
            lost.add(sent)
            raise Unavailable("The reply was lost.")
        return response

    monkeypatch.setattr(runner, "_compute", overtaken)
    monkeypatch.setattr(TrusteeLink, "call", lossy)
    await crowd(reporting, 5)
    await reporting.collect()
    assert await means(reporting) == pytest.approx([0, 1], abs=0.02)
    assert [arm.counted for arm in (await reporting.status()).arms] == [5, 5]
    assert {job.kind for job in rerun} == {"take", "submit", "open"}


async def test_cancelling_erases_the_reports(reporting):
    device, _ = await crowd(reporting, 1)
    assert bytes_held(reporting) > 0
    await reporting.analyst(rpcs.CANCEL, experiment="test", for_good=True)
    assert await device.send(2, 1.0) == (0, True)
    assert bytes_held(reporting) == 0


async def test_an_experiment_needs_the_aggregators_own_trustee(reporting, system):
    other = {"masks": "trustee", "trustee": "09" + "00" * 31}
    with pytest.raises(InvalidInput, match="but the one at"):
        await reporting.create("other", aggregation=other, metrics=METRICS)
    with pytest.raises(InvalidInput, match="Start it with --trustee"):
        await system.create(aggregation=other, metrics=METRICS)
    with pytest.raises(InvalidInput, match="needs the trustee's public key"):
        await system.create(aggregation={"masks": "both"})


async def test_with_both_only_the_survivors_seeds_go_to_the_trustee(tmp_path, any_database):
    async with with_trustee(tmp_path, any_database, "both") as system:
        devices = await asyncio.gather(*(system.enrol(arm) for arm in "ab" * 5))
        await system.collect()
        for _ in range(2):
            await system.step(devices)
        assert (await system.step(devices[4:])).code == "too-many-dropouts"
        await system.collect()
        for _ in range(2):
            await system.step(devices)
        status = await system.finish(devices[1:])
        assert (status.state, [arm.counted for arm in status.arms]) == ("released", [4, 5])
        assert bytes_held(system) == 0


async def test_with_both_a_seed_that_does_not_open_gives_no_sum(tmp_path):
    async def garble(rpc, request, token):
        if rpc is rpcs.UPLOAD_COUNTS and not garbled:
            garbled.append(token)
            request.for_trustee = request.for_trustee[::-1]

    async with with_trustee(tmp_path, str(tmp_path / "db"), "both") as system:
        garbled, system.tap.meddle = [], garble
        devices = await asyncio.gather(*(system.enrol(arm) for arm in "ab" * 5))
        await system.collect()
        assert (await system.finish(devices)).code == "false-seed"
