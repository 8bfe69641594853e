import os
from dataclasses import fields

import pytest

from fedab_common.errors import Refused
from fedab_common.secagg import device
from fedab_common.secagg.group import Ask
from tests.support.memory import Round, make_group

SEED, KEY = bytes([Ask.SEED]), bytes([Ask.KEY])


@pytest.fixture
def run():
    return Round(make_group(9, 8, 4, min_survivors=7), [[5, 6]] * 9)


def test_device_refuses_to_reveal_both_shares_of_a_neighbour_in_one_request(run):
    both = bytes([Ask.SEED | Ask.KEY])
    with pytest.raises(Refused, match="at most one share"):
        device.reveal(run.share().upload().states[0], both + SEED * 7)


def test_device_refuses_to_reveal_both_shares_of_a_neighbour_across_requests(run):
    uploaded = run.share().upload().states[0]
    revealed = device.reveal(uploaded, SEED * 8)
    assert device.reveal(revealed, SEED * 8) == revealed
    with pytest.raises(Refused, match="already revealed"):
        device.reveal(revealed, KEY + SEED * 7)
    assert uploaded.shares[:32] in revealed.shares
    assert uploaded.shares[32:64] not in revealed.shares


def test_device_refuses_to_unmask_fewer_survivors_than_planned(run):
    uploaded = run.share().upload().states[0]
    device.reveal(uploaded, KEY * 2 + SEED * 6)
    with pytest.raises(Refused, match="Too few"):
        device.reveal(uploaded, KEY * 3 + SEED * 5)


def test_device_refuses_a_request_for_a_share_it_never_got(run):
    run.vanish = {1: 2}
    with pytest.raises(Refused, match="does not hold"):
        device.reveal(run.share().upload().states[0], SEED * 8)


def test_device_refuses_to_upload_under_too_few_masks(run):
    run.vanish = dict.fromkeys(range(1, 6), 2)
    with pytest.raises(Refused, match="Only 3 neighbours"):
        run.share().upload()


@pytest.mark.parametrize(
    ("forge", "cause"),
    [
        (lambda keys, own: keys[:-1], "do not fit"),
        (lambda keys, own: bytes(32) + keys[32:], "low order"),
        (lambda keys, own: keys[64:128] + keys[64:], "same key twice"),
        (lambda keys, own: own + keys[32:], "own"),
    ],
)
def test_device_refuses_bad_neighbour_keys(run, forge, cause):
    keys = b"".join(advert[:64] for advert in run.adverts[1:])
    with pytest.raises(Refused, match=cause):
        device.share(run.states[0], run.group, 0, forge(keys, run.states[0].seal_key), os.urandom)


def test_secrets_do_not_print(run):
    states = [run.states[0], run.share().states[0], run.upload().states[0], run.reveal().states[0]]
    secret = {"seal_private", "key_secret", "seed", "box_keys", "shares"}
    for state in states:
        values = [getattr(state, f.name) for f in fields(state) if f.name in secret]
        assert values
        assert not any(repr(value) in repr(state) for value in values)
