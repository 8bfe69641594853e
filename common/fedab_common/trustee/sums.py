"""One arm of one wave, as the aggregator asks about it and as the trustee answers.

    aggregator                          trustee
    ask(chunk)       ── AddChunk ──▶    examine, spend the ids, add what counts
    tally(reply)     ◀─ statuses ───
    opening(counted) ── OpenSum ───▶    open, with the full noise
    release(reply)   ◀─ share ──────

A *term* is a part of one server's share of the sum: a field element for each channel, as bytes.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from fedab_common import limits
from fedab_common.errors import FedabError, InvalidInput
from fedab_common.prio import field
from fedab_common.secagg.keys import WAVE_NONCE_BYTES
from fedab_common.trustee import keys
from fedab_common.trustee.binding import bind, key_hash
from fedab_common.wire.v1 import trustee_pb2 as wire

_MAX_ITEMS = 1000
_MAX_ELEMENTS = 2**17  # that a chunk expands to, which bounds its time and memory


class ItemStatus(IntEnum):
    """What the trustee says of one item. The number is stored, and sent in `verdicts`."""

    COUNTED = 1
    UNREADABLE = 2  # the seal does not open, so nothing is spent
    SPENT = 3  # the id was used before; whether this item is valid stays unsaid
    INVALID = 4


class Examined(NamedTuple):
    """What the trustee makes of an item, before it looks at the ids that it has spent."""

    id: bytes
    status: ItemStatus
    secret: bytes = b""  # for `Sum.term`


class Sum(ABC):
    """One arm's sum with a trustee, in either mode. Both servers build it from one message."""

    channels: int
    item_bytes: int
    elements: int  # that a server handles for one item

    def __init__(self, message: wire.Sum) -> None:
        self.message = message
        self.binding = bind(message.spec, key_hash(message.verification_key))
        if message.arm not in self.binding.spec.arms:
            raise InvalidInput("The sum's arm is not one of the spec's.")
        if len(message.wave) != WAVE_NONCE_BYTES:
            raise InvalidInput(f"A wave is named by {WAVE_NONCE_BYTES} bytes.")
        self.id = keys.digest(
            "sum", self.binding.digest, message.wave, message.arm.encode(), message.plan
        )

    @property
    def chunk_size(self) -> int:
        """The most items that one call may hold."""
        by_bytes = limits.MAX_MESSAGE_BYTES // self.item_bytes
        return max(1, min(_MAX_ITEMS, by_bytes, _MAX_ELEMENTS // self.elements))

    def add(self, terms: Sequence[bytes]) -> bytes:
        """Adds terms in the field. No terms give zeros."""
        return field.encode(field.total(terms, self.channels))

    # The aggregator's side

    def ask(self, number: int, stored: Sequence[bytes]) -> wire.AddChunkRequest:
        """Builds the AddChunk request. The same uploads in the same order give the same one."""
        items = b"".join(self._items(stored))
        return wire.AddChunkRequest(sum=self.message, number=number, items=items)

    def counted(self, stored: Sequence[bytes], reply: wire.AddChunkResponse) -> list[bool]:
        """Reads from the reply which of these uploads are in the trustee's share."""
        if len(reply.verdicts) != len(stored) or not set(reply.verdicts) <= set(ItemStatus):
            raise FedabError("The trustee's statuses do not fit the chunk that it was sent.")
        return [status == ItemStatus.COUNTED for status in reply.verdicts]

    def opening(self, counted: int) -> wire.OpenSumRequest:
        """Builds the OpenSum request, with the number of devices that the aggregator counted."""
        return wire.OpenSumRequest(sum=self.message, counted=counted)

    def _share(self, reply: wire.OpenSumResponse) -> list[int]:
        if len(reply.share) != field.ELEMENT_BYTES * self.channels:
            raise FedabError("The trustee's share does not fit the spec's channels.")
        share: list[int] = field.decode(reply.share).tolist()
        return share

    @abstractmethod
    def _items(self, stored: Sequence[bytes]) -> Sequence[bytes]: ...

    # The trustee's side

    def examine(self, private: X25519PrivateKey, items: bytes) -> list[Examined]:
        """Unseals and checks each item of a chunk. It does not look at the spent ids."""
        size = self.item_bytes
        if len(items) % size or not 0 < len(items) <= size * self.chunk_size:
            raise InvalidInput(f"A chunk holds 1 to {self.chunk_size:,} items of {size:,} bytes.")
        return self._examine(private, [items[at : at + size] for at in range(0, len(items), size)])

    @abstractmethod
    def _examine(self, private: X25519PrivateKey, items: list[bytes]) -> list[Examined]: ...

    @abstractmethod
    def term(self, secrets: Sequence[bytes]) -> bytes:
        """Adds up the secrets of the items that count, into one term."""

    @abstractmethod
    def open(self, term: bytes) -> bytes:
        """Returns the share that leaves the trustee, with fresh noise. Call it once for a sum."""
