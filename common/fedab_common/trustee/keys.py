"""The trustee's key, what is sealed to it, and the hash that says what a seal is for."""

from hashlib import sha256

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

KEY_BYTES = 32  # of the trustee's keys, the verification key, and every hash
ID_BYTES = 16  # of a report id, which a device draws once, when it enrols
SEAL_OVERHEAD = KEY_BYTES + 16  # the sender's ephemeral key, and the tag

_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_128_GCM)


def digest(label: str, *fields: bytes) -> bytes:
    """SHA-256 of a label and of fields that are each preceded by their length."""
    framed = b"".join([len(field).to_bytes(4, "big") + field for field in fields])
    return sha256(f"fedab/1/{label}\0".encode() + framed).digest()


def public(private: X25519PrivateKey) -> bytes:
    """Returns the 32 bytes of a private key's public key."""
    return private.public_key().public_bytes_raw()


def seal(trustee: X25519PublicKey, purpose: bytes, secret: bytes) -> bytes:
    """Encrypts a secret to the trustee with HPKE, so that it opens only for this purpose."""
    return _SUITE.encrypt(secret, trustee, purpose)


def unseal(private: X25519PrivateKey, purpose: bytes, sealed: bytes) -> bytes | None:
    """Decrypts a seal; None unless it was made for this key and this very purpose."""
    try:
        return _SUITE.decrypt(sealed, private, purpose)
    except InvalidTag:
        return None
