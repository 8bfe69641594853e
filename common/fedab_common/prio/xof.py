"""XofTurboShake128: seeds and field elements from a seed, a separation tag and a binder."""

from Cryptodome.Hash import TurboSHAKE128

from fedab_common.prio import field

SEED_BYTES = 32


class Xof:
    """The function under one domain separation tag."""

    def __init__(self, tag: bytes) -> None:
        self._prefix = len(tag).to_bytes(2, "little") + tag + bytes([SEED_BYTES])

    def seed(self, seed: bytes, binder: bytes) -> bytes:
        return self._stream(seed, binder).read(SEED_BYTES)

    def elements(self, seed: bytes, binder: bytes, count: int) -> bytes:
        """Packed. A draw that is not below the prime is passed over."""
        stream, size = self._stream(seed, binder), field.ELEMENT_BYTES
        packed = stream.read(count * size)
        while not field.canonical(packed):
            drawn = field.decode(packed)
            kept = field.encode(drawn[drawn < field.PRIME])
            packed = kept + stream.read(count * size - len(kept))
        return packed

    def _stream(self, seed: bytes, binder: bytes) -> TurboSHAKE128.TurboSHAKE:
        return TurboSHAKE128.new(domain=1, data=self._prefix + seed + binder)
