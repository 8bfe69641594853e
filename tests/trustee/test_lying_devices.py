"""No device can block a wave, make the two servers disagree, or be counted twice."""

import secrets
from unittest import mock

import pytest

from fedab_common.errors import InvalidInput
from fedab_common.prio import field
from fedab_common.trustee import keys, reports
from fedab_common.trustee.reports import Report
from fedab_common.trustee.sums import ItemStatus
from tests.trustee.rig import collect, new_id, statuses


def garbage(experiment):
    return secrets.token_bytes(reports.size(experiment.binding))


def zeros(experiment):
    return bytes(reports.size(experiment.binding))  # its ephemeral key has low order


def out_of_range(experiment):
    return reports.make_invalid(experiment.binding, "a", new_id())


def outside_the_field(experiment):
    report = Report.parse(experiment.report(1))
    return b"".join(report._replace(share=b"\xff" * 16 + report.share[16:]))


def for_another_arm(experiment):
    return experiment.report(1, arm="b")


def false_part(server):
    """A public share that misstates one server's part, with a proof that holds all the same.

    The servers then use different joint randomness, and the device fits its wires to that. The
    draft's last check would pass at the server whose part is false, and fail at the other.
    """

    def make(experiment):
        binding, report_id, nonce = experiment.binding, new_id(), new_id()
        prio = reports.scheme(binding)
        bits = [1] * prio.circuit.length
        random = secrets.token_bytes(prio.random_bytes)
        true, shares = prio.shard(bits, nonce, random)
        public = bytes(32) + true[32:] if server == 0 else true[:32] + bytes(32)
        left = 0
        for each, share in enumerate(shares):
            joint = field.decode(prio._joint(true if each == server else public))
            [held], _ = prio._proof._rows(field.decode(prio.expand(each, share)[0])[None], 0)
            left = left + prio._proof._powers(joint, joint) * held
        with mock.patch.object(prio._proof, "_powers", return_value=left):
            shares = prio.shard(bits, nonce, random).input_shares
        purpose = reports.purpose(binding, "a", report_id, nonce, public)
        sealed = keys.seal(binding.trustee, purpose, shares[1])
        return b"".join(Report(report_id, nonce, public, sealed, shares[0]))

    return make


LIES = [
    (garbage, ItemStatus.UNREADABLE),
    (zeros, ItemStatus.UNREADABLE),
    (for_another_arm, ItemStatus.UNREADABLE),
    (out_of_range, ItemStatus.INVALID),
    (outside_the_field, ItemStatus.INVALID),
    (false_part(0), ItemStatus.INVALID),
    (false_part(1), ItemStatus.INVALID),
]


@pytest.mark.parametrize(("lie", "status"), LIES)
async def test_a_lie_gets_its_status_even_when_it_is_alone(trustee, experiment, lie, status):
    assert await statuses(trustee, experiment.sum(), [lie(experiment)]) == [status]


@pytest.mark.slow
async def test_one_invalid_report_in_a_hundred_leaves_the_result_of_the_rest(trustee, sharp):
    stored = [sharp.report(number % 3 == 0) for number in range(693)]
    for place, (lie, _) in enumerate(LIES):
        stored.insert(100 * place, lie(sharp))
    sums, counted = await collect(trustee, sharp.sum(), stored, chunk_size=256)
    assert counted == 693
    assert sharp.mean(sums, counted) * counted == pytest.approx(231, abs=0.1)


@pytest.mark.parametrize("chunk_size", [1, 4])
async def test_devices_that_share_an_id_or_a_whole_report_count_once(trustee, sharp, chunk_size):
    report = sharp.report(1)
    stored = [report, report, sharp.report(1, report_id=report[:16]), sharp.report(0)]
    sums, counted = await collect(trustee, sharp.sum(), stored, chunk_size)
    assert counted == 2
    assert sharp.mean(sums, counted) == pytest.approx(0.5, abs=0.05)


async def test_garbage_under_a_devices_id_does_not_spend_it(trustee, experiment):
    report = experiment.report(1)
    stored = [report[:16] + garbage(experiment)[16:], report]
    found = await statuses(trustee, experiment.sum(), stored)
    assert found == [ItemStatus.UNREADABLE, ItemStatus.COUNTED]


async def test_the_largest_valid_lie_moves_a_mean_as_one_honest_device_can(trustee, sharp):
    [m, _] = reports.scheme(sharp.binding).circuit.maxima
    lie = reports.make(sharp.binding, "a", new_id(), [m, 0])  # no value gives these
    sums, counted = await collect(trustee, sharp.sum(), [lie, *map(sharp.report, [0] * 9)])
    assert sharp.mean(sums, counted) == pytest.approx(1 / 10, abs=0.01)


async def test_a_sum_that_noise_takes_below_zero_is_read_as_such(trustee, experiment):
    """Each mean is below 0 about half the time, so this fails by chance once in 2³⁰."""
    means = []
    for wave in range(30):
        released = await collect(trustee, experiment.sum(wave=wave), [experiment.report(0)])
        means.append(experiment.mean(*released))
    assert -60 < min(means) < 0 < max(means) < 60


def test_a_report_of_another_size_is_refused_at_upload(experiment):
    longer = experiment.report(1) + bytes(field.ELEMENT_BYTES)
    with pytest.raises(InvalidInput, match="this experiment's have"):
        reports.check(longer, reports.size(experiment.binding))
