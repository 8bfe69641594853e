"""A trustee that does as it likes, against the SDK and the real aggregator; and the two pooling."""

from contextlib import closing

import numpy as np
import pytest

from fedab_client import AsyncDevice, Policy, steps
from fedab_common import privacy
from fedab_common.prio import Prio3, field
from fedab_common.secagg import device as protocol
from fedab_common.secagg.group import WORD, Ask
from fedab_common.secagg.keys import SECRET_BYTES
from fedab_common.trustee import keys, masks, reports
from fedab_common.trustee.report_sum import ReportSum
from fedab_common.trustee.reports import TRUSTEE, Report
from fedab_common.wire.v1.device_pb2 import Task
from fedab_server.aggregator.store import experiments
from fedab_server.aggregator.waves import release
from fedab_server.database.transactions import Database
from fedab_server.trustee import rule
from tests.support.system import KEY, running
from tests.trustee.guards import Guard, guarded_by
from tests.trustee.rig import TOKEN, Experiment
from tests.trustee.victims import (
    COLUMNS,
    ROSTER,
    SUMS,
    WIDE,
    Victim,
    Wave,
    assert_full_noise,
    errors_of,
)

# The real trustee, made to cheat.
NOISE = Guard("noise", rule.Trustee.open_sum, {"total.open(row.term)": "row.term"})
FAIR_STATUSES = Guard(
    "fair statuses", rule._spend, {"bytes(statuses)": "bytes([1] + [4] * (len(statuses) - 1))"}
)


@pytest.fixture
async def aggregator(tmp_path, trustee):
    settings = {"trustee": trustee.address, "trustee_token": TOKEN}
    async with running(str(tmp_path / "fedab.db"), **settings) as system:
        yield system


async def one_wave(system, trustee, name, metrics=WIDE):
    """Of two devices an arm, which hold 1 in every column. Gives the spec and what was released."""
    aggregation = {"masks": "trustee", "trustee": trustee.key}
    await system.create(name, metrics=metrics, aggregation=aggregation)
    for arm in "abab":
        device = AsyncDevice(system.tap, state=None, policy=Policy(trustees=[trustee.key]))
        await device.enrol(name, token=KEY, arm=arm)
        device.record(name, dict.fromkeys(COLUMNS[: len(metrics)], 1))
        await device.step(name)
    await system.collect(name)
    await system.settled(name)
    with closing(Database(system.database)) as database, database.read() as connection:
        experiment = experiments.get(connection, name)
        return experiment.spec, release.of_wave(connection, experiment, experiment.wave)


