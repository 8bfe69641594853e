"""Enrolment tokens that a site's back end signs: JWTs, each for one person and one experiment."""

import hashlib
from collections.abc import Sequence
from functools import lru_cache

import jwt
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed25519
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from fedab_common.errors import AccessDenied, InvalidInput
from fedab_server.aggregator.store.experiments import Experiment

_MOST_SIGNERS = 4  # a forged token is tried against each
_LEEWAY_SECONDS = 60  # between the back end's clock and the aggregator's
_Key = ed25519.Ed25519PublicKey | ec.EllipticCurvePublicKey


def checked(signers: Sequence[str]) -> list[str]:
    if not 1 <= len(signers) <= _MOST_SIGNERS:
        raise InvalidInput(f"Give 1 to {_MOST_SIGNERS} public keys.")
    for pem in signers:
        _parse(pem)
    return list(signers)


def looks_signed(token: str) -> bool:
    return token.count(".") == 2


def subject_hash(experiment: Experiment, token: str) -> bytes | None:
    """Hashes the person whom a signed token names; None unless one of the signers signed it."""
    if not looks_signed(token):
        return None
    for key, algorithm in map(_parse, experiment.signers or ()):
        try:
            claims = jwt.decode(
                token,
                key,
                [algorithm],
                options={"require": ["sub", "aud", "exp"]},
                audience=experiment.name,
                leeway=_LEEWAY_SECONDS,
            )
        except (jwt.DecodeError, jwt.InvalidAlgorithmError):
            continue
        except jwt.InvalidTokenError as error:
            raise AccessDenied(
                f"The enrolment token's signature is good, but not its claims: {error}. It needs "
                "`sub` as text, the experiment's name as `aud`, and an `exp` in the future."
            ) from None
        # No text is encoded with this first byte, so no plain token has the same hash.
        subject = f"{experiment.salt}{claims['sub']}".encode(errors="surrogatepass")
        return hashlib.sha256(b"\xff" + subject).digest()
    return None


@lru_cache(maxsize=256)
def _parse(pem: str) -> tuple[_Key, str]:
    """Reads a signer's key and its algorithm, which a token never gets to choose."""
    try:
        key = load_pem_public_key(pem.encode())
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if isinstance(key, ed25519.Ed25519PublicKey):
        return key, "EdDSA"
    if isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, ec.SECP256R1):
        return key, "ES256"
    raise InvalidInput(
        "A signer's key must be an Ed25519 or P-256 public key in PEM, which begins with "
        "-----BEGIN PUBLIC KEY-----."
    )
