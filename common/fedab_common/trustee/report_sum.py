"""With masks = "trustee": the two servers check an arm's reports, and each adds the full noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from fedab_common import caches, privacy
from fedab_common.errors import InvalidInput
from fedab_common.plan import Noise
from fedab_common.prio import field
from fedab_common.trustee import keys, reports
from fedab_common.trustee.binding import Binding
from fedab_common.trustee.reports import AGGREGATOR, HEAD_BYTES, TRUSTEE, Report
from fedab_common.trustee.sums import Examined, ItemStatus, Sum
from fedab_common.wire.v1 import trustee_pb2 as wire


class ValidReports(NamedTuple):
    """How many reports of a chunk count, and the aggregator's term for them."""

    counted: int
    term: bytes


@caches.within_memory(lambda noise, binding: binding.memory + 300 * len(noise.channels))
def _noise(binding: Binding) -> Noise:
    return privacy.report_noise(binding.spec)


class ReportSum(Sum):
    """The sum of one arm's valid reports, of which each server holds a share.

    An item is a report with the aggregator's verifier share in place of its input share. The
    trustee's own verifier share never leaves it: the aggregator gets the item's status alone.
    """

    def __init__(self, message: wire.Sum) -> None:
        super().__init__(message)
        if self.binding.spec.mode.among_peers or message.plan:
            raise InvalidInput('A sum of reports needs masks = "trustee", and takes no plan.')
        self._prio = reports.scheme(self.binding)
        self._noise = _noise(self.binding)
        self.channels = len(self._prio.circuit.outputs)
        self.item_bytes = HEAD_BYTES + self._prio.verifier_share_bytes
        self.elements = self._prio.first_share_bytes // field.ELEMENT_BYTES

    def _items(self, stored: Sequence[bytes]) -> list[bytes]:
        for report in stored:
            reports.check(report, reports.size(self.binding))
        held = [(r.nonce, r.public_share, r.share) for r in map(Report.parse, stored)]
        queried = self._prio.query(self.message.verification_key, AGGREGATOR, held)
        return [r[:HEAD_BYTES] + q.verifier_share for r, q in zip(stored, queried, strict=True)]

    def tally(self, stored: Sequence[bytes], reply: wire.AddChunkResponse) -> ValidReports:
        """Adds up the aggregator's shares of the reports that the trustee has counted."""
        shares = [
            self._prio.expand(AGGREGATOR, report[HEAD_BYTES:])[0]
            for report, counts in zip(stored, self.counted(stored, reply), strict=True)
            if counts
        ]
        return ValidReports(len(shares), self.term(shares))

    def release(self, term: bytes, reply: wire.OpenSumResponse) -> tuple[int, ...]:
        """The arm's sums, with the aggregator's own noise. Only one result may ever be kept."""
        halves = zip(field.decode(self.open(term)), self._share(reply), strict=True)
        middle = field.PRIME // 2  # noise can take a sum below zero
        return tuple(
            ((a + b + middle) % field.PRIME - middle) % self._noise.modulus for a, b in halves
        )

    def _examine(self, private: X25519PrivateKey, items: list[bytes]) -> list[Examined]:
        examined, opened, arm = [], [], self.message.arm
        for place, item in enumerate(map(Report.parse, items)):
            examined.append(Examined(item.id, ItemStatus.UNREADABLE))
            purpose = reports.purpose(self.binding, arm, item.id, item.nonce, item.public_share)
            if share := keys.unseal(private, purpose, item.sealed):
                opened.append((place, item, share))

        held = [(item.nonce, item.public_share, share) for _, item, share in opened]
        queried = self._prio.query(self.message.verification_key, TRUSTEE, held)
        pairs = list(zip(opened, queried, strict=True))
        validity = self._prio.decide(
            [(item.public_share, (item.share, own.verifier_share)) for (_, item, _), own in pairs]
        )
        for ((place, item, _), own), valid in zip(pairs, validity, strict=True):
            status = ItemStatus.COUNTED if valid else ItemStatus.INVALID
            examined[place] = Examined(item.id, status, own.vector_share)
        return examined

    def term(self, secrets: Sequence[bytes]) -> bytes:
        """Adds up one server's shares of these reports' vectors, channel by channel."""
        return self._prio.aggregate(secrets)

    def open(self, term: bytes) -> bytes:
        """Returns a server's share of the sum plus fresh noise. Keep only one result."""
        drawn = privacy.server_noise(self.binding.spec, self._noise)
        return field.encode(field.decode(term) + np.array(drawn, object))
