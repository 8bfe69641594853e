"""An aggregator that does as it likes, against the SDK and the real trustee.

Every test also runs without each guard that it names, and must then fail.
"""

import os

import pytest

from fedab_client import policy, reporting, steps
from fedab_common import privacy
from fedab_common.prio import field
from fedab_common.prio.proof import Proof
from fedab_common.trustee import masks, reports
from fedab_common.trustee.binding import bind
from fedab_common.trustee.mask_sum import MaskSum
from fedab_common.trustee.report_sum import ReportSum
from fedab_common.trustee.reports import Report
from fedab_common.trustee.sums import ItemStatus
from fedab_common.wire.v1 import plan_pb2
from fedab_common.wire.v1.device_pb2 import Task
from fedab_server.trustee import rule
from tests.trustee.guards import Guard, guarded_by
from tests.trustee.rig import EVERY_KIND, Experiment, new_id, statuses
from tests.trustee.victims import SUMS, WIDE, Victim, Wave, assert_full_noise, errors_of

COUNTED, UNREADABLE, SPENT, INVALID = ItemStatus
SEGMENTS = [{"name": "s", "values": ["p", "q"]}]

SPENT_IDS = Guard(
    "the spent ids",
    rule._spend,
    {"keys=wanted": "keys=[]", "insert(spent)": "insert_if_new(connection, spent)"},
)
ONE_IN_A_CHUNK = Guard("spending in a chunk", rule._spend, {"unspent.discard(item.id)": "pass"})


def sealed_for(name, piece):
    return Guard(f"{name} in the seal", reports.purpose, {piece: piece[-1]})


def bound(name, piece):
    return Guard(f"{name} in the binding", bind, {piece: piece[-1]})


@pytest.fixture(params=["full", "compact"])
def kind(request):
    return request.param


@pytest.fixture
def experiment(trustee, kind):
    """With products and a choice of one among its checks, if it is compact."""
    return Experiment.at(trustee.key, reports=kind, segments=SEGMENTS)


@pytest.fixture
def both(trustee):
    return Experiment.at(trustee.key, masks="both")


async def one_report(trustee, experiment):
    return await (await Victim.enrolled(experiment, trustee)).report()


async def one_item(trustee, wave):
    return (await wave.surround(await Victim.enrolled(wave.experiment, trustee)))[1]


# With masks = "trustee"


@pytest.mark.parametrize("invented", [0, 3], ids=["alone", "among invented devices"])
@guarded_by(Guard("30% of the noise", ReportSum.open, {"object)": "object) * 7 // 10"}))
async def test_a_sum_about_one_victim_has_the_full_noise(trustee, kind, invented):
    experiment, errors = Experiment.at(trustee.key, reports=kind, metrics=WIDE), []
    noise = privacy.report_noise(experiment.spec)
    for wave in range(SUMS):
        total = experiment.sum(wave=wave)
        stored = [await one_report(trustee, experiment)]
        stored += [experiment.report(0) for _ in range(invented)]
        counted, term = total.tally(stored, await trustee.add(total.ask(0, stored)))
        share = (await trustee.open(total.opening(counted))).share
        sums = field.decode(total.add([term, share]))  # it adds no noise of its own
        errors += errors_of(noise.channels, sums, field.PRIME, 1 + invented, ones=1)
    assert_full_noise(errors)


@guarded_by(
    Guard(
        "the stored share",
        rule.Trustee.open_sum,
        {"if row.share is not None": "if False", ", term=None": ""},
    )
)
async def test_opening_again_gives_no_second_noise_to_average(trustee, experiment):
    total = experiment.sum()
    await statuses(trustee, total, [await one_report(trustee, experiment)])
    assert await trustee.open(total.opening(1)) == await trustee.open(total.opening(1))


@guarded_by(SPENT_IDS)
async def test_a_report_replayed_in_another_wave_or_chunk_is_spent(trustee, experiment):
    report = [await one_report(trustee, experiment)]
    await statuses(trustee, experiment.sum(), report)
    assert await statuses(trustee, experiment.sum(wave=2), report) == [SPENT]
    assert await statuses(trustee, experiment.sum(), report, number=1) == [SPENT]


@guarded_by(ONE_IN_A_CHUNK)
async def test_copies_of_a_report_cannot_outweigh_the_noise(trustee, experiment):
    report = [await one_report(trustee, experiment)]
    assert await statuses(trustee, experiment.sum(), report * 3) == [COUNTED, SPENT, SPENT]


