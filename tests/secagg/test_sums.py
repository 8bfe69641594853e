import os
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedab_common.errors import Aborted, Refused
from fedab_common.secagg import strength
from fedab_common.secagg.keys import SEALED_BYTES, SECRET_BYTES
from tests.support.memory import Round, make_group


def planned_round(size, seed, dropouts=None, channels=2):
    allowed = size // 5
    degree, threshold = strength.choose(size, allowed, size // 20, 2**-40)
    rng = random.Random(seed)
    gone = rng.sample(range(size), rng.randint(0, allowed) if dropouts is None else dropouts)
    return Round(
        make_group(size, degree, threshold, size - allowed, channels=channels),
        [[rng.randrange(2**30) for _ in range(channels)] for _ in range(size)],
        {position: rng.choice([2, 3, 4]) for position in gone},
        seed,
        arc_length=rng.randint(1, size),
    )


def small_round(**changes):
    return Round(make_group(30, 12, 5, 20), [[p, 1] for p in range(30)], **changes)


@pytest.mark.parametrize(
    ("sizes", "complete"),
    [(st.integers(2, 40), True), pytest.param(st.integers(65, 130), False, marks=pytest.mark.slow)],
)
@settings(max_examples=20, derandomize=True, deadline=None)
@given(data=st.data(), seed=st.integers(0, 2**32), channels=st.integers(1, 5))
def test_unmasked_sum_is_the_survivors_plain_sum(sizes, complete, data, seed, channels):
    run = planned_round(data.draw(sizes), seed, channels=channels)
    assert run.group.ring.complete == complete
    uploaders = [p for p in range(run.group.ring.size) if run.vanish.get(p, 5) > 3]
    assert run.run() == run.plain_sum(uploaders)


@pytest.mark.slow
@settings(max_examples=15, derandomize=True, deadline=None)
@given(size=st.integers(10, 110), seed=st.integers(0, 2**32))
def test_one_dropout_too_many_aborts_with_no_share_requested(size, seed):
    run = planned_round(size, seed, dropouts=size // 5 + 1)
    run.vanish = {position: min(step, 3) for position, step in run.vanish.items()}
    with pytest.raises(Aborted, match="survivors and needs"):
        run.run()
    assert not run.asked


def test_survivors_in_two_parts_abort_with_no_share_requested():
    gaps = [*range(3), *range(15, 18)]
    run = Round(make_group(30, 6, 2), [[1, 1]] * 30, dict.fromkeys(gaps, 3))
    with pytest.raises(Aborted, match="parts"):
        run.run()
    assert not run.asked


def test_a_secret_with_too_few_holders_aborts_with_no_share_requested():
    run = Round(make_group(30, 6, 4), [[1, 1]] * 30, dict.fromkeys([1, 2, 3], 3))
    with pytest.raises(Aborted, match="fewer than 4 neighbours"):
        run.run()
    assert not run.asked


def test_too_many_dropouts_in_the_last_step_give_no_sum():
    with pytest.raises(Aborted, match="last step"):
        small_round(vanish=dict.fromkeys(range(10), 4)).run()


def test_all_maximum_inputs_add_exactly():
    m = 2**58 - 1
    run = Round(make_group(32, 31, 16, modulus=2**63), [[m, m]] * 32)
    assert run.run() == [32 * m, 32 * m]


def test_negative_counts_wrap_in_the_group():
    run = Round(make_group(5, 4, 3), [[-3, 2]] * 5)
    assert run.run() == [2**40 - 15, 10]


def garble(run, position, slots):
    sealed = bytearray(run.sealed[position])
    for slot in slots:
        sealed[slot * SEALED_BYTES] ^= 1
    run.sealed[position] = bytes(sealed)


@pytest.mark.slow
@pytest.mark.parametrize("uploads", [True, False])
@pytest.mark.parametrize("garbled", range(1, 13))
def test_undecryptable_shares_are_survived(garbled, uploads):
    run = small_round(vanish={} if uploads else {9: 3}).share()
    garble(run, 9, range(garbled))
    total = run.upload().reveal().unmask()
    assert not run.survivors[9]
    assert run.survivors.sum() >= 30 - run.group.threshold
    assert total == run.plain_sum(np.flatnonzero(run.survivors))


def test_a_device_that_accuses_many_removes_only_itself():
    run = small_round().share()
    for slot, sender in enumerate(run.group.ring.neighbours(9)[:6]):
        garble(run, sender, [11 - slot])
    total = run.upload().reveal().unmask()
    assert total == run.plain_sum(set(range(30)) - {9})


def corrupt(run, holders):
    for holder in holders:
        words = np.frombuffer(os.urandom(12 * SECRET_BYTES), "<u2") % 65521
        run.reveals[holder] = words.astype("<u2").tobytes()


def test_a_few_corrupted_shares_are_corrected():
    run = small_round(vanish={4: 3}).share().upload().reveal()
    corrupt(run, [5, 6, 8])
    assert run.unmask() == run.plain_sum(set(range(30)) - {4})


def test_many_corrupted_shares_never_yield_a_wrong_sum():
    run = small_round().share().upload().reveal()
    corrupt(run, range(8))
    with pytest.raises(Aborted, match="false shares"):
        run.unmask()


def test_devices_with_different_plans_cannot_open_each_others_shares():
    run = small_round()
    agreed = run.group
    run.group = type(agreed)(b"x" * 32, agreed.ring, 5, 20, agreed.modulus, 2)
    before = list(run.states)
    odd = run.share().states[0]
    run.group, run.states = agreed, before
    run.share().states[0] = odd
    with pytest.raises(Refused, match="Only 0 neighbours"):
        run.upload()
