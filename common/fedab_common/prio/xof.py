"""XofTurboShake128: seeds and field elements from a seed, a separation tag and a binder."""

from collections.abc import Callable

from fedab_common.prio import field

SEED_BYTES = 32
_Read = Callable[[int], bytes]  # the next bytes of an endless stream

# xoflib is a tenth of pycryptodomex's size, so it is installed wherever it has a wheel.
try:
    from xoflib import turbo_shake128

    def _turbo_shake(message: bytes) -> _Read:
        return turbo_shake128(1, message).read

except ImportError:
    from Cryptodome.Hash import TurboSHAKE128

    def _turbo_shake(message: bytes) -> _Read:
        return TurboSHAKE128.new(domain=1, data=message).read


class Xof:
    """The extendable-output function, under one domain separation tag."""

    def __init__(self, tag: bytes) -> None:
        self._prefix = len(tag).to_bytes(2, "little") + tag + bytes([SEED_BYTES])

    def seed(self, seed: bytes, binder: bytes) -> bytes:
        """Derives a new seed of 32 bytes from a seed and a binder."""
        return self._stream(seed, binder)(SEED_BYTES)

    def elements(self, seed: bytes, binder: bytes, count: int) -> bytes:
        """Derives `count` packed field elements, skipping draws that are not below the prime."""
        read, size = self._stream(seed, binder), field.ELEMENT_BYTES
        packed = read(count * size)
        while not field.canonical(packed):
            drawn = field.decode(packed)
            kept = field.encode(drawn[drawn < field.PRIME])
            packed = kept + read(count * size - len(kept))
        return packed

    def _stream(self, seed: bytes, binder: bytes) -> _Read:
        return _turbo_shake(self._prefix + seed + binder)
