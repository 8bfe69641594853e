"""Every derivation of a key or mask. Each is SHAKE256 of a label and fixed-length fields."""

from hashlib import shake_256

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from fedab_common.errors import InvalidInput

KEY_BYTES = 32
WAVE_NONCE_BYTES = 16
SECRET_ELEMENTS = 16  # of GF(65521): 255.99 bits
SECRET_BYTES = 2 * SECRET_ELEMENTS
SEALED_BYTES = 2 * SECRET_BYTES + 16  # a share of each secret, and the tag
WORD_BYTES = 8  # one channel's mask or masked count

_CURVE_PRIME = 2**255 - 19
_PROBE = X25519PrivateKey.from_private_bytes(bytes(KEY_BYTES))


def context(nonce: bytes, arm: str, spec: str, plan: bytes) -> bytes:
    """The hash that binds every key and mask to one arm of one wave, and its spec and plan."""
    fields = (nonce, arm.encode(), spec.encode(), plan)
    framed = b"".join(len(field).to_bytes(4, "big") + field for field in fields)
    return shake_256(b"fedab/1/context\0" + framed).digest(KEY_BYTES)


def mask_key(key_secret: bytes) -> X25519PrivateKey:
    """Derives the private mask key from the secret that is shared.

    Its public key thereby commits to all of that secret.
    """
    private = shake_256(b"fedab/1/mask-key\0" + key_secret).digest(KEY_BYTES)
    return X25519PrivateKey.from_private_bytes(private)


def public(private: X25519PrivateKey) -> bytes:
    """Returns the 32 bytes of a private key's public key."""
    return private.public_key().public_bytes_raw()


def commitment(seed: bytes) -> bytes:
    """Hashes a self mask's seed, so that the server can check the seed that it recovers."""
    return shake_256(b"fedab/1/commitment\0" + seed).digest(KEY_BYTES)


def self_mask(context: bytes, seed: bytes, channels: int) -> bytes:
    """Expands a device's seed into its own mask, with one word for each channel."""
    return shake_256(b"fedab/1/self-mask\0" + context + seed).digest(WORD_BYTES * channels)


class Agreement:
    """One device's side of the key agreements with its neighbours."""

    def __init__(self, context: bytes, private: X25519PrivateKey, position: int) -> None:
        self._context = context
        self._exchange = private.exchange
        self._position = position
        self._identity = position.to_bytes(4, "big") + public(private)

    def box_key(self, position: int, key: bytes) -> bytes:
        """The AEAD key of a pair's two boxes, from their seal keys."""
        return self._derive(b"fedab/1/seal-key\0", position, key, KEY_BYTES)

    def pair_mask(self, position: int, key: bytes, channels: int) -> bytes:
        """Derives a pair's mask. The device at the lower position adds it; the other subtracts."""
        return self._derive(b"fedab/1/pair-mask\0", position, key, WORD_BYTES * channels)

    def _derive(self, label: bytes, position: int, key: bytes, length: int) -> bytes:
        shared = self._exchange(X25519PublicKey.from_public_bytes(key))
        other = position.to_bytes(4, "big") + key
        pair = self._identity + other if self._position < position else other + self._identity
        return shake_256(label + self._context + pair + shared).digest(length)


def check_public(name: str, key: bytes) -> None:
    """Refuses a key with which a neighbour could not agree on a secret."""
    if len(key) != KEY_BYTES:
        raise InvalidInput(f"{name} has {len(key)} bytes; an X25519 key has {KEY_BYTES}.")
    if int.from_bytes(key, "little") >= _CURVE_PRIME:
        raise InvalidInput(f"{name} is not canonically encoded. Generate it with X25519.")
    try:
        _PROBE.exchange(X25519PublicKey.from_public_bytes(key))
    except ValueError:
        raise InvalidInput(f"{name} is a point of low order. Generate a fresh key.") from None
