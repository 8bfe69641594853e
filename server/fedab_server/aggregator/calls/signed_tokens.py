"""Enrolment tokens that a site's back end signs: JWTs, each for one person and one experiment."""

import hashlib
import time
from collections.abc import Sequence
from typing import Any

import jwt
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed25519
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from fedab_common import caches
from fedab_common.errors import AccessDenied, InvalidInput
from fedab_server.aggregator.store.experiments import Experiment

_MOST_SIGNERS = 4  # a forged token is tried against each
_LEEWAY_SECONDS = 60  # between the back end's clock and the aggregator's
_MILLISECONDS_FROM = 10**12  # the year 2001 in milliseconds, and beyond 30,000 in seconds
_Key = ed25519.Ed25519PublicKey | ec.EllipticCurvePublicKey

_SIGNATURES = jwt.PyJWS(["EdDSA", "ES256"])
# RFC 9864 gives EdDSA on this curve a name of its own.
_SIGNATURES.register_algorithm("Ed25519", _SIGNATURES.get_algorithm_by_name("EdDSA"))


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
    if not (looks_signed(token) and _is_signed_by(experiment.signers or (), token)):
        return None
    try:
        subject = _subject(token, experiment.name)
    except jwt.InvalidTokenError as error:
        raise AccessDenied(
            f"The enrolment token's signature is good, but not its claims: {str(error).rstrip('.')}"
            ". It needs `sub` as text, the experiment's name as `aud`, and an `exp` in the future, "
            "in seconds since 1970."
        ) from None
    # No text is encoded with this first byte, so no plain token has the same hash.
    salted = f"{experiment.salt}{subject}".encode(errors="surrogatepass")
    return hashlib.sha256(b"\xff" + salted).digest()


def _is_signed_by(signers: Sequence[str], token: str) -> bool:
    """Checks a token's signature, and none of its claims."""
    for key, algorithms in map(_parse, signers):
        try:
            _SIGNATURES.decode(token, key, algorithms)
        except (jwt.DecodeError, jwt.InvalidAlgorithmError):
            continue
        except jwt.InvalidTokenError as error:
            raise AccessDenied(
                f"The enrolment token's header is malformed, so its signature was not checked: "
                f"{error!s:.140}."
            ) from None
        return True
    return False


def _subject(token: str, audience: str) -> str:
    """Checks the claims of a token whose signature is good, and returns its `sub`."""
    try:
        claims = jwt.decode(
            token,
            options={
                "verify_signature": False,
                "require": ["sub", "aud", "exp"],
                "verify_aud": True,
                "verify_sub": True,
                "verify_iat": True,
                "verify_nbf": True,
            },
            audience=audience,
            leeway=_LEEWAY_SECONDS,
        )
    except (TypeError, OverflowError):  # some versions of PyJWT let these through
        raise jwt.InvalidTokenError("`iat` or `nbf` is not a number") from None
    if _expiry(claims["exp"]) <= time.time() - _LEEWAY_SECONDS:
        raise jwt.InvalidTokenError("It has expired")
    if not (subject := str(claims["sub"])).strip():
        raise jwt.InvalidTokenError("`sub` is empty")
    return subject


def _expiry(claim: Any) -> float:
    """Reads `exp` as seconds since 1970, or as milliseconds where it can only be those."""
    try:
        expiry = int(claim)
    except (TypeError, ValueError, OverflowError):
        raise jwt.InvalidTokenError("`exp` is not a number") from None
    if expiry >= 1000 * _MILLISECONDS_FROM:
        raise jwt.InvalidTokenError("`exp` is too large to be a time")
    return expiry / 1000 if expiry >= _MILLISECONDS_FROM else expiry


@caches.within_memory(lambda _, pem: 1_000 + len(pem))
def _parse(pem: str) -> tuple[_Key, list[str]]:
    """Reads a signer's key and its one algorithm's names. A token never gets to choose it."""
    try:
        key = load_pem_public_key(pem.encode())
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if isinstance(key, ed25519.Ed25519PublicKey):
        return key, ["Ed25519", "EdDSA"]
    if isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, ec.SECP256R1):
        return key, ["ES256"]
    raise InvalidInput(
        "A signer's key must be an Ed25519 or P-256 public key in PEM, which begins with "
        "-----BEGIN PUBLIC KEY-----."
    )
