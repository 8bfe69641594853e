"""A site's back end, reduced to the part that signs enrolment tokens.

    openssl genpkey -algorithm ed25519 -out signer.key
    openssl pkey -in signer.key -pubout -out signer.pem
    openssl rand -hex 32 > pseudonyms.secret
    fedab experiment create shop.toml --signed-by signer.pem
    python signing_backend.py signer.key pseudonyms.secret shop USER

Call `token_for` while rendering a page for someone who is logged in, and give the token to
`enrol`. Sign only for people whom a script cannot make up, or the tokens protect nothing.
"""

import hmac
import sys
import time
from pathlib import Path

import jwt

_VALID_SECONDS = 600


def token_for(private_key: bytes, secret: bytes, experiment: str, user: str) -> str:
    # A pseudonym for this experiment alone, so that the aggregator cannot tell who it is. Keep
    # the secret when you rotate the key, or everyone becomes a new person.
    subject = hmac.new(secret, f"{experiment}\0{user}".encode(), "sha256").hexdigest()[:32]
    claims = {"sub": subject, "aud": experiment, "exp": int(time.time()) + _VALID_SECONDS}
    return jwt.encode(claims, private_key, "EdDSA")


if __name__ == "__main__":
    key_file, secret_file, name, person = sys.argv[1:]
    print(token_for(Path(key_file).read_bytes(), Path(secret_file).read_bytes(), name, person))
