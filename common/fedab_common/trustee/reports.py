"""With masks = "trustee": a device's one message, which splits its counts between the servers."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from secrets import token_bytes
from typing import NamedTuple, Self

from fedab_common import caches, encoding, privacy
from fedab_common.errors import InvalidInput
from fedab_common.prio import NONCE_BYTES, Prio3, sum_vec
from fedab_common.spec import Spec
from fedab_common.trustee import compact, keys
from fedab_common.trustee.binding import Binding

AGGREGATOR, TRUSTEE = 0, 1  # their places among Prio3's servers

_NONCE = keys.ID_BYTES
_PUBLIC_SHARE = _NONCE + NONCE_BYTES
_SEALED = _PUBLIC_SHARE + 64
HEAD_BYTES = _SEALED + 64 + keys.SEAL_OVERHEAD


class Report(NamedTuple):
    """A report's fields, in the order of its bytes. The trustee is sent all but `share`."""

    id: bytes
    nonce: bytes
    public_share: bytes
    sealed: bytes  # the trustee's input share
    share: bytes  # the aggregator's input share; on the way to the trustee, its verifier share

    @classmethod
    def parse(cls, packed: bytes) -> Self:
        """Cuts a report or an item into its fields, without checking its size."""
        return cls(
            packed[:_NONCE],
            packed[_NONCE:_PUBLIC_SHARE],
            packed[_PUBLIC_SHARE:_SEALED],
            packed[_SEALED:HEAD_BYTES],
            packed[HEAD_BYTES:],
        )


@caches.within_memory(lambda prio, binding: binding.memory + 320 * prio.circuit.length)
def scheme(binding: Binding) -> Prio3:
    """Returns the Prio3 instance, with its circuit, for an experiment's reports."""
    spec = binding.spec
    m = 2 ** privacy.report_bits(spec) - 1
    channels = len(encoding.layout(spec))
    circuit = compact.circuit(spec, m) if spec.is_compact else sum_vec(channels, m)
    # More calls make a shorter proof of many checks, but a device's work grows with each.
    calls = 3 if circuit.checks <= 48 else 7 if circuit.checks <= 512 else 15
    return Prio3(binding.digest, circuit, width=-(-circuit.checks // calls))


def measure(spec: Spec, values: Mapping[str, float]) -> list[int]:
    """What a report holds for these combined values, freshly rounded.

    In a full report, that is each channel's count. Every column must have a `missing` rule.
    """
    # Every channel of a report has the same m.
    count = partial(privacy.mechanism(spec).sample, privacy.report_noise(spec).channels[0])
    if spec.is_compact:
        return compact.measure(spec, values, count)
    encoded = encoding.encode(spec, values)
    assert encoded is not None
    return list(map(count, encoded))


def size(binding: Binding) -> int:
    """The number of bytes in every report of this experiment."""
    return HEAD_BYTES + scheme(binding).first_share_bytes


def purpose(
    binding: Binding, arm: str, report_id: bytes, nonce: bytes, public_share: bytes
) -> bytes:
    """The hash for which the trustee's input share is sealed.

    It covers all that the trustee acts on. If the aggregator changes any of it, the seal stays
    shut.
    """
    return keys.digest("report", binding.digest, arm.encode(), report_id, nonce, public_share)


def make(
    binding: Binding,
    arm: str,
    report_id: bytes,
    measurement: Sequence[int],
    random: Callable[[int], bytes] = token_bytes,
) -> bytes:
    """Builds one version of a device's report. Two versions have only the id in common."""
    return of_vector(binding, arm, report_id, scheme(binding).circuit.encode(measurement), random)


def make_invalid(binding: Binding, arm: str, report_id: bytes) -> bytes:
    """Builds a well-formed report that fails its checks, as a simulated faulty device does."""
    return of_vector(binding, arm, report_id, [1000] * scheme(binding).circuit.length)


def check(report: bytes, expected: int) -> None:
    """Raises `InvalidInput` unless a report has the `size` expected. Other faults show later."""
    if len(report) != expected:
        raise InvalidInput(
            f"The report has {len(report):,} bytes; this experiment's have {expected:,}."
        )


def of_vector(
    binding: Binding,
    arm: str,
    report_id: bytes,
    vector: Sequence[int],
    random: Callable[[int], bytes] = token_bytes,
) -> bytes:
    """Shares, proves and seals any vector of the right length, valid or not."""
    if len(report_id) != keys.ID_BYTES:
        raise InvalidInput(f"A report id has {keys.ID_BYTES} bytes.")
    prio = scheme(binding)
    drawn = random(NONCE_BYTES + prio.random_bytes)
    nonce = drawn[:NONCE_BYTES]
    public_share, shares = prio.shard(vector, nonce, drawn[NONCE_BYTES:])
    sealed_for = purpose(binding, arm, report_id, nonce, public_share)
    sealed = keys.seal(binding.trustee, sealed_for, shares[TRUSTEE])
    return b"".join(Report(report_id, nonce, public_share, sealed, shares[AGGREGATOR]))
