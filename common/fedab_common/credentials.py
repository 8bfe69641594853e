"""Bearer tokens. A server keeps only their hashes."""

import hashlib
import secrets

from fedab_common.errors import InvalidInput

SHORTEST = 16
LONGEST = 512


def new_token() -> str:
    return secrets.token_hex(32)


def digest(token: str) -> bytes:
    """Tokens are long and random, so a plain hash is enough."""
    return hashlib.sha256(token.encode()).digest()


def check_token(what: str, token: str) -> str:
    token = token.strip()
    if not (SHORTEST <= len(token) <= LONGEST and token.isascii() and token.isprintable()):
        raise InvalidInput(
            f"The {what} must be {SHORTEST} to {LONGEST} printable ASCII characters. "
            "`fedab certs` writes good ones."
        )
    return token