@pytest.mark.slow
@guarded_by(Guard("the aggregator's noise", ReportSum.release, {"self.open(term)": "term"}))
async def test_a_victim_whom_the_trustee_leaves_alone_has_the_full_noise(aggregator, trustee):
    errors = []
    with NOISE.removed(), FAIR_STATUSES.removed():
        for number in range(SUMS // 2):
            spec, wave = await one_wave(aggregator, trustee, f"test{number}")
            noise = privacy.report_noise(spec)
            for arm in wave.totals:
                if (arm.reported, arm.invalid) != (1, 1):
                    pytest.fail("The trustee did not get to cheat.")
                errors += errors_of(noise.channels, arm.sums, noise.modulus, devices=1, ones=1)
    assert_full_noise(errors)


@pytest.mark.parametrize(
    ("function", "edits"),
    [
        (rule.Trustee.add_chunk, {"(verdicts=statuses)": "(verdicts=statuses[1:])"}),
        (rule.Trustee.add_chunk, {"(verdicts=statuses)": "(verdicts=bytes(len(statuses)))"}),
        (rule.Trustee.open_sum, {"Response(share=share)": "Response(share=share[1:])"}),
    ],
    ids=["too few statuses", "unknown statuses", "a short share"],
)
async def test_a_malformed_reply_releases_nothing(aggregator, trustee, function, edits):
    with Guard("sound replies", function, edits).removed():
        _, wave = await one_wave(aggregator, trustee, "test", WIDE[:1])
    assert "not fit" in wave.reason
    assert wave.plan is None
    assert [arm.sums for arm in wave.totals] == [(), ()]


@pytest.mark.parametrize("kind", ["full", "compact"])
@guarded_by(
    Guard("the wires' seeds", Prio3.shard, {"field.decode(seeds)": "0 * field.decode(seeds)"})
)
async def test_both_verifier_shares_together_do_not_show_the_bits(trustee, kind):
    """This victim's mean has all bits 1, so without its seed some wire would be 0 everywhere."""
    segments = [{"name": "s", "values": ["p"]}] if kind == "compact" else []
    experiment = Experiment.at(trustee.key, reports=kind, segments=segments)
    stored = await (await Victim.enrolled(experiment, trustee)).report()
    item = Report.parse(experiment.sum().ask(0, [stored]).items)
    purpose = reports.purpose(experiment.binding, "a", *item[:3])
    held = (item.nonce, item.public_share, keys.unseal(trustee.private, purpose, item.sealed))
    [own] = reports.scheme(experiment.binding).query(experiment.verification_key, TRUSTEE, [held])
    verifier = (field.decode(item.share) + field.decode(own.verifier_share))[:-2] % field.PRIME
    assert verifier[0] == 0
    assert all(verifier[1:-1])


async def pooled(trustee, experiment):
    """An honest wave of real devices. Gives each upload, less all masks that the servers know."""
    wave, seats = Wave(experiment), range(ROSTER)
    victims = [await Victim.enrolled(experiment, trustee) for _ in seats]
    adverts = [await victim.answer(wave.id, advertise=Task.Advertise()) for victim in victims]
    shared = [await wave.share(victims[p], p, adverts) for p in seats]
    uploads = [await wave.upload(victims[p], p, shared) for p in seats]
    asks = Task.Reveal(asks=bytes([Ask.SEED] * (ROSTER - 1)))
    revealed = [await victim.answer(wave.id, reveal=asks) for victim in victims]

    bare = []
    for position, upload in enumerate(uploads):
        holders = wave.neighbours(position)
        seed_shares = [wave.box(p, position, revealed[p].shares, SECRET_BYTES) for p in holders]
        [item] = wave.sum().examine(trustee.private, upload.for_trustee)
        mask = np.array(masks.expand(item.secret, wave.group.channels), WORD)
        bare.append(wave.group.reduce(wave.without_self_mask(upload.masked, seed_shares) - mask))
    return wave, np.array(bare)


@guarded_by(
    Guard(
        "the peers' masks",
        protocol.upload,
        {"side.append(agree(other, key, group.channels))": "pass"},
    )
)
async def test_servers_that_pool_all_they_saw_read_no_upload(trustee):
    """The modulus is 2¹⁶ times the span, so a masked upload fails this once in 2³²."""
    wave, bare = await pooled(trustee, Experiment.at(trustee.key, masks="both"))
    largest = wave.plan.noise.channels[0].m
    assert (wave.group.reduce(bare.sum(axis=0)) <= ROSTER * largest).all(), "the sum is bare"
    assert (bare > largest).any(axis=1).all()


@guarded_by(
    Guard(
        "the devices' noise",
        steps._upload,
        {"map(sample,": "map(lambda c, u: round(c.m * (0.5 + c.theta * u)),"},
    )
)
async def test_servers_that_pool_all_they_saw_get_a_sum_with_the_full_noise(trustee):
    experiment, errors = Experiment.at(trustee.key, masks="both", metrics=WIDE), []
    for _ in range(SUMS):
        wave, bare = await pooled(trustee, experiment)
        sums, noise = wave.group.reduce(bare.sum(axis=0)).tolist(), wave.plan.noise
        errors += errors_of(noise.channels, sums, noise.modulus, ROSTER, ones=ROSTER)
    assert_full_noise(errors)
