"""Prio3SumVec by itself. A random proof is accepted or rejected wrongly less than once in 2¹⁰⁰."""

import io
import random
from unittest import mock

import numpy as np
import pytest

from fedab_common.errors import InvalidInput
from fedab_common.prio import Prio3, field, sum_vec
from fedab_common.prio.field import PRIME
from fedab_common.prio.xof import Xof

KEY = bytes(range(32))


def shard(prio, bits, rng):
    nonce = rng.randbytes(16)
    return nonce, *prio.shard(bits, nonce, rng.randbytes(prio.random_bytes))


def verify(prio, reports):
    """The decisions, and the sum of the valid reports."""
    views = [
        prio.query(
            KEY, server, [(nonce, public, shares[server]) for nonce, public, shares in reports]
        )
        for server in range(prio.servers)
    ]
    by_report = zip(reports, zip(*views, strict=True), strict=True)
    valid = prio.decide([(r[1], [q.verifier_share for q in queried]) for r, queried in by_report])
    shares = [
        prio.aggregate([q.vector_share for q, ok in zip(view, valid, strict=True) if ok])
        for view in views
    ]
    return valid, (field.total(shares, len(prio.circuit.outputs)) % PRIME).tolist()


@pytest.mark.parametrize(
    ("length", "maximum", "width", "servers"),
    [
        (1, 1, 1, 2),
        (2, 4095, 8, 2),
        (3, 1000, 7, 3),
        (4, 5, 100, 2),
        (8, 3, 1, 2),
        (40, 255, 22, 2),
    ],
)
def test_valid_reports_add_up_and_others_are_left_out(length, maximum, width, servers):
    prio, rng = Prio3(b"ctx", sum_vec(length, maximum), width, servers), random.Random(1)
    vectors = [[0] * length, [maximum] * length]
    vectors += [[rng.randint(0, maximum) for _ in range(length)] for _ in range(3)]
    reports = [shard(prio, prio.circuit.encode(vector), rng) for vector in vectors]
    for place, wrong in (0, 2), (-1, -1), (-1, (PRIME + 1) // 2):
        bits = prio.circuit.encode(vectors[-1])
        bits[place] = wrong
        reports.insert(1, shard(prio, bits, rng))
    valid, total = verify(prio, reports)
    assert valid == [True, False, False, False, True, True, True, True]
    assert total == np.sum(vectors, axis=0).tolist()


def test_a_change_to_any_element_or_seed_of_a_report_is_caught():
    prio, rng = Prio3(b"ctx", sum_vec(2, 4095), 8), random.Random(2)
    nonce, public, (first, other) = shard(prio, prio.circuit.encode([7, 4000]), rng)

    def changed(packed):
        for at in range(0, len(packed), 16):
            yield packed[:at] + bytes([packed[at] ^ 1]) + packed[at + 1 :]

    reports = [(nonce, public, [each, other]) for each in changed(first)]
    reports += [(nonce, public, [first, each]) for each in changed(other)]
    reports += [(nonce, each, [first, other]) for each in changed(public)]
    reports += [(each, public, [first, other]) for each in changed(nonce)]
    assert verify(prio, reports) == ([False] * 58, [0, 0])


def test_a_proof_that_hides_a_gadgets_true_output_is_caught():
    prio, rng = Prio3(b"ctx", sum_vec(2, 4095), 8), random.Random(3)
    prove = prio._proof.prove

    def claim_zero(*inputs):
        proof = prove(*inputs)
        proof[prio._proof.wires + 2 :: 2] = 0
        return proof

    with mock.patch.object(prio._proof, "prove", claim_zero):
        reports = [shard(prio, [top] + [0] * 23, rng) for top in (1, 9)]
    assert verify(prio, reports)[0] == [True, False]


def test_no_verifier_share_is_given_at_a_point_that_would_show_the_bits():
    prio = Prio3(b"ctx", sum_vec(2, 4095), 8)
    nonce, public, shares = shard(prio, prio.circuit.encode([1, 2]), random.Random(4))
    node = field.roots(4)[1].to_bytes(16, "little")
    with mock.patch.object(prio._point_xof, "elements", return_value=node):
        [queried] = prio.query(KEY, 0, [(nonce, public, shares[0])])
    assert not any(queried.verifier_share)


def test_a_verifier_share_of_zeros_or_outside_the_field_never_counts():
    """Even if the public share names its part, and the other share makes up all the rest."""
    prio = Prio3(b"ctx", sum_vec(2, 4095), 8)
    size, part = prio.verifier_share_bytes - 32, b"p" * 32
    nothing = bytes(size) + part  # a verifier of zeros passes both tests
    firsts = [nothing, bytes(size + 32), PRIME.to_bytes(16, "little") + nothing[16:]]
    decisions = prio.decide([(first[-32:] + part, [first, nothing]) for first in firsts])
    assert decisions == [True, False, False]


def test_each_draw_follows_all_that_it_must_be_bound_to():
    """Vectors of bytes notice a change here too, but they can be written anew along with it."""
    prio, rng = Prio3(b"ctx", sum_vec(2, 4095), 8), random.Random(5)
    nonce, drawn = rng.randbytes(16), rng.randbytes(prio.random_bytes)

    def draws(counts=(1, 2), key=KEY, nonce=nonce, drawn=drawn):
        with (
            mock.patch.object(prio._proof, "prove", wraps=prio._proof.prove) as prove,
            mock.patch.object(prio._proof, "query", wraps=prio._proof.query) as query,
        ):
            public, shares = prio.shard(prio.circuit.encode(counts), nonce, drawn)
            prio.query(key, 0, [(nonce, public, shares[0])])
        _, seeds, joint = prove.call_args.args
        return {"seeds": set(seeds), "joint": set(joint), "point": set(query.call_args.args[3])}

    first = draws()
    assert [len(each) for each in first.values()] == [16, 3, 1]
    for name, change in (
        ("joint", {"counts": (1, 3)}),  # which changes the first server's share alone
        ("joint", {"drawn": drawn[:32] + bytes(32) + drawn[64:]}),  # the second's part alone
        ("seeds", {"drawn": drawn[:96] + bytes(32)}),
        ("point", {"key": bytes(32)}),
        ("point", {"nonce": bytes(16)}),
    ):
        assert first[name].isdisjoint(draws(**change)[name]), change


@pytest.mark.parametrize("place", [0, 24], ids=["vector", "proof"])
def test_a_share_outside_the_field_is_not_queried(place):
    prio = Prio3(b"ctx", sum_vec(2, 4095), 8)
    nonce, public, (first, _) = shard(prio, prio.circuit.encode([1, 2]), random.Random(6))
    first = first[: 16 * place] + PRIME.to_bytes(16, "little") + first[16 * place + 16 :]
    [queried] = prio.query(KEY, 0, [(nonce, public, first)])
    assert not any(queried.verifier_share)


@pytest.mark.parametrize("counts", [[0], [0, 0, 0], [-1, 0], [0, 101]])
def test_counts_that_do_not_fit_are_refused_without_being_quoted(counts):
    with pytest.raises(InvalidInput, match=r"^A report holds 2 numbers, each within its range\.$"):
        sum_vec(2, 100).encode(counts)


def test_the_xof_passes_over_draws_outside_the_field():
    draws = [5, PRIME, PRIME - 1, 2**128 - 1, 6, 7]
    stream = io.BytesIO(b"".join(draw.to_bytes(16, "little") for draw in draws))
    with mock.patch.object(Xof, "_stream", return_value=stream.read):
        assert field.decode(Xof(b"").elements(KEY, b"", 3)).tolist() == [5, PRIME - 1, 6]
