"""With masks = "trustee": a device's one message, which splits its counts between the servers."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from secrets import token_bytes
from typing import NamedTuple, Self

from fedab_common import encoding, privacy
from fedab_common.errors import InvalidInput
from fedab_common.prio import NONCE_BYTES, SumVec
from fedab_common.trustee import keys
from fedab_common.trustee.binding import Binding

AGGREGATOR, TRUSTEE = 0, 1  # their places among Prio3's servers

_NONCE = keys.ID_BYTES
_PUBLIC_SHARE = _NONCE + NONCE_BYTES
_SEALED = _PUBLIC_SHARE + 64
HEAD_BYTES = _SEALED + 64 + keys.SEAL_OVERHEAD


class Report(NamedTuple):
    """In the order of its bytes. The aggregator passes on all but `share`."""

    id: bytes
    nonce: bytes
    public_share: bytes
    sealed: bytes  # the trustee's input share
    share: bytes  # the aggregator's input share; on the way to the trustee, its verifier share

    @classmethod
    def parse(cls, packed: bytes) -> Self:
        return cls(
            packed[:_NONCE],
            packed[_NONCE:_PUBLIC_SHARE],
            packed[_PUBLIC_SHARE:_SEALED],
            packed[_SEALED:HEAD_BYTES],
            packed[HEAD_BYTES:],
        )


@lru_cache(maxsize=16)
def scheme(binding: Binding) -> SumVec:
    channels, each = len(encoding.layout(binding.spec)), privacy.report_bits(binding.spec)
    bits = channels * each
    # More calls make a shorter proof of many bits, but a device's work grows with each.
    calls = 3 if bits <= 48 else 7 if bits <= 512 else 15
    return SumVec(binding.digest, channels, 2**each - 1, width=-(-bits // calls))


def size(binding: Binding) -> int:
    """Of every report of this experiment."""
    return HEAD_BYTES + scheme(binding).first_share_bytes


def purpose(
    binding: Binding, arm: str, report_id: bytes, nonce: bytes, public_share: bytes
) -> bytes:
    """All that the trustee acts on. If the aggregator changes any of it, the seal stays shut."""
    return keys.digest("report", binding.digest, arm.encode(), report_id, nonce, public_share)


def make(
    binding: Binding,
    arm: str,
    report_id: bytes,
    counts: Sequence[int],
    random: Callable[[int], bytes] = token_bytes,
) -> bytes:
    """One version of a device's report. Only the id is the same in the next."""
    return _shard(binding, arm, report_id, scheme(binding).to_bits(counts), random)


def make_invalid(binding: Binding, arm: str, report_id: bytes) -> bytes:
    """For drills: a well-formed report whose counts are a thousand times the largest allowed."""
    prio = scheme(binding)
    bits = [1000 * bit for bit in prio.to_bits([prio.maximum] * prio.length)]
    return _shard(binding, arm, report_id, bits, token_bytes)


def check(binding: Binding, report: bytes) -> None:
    """At upload. Whatever else is wrong with a report makes it invalid in its wave."""
    if len(report) != size(binding):
        raise InvalidInput(
            f"The report has {len(report):,} bytes; this experiment's have {size(binding):,}."
        )


def _shard(
    binding: Binding, arm: str, report_id: bytes, bits: list[int], random: Callable[[int], bytes]
) -> bytes:
    if len(report_id) != keys.ID_BYTES:
        raise InvalidInput(f"A report id has {keys.ID_BYTES} bytes.")
    prio = scheme(binding)
    drawn = random(NONCE_BYTES + prio.random_bytes)
    nonce = drawn[:NONCE_BYTES]
    public_share, shares = prio.shard(bits, nonce, drawn[NONCE_BYTES:])
    sealed_for = purpose(binding, arm, report_id, nonce, public_share)
    sealed = keys.seal(binding.trustee, sealed_for, shares[TRUSTEE])
    return b"".join(Report(report_id, nonce, public_share, sealed, shares[AGGREGATOR]))