@guarded_by(sealed_for("the arm", " arm.encode(), "))
async def test_a_report_moved_to_another_arm_stays_shut(trustee, experiment):
    report = [await one_report(trustee, experiment)]
    assert await statuses(trustee, experiment.sum(arm="b"), report) == [UNREADABLE]


@guarded_by(
    bound("the spec", " spec_text.encode(), "), sealed_for("the binding", " binding.digest, ")
)
async def test_a_report_moved_to_a_spec_with_less_noise_stays_shut(trustee, experiment):
    report = [await one_report(trustee, experiment)]
    weaker = experiment.but(text=experiment.text.replace('"epsilon":1.0', '"epsilon":3.0'))
    assert await statuses(trustee, weaker.sum(), report) == [UNREADABLE]


@guarded_by(bound("the verification key", ", verification_key_hash)"))
async def test_a_report_under_another_verification_key_stays_shut(trustee, experiment):
    report = [await one_report(trustee, experiment)]
    chosen = experiment.but(verification_key=os.urandom(32))
    assert await statuses(trustee, chosen.sum(), report) == [UNREADABLE]


@guarded_by(SPENT_IDS)
async def test_an_id_is_spent_for_every_experiment(trustee, experiment):
    report = await one_report(trustee, experiment)
    await statuses(trustee, experiment.sum(), [report])
    other = Experiment.at(trustee.key, name="another")
    again = other.report(1, arm="b", report_id=report[:16])
    assert await statuses(trustee, other.sum(arm="b"), [again]) == [SPENT]


async def with_changed(trustee, experiment, name):
    report = Report.parse(await one_report(trustee, experiment))
    changed = report._replace(**{name: new_id() + getattr(report, name)[16:]})
    return await statuses(trustee, experiment.sum(), [b"".join(changed)])


@guarded_by(sealed_for("the id", " report_id, "))
async def test_a_report_under_a_fresh_id_stays_shut(trustee, experiment):
    assert await with_changed(trustee, experiment, "id") == [UNREADABLE]


@guarded_by(sealed_for("the nonce", " nonce, "))
async def test_a_report_under_another_nonce_stays_shut(trustee, experiment):
    assert await with_changed(trustee, experiment, "nonce") == [UNREADABLE]


@guarded_by(sealed_for("the public share", ", public_share)"))
async def test_a_report_under_another_public_share_stays_shut(trustee, experiment):
    assert await with_changed(trustee, experiment, "public_share") == [UNREADABLE]


@guarded_by(
    SPENT_IDS,
    Guard(
        "the device's one id",
        reporting.next_version,
        {"report.id, measurement": "secrets.token_bytes(16), measurement"},
    ),
)
async def test_of_two_versions_of_a_report_only_one_counts(trustee, experiment):
    victim = await Victim.enrolled(experiment, trustee)
    before, after = victim.sent[0].report, await victim.report()
    await statuses(trustee, experiment.sum(), [before])
    assert await statuses(trustee, experiment.sum(wave=2), [after]) == [SPENT]


@guarded_by(
    Guard(
        "spending on a failed proof",
        rule._spend,
        {"if unspent:": "if unspent and examined[0].status == ItemStatus.COUNTED:"},
    )
)
async def test_a_false_verifier_share_gets_one_status_and_no_second(trustee, experiment):
    report = [await one_report(trustee, experiment)]
    probe = experiment.sum().ask(0, report)
    start = reports.HEAD_BYTES
    probe.items = probe.items[:start] + bytes(16) + probe.items[start + 16 :]
    assert list((await trustee.add(probe)).verdicts) == [INVALID]
    assert await statuses(trustee, experiment.sum(wave=2), report) == [SPENT]


@guarded_by(Guard("the claimed products", Proof.query, {"-= claimed.sum(axis=1)": "-= 0"}))
async def test_the_status_of_an_honest_compact_report_does_not_follow_its_values(trustee):
    experiment, stored = Experiment.at(trustee.key, reports="compact", **EVERY_KIND), []
    for values in {}, {"x": 1, "y": 1, "s": "p", "t": "r"}, {"x": 0.3, "s": "q", "t": "unlisted"}:
        victim = Victim(experiment, trustee.key)
        await victim.device.enrol("shop")
        victim.device.record("shop", values)
        stored.append(await victim.report())
    assert await statuses(trustee, experiment.sum(), stored) == [COUNTED] * 3


@pytest.mark.parametrize("mode", ["peers", "both", "trustee"])
@guarded_by(Guard("the pin", policy.check_spec, {"if policy.trustees and": "if False and"}))
async def test_a_spec_without_the_pinned_trustee_gets_nothing_from_a_device(trustee, mode):
    own_key = None if mode == "peers" else "09" + "00" * 31
    victim = await Victim.enrolled(Experiment.at(own_key, masks=mode), trustee)
    await victim.answer(new_id(), advertise=Task.Advertise())
    assert victim.sent == []
    assert victim.device.progress("shop").state == "declined"


# With masks = "both", where the aggregator has first removed every peer's mask


@guarded_by(Guard("the trustee's mask", steps._upload, {"counts, wave.for": "_, wave.for"}))
async def test_an_upload_without_any_peers_mask_is_still_no_count(trustee, both):
    """The modulus is 2¹⁶ times the span, so a masked upload fails this once in 2³²."""
    wave = Wave(both)
    bare, _ = await wave.surround(await Victim.enrolled(both, trustee))
    assert any(c > channel.m for c, channel in zip(bare, wave.plan.noise.channels, strict=True))


@pytest.mark.parametrize("invented", [0, 3], ids=["alone", "among invented devices"])
@guarded_by(Guard("half of the noise", MaskSum.open, {"- drawn": "- drawn // 2"}))
async def test_a_sum_of_one_victims_mask_has_the_full_noise(trustee, invented):
    experiment, errors = Experiment.at(trustee.key, masks="both", metrics=WIDE), []
    for _ in range(SUMS):
        wave = Wave(experiment)
        total, noise = wave.sum(), wave.plan.noise
        sums, item = await wave.surround(await Victim.enrolled(experiment, trustee))
        items = [item]
        for _ in range(invented):
            sums, item = masks.add(experiment.binding, wave.group.context, new_id(), sums)
            items.append(item)
        await trustee.add(total.ask(0, items))
        sums = total.release(sums, await trustee.open(total.opening(len(items))))
        errors += errors_of(noise.channels, sums, noise.modulus, devices=1, ones=1)
    assert_full_noise(errors)


WAVE_AND_PLAN = Guard(
    "the context in the seal", masks.purpose, {" context, report_id)": " report_id)"}
)


@guarded_by(WAVE_AND_PLAN)
async def test_a_seed_under_a_plan_that_needs_less_noise_stays_shut(trustee, both):
    wave = Wave(both)
    item, plan = await one_item(trustee, wave), plan_pb2.ArmPlan.FromString(wave.plan_bytes)
    for channel in plan.channels:
        channel.theta /= 1000
    weaker = MaskSum(both.message("a", wave.id, plan.SerializeToString()))
    assert await statuses(trustee, weaker, [item]) == [UNREADABLE]


@pytest.mark.parametrize(("arm", "other_wave"), [("a", True), ("b", False)])
@guarded_by(WAVE_AND_PLAN)
async def test_a_seed_moved_to_another_wave_or_arm_stays_shut(trustee, both, arm, other_wave):
    wave = Wave(both)
    moved = MaskSum(both.message(arm, new_id() if other_wave else wave.id, wave.plan_bytes))
    assert await statuses(trustee, moved, [await one_item(trustee, wave)]) == [UNREADABLE]


@guarded_by(Guard("the binding in the seal", masks.purpose, {" binding.digest,": ""}))
async def test_a_seed_moved_to_another_experiment_stays_shut(trustee, both):
    wave = Wave(both)
    other = both.but(verification_key=os.urandom(32))
    moved = MaskSum(other.message("a", wave.id, wave.plan_bytes))
    assert await statuses(trustee, moved, [await one_item(trustee, wave)]) == [UNREADABLE]


@guarded_by(Guard("the id in the seal", masks.purpose, {"context, report_id)": "context)"}))
async def test_a_seed_under_a_fresh_id_stays_shut(trustee, both):
    wave = Wave(both)
    item = await one_item(trustee, wave)
    assert await statuses(trustee, wave.sum(), [new_id() + item[16:]]) == [UNREADABLE]


@guarded_by(SPENT_IDS, Guard("the device's one id", steps._upload, {"report.id": "os.urandom(16)"}))
async def test_a_device_that_is_lured_into_two_waves_is_opened_once(trustee, both):
    victim, found = await Victim.enrolled(both, trustee), []
    for wave in Wave(both), Wave(both):
        _, item = await wave.surround(victim)
        found += await statuses(trustee, wave.sum(), [item])
    assert found == [COUNTED, SPENT]
