"""An experiment's identity at the trustee, which is a hash and never its name."""

from dataclasses import dataclass, field

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey

from fedab_common import caches
from fedab_common.errors import InvalidInput
from fedab_common.secagg.keys import check_public
from fedab_common.spec import Spec
from fedab_common.trustee import keys


@dataclass(frozen=True, slots=True)
class Binding:
    """The hash by which a trustee knows an experiment, with the spec and key behind it."""

    digest: bytes  # of the spec's bytes, the trustee's key and the verification key's hash
    spec: Spec = field(compare=False, repr=False)
    trustee: X25519PublicKey = field(compare=False, repr=False)
    memory: int = field(default=0, compare=False, repr=False)  # its bytes, for caches


def key_hash(verification_key: bytes) -> bytes:
    """Hashes the verification key for devices. With the key itself, one could forge a proof."""
    if len(verification_key) != keys.KEY_BYTES:
        raise InvalidInput(f"A verification key has {keys.KEY_BYTES} bytes.")
    return keys.digest("verification-key", verification_key)


@caches.within_memory(lambda binding, *_: binding.memory)
def bind(spec_text: str, verification_key_hash: bytes) -> Binding:
    """Computes an experiment's binding. Raises `InvalidInput` without a valid trustee's key."""
    spec = Spec.parse(spec_text)
    if not spec.aggregation.trustee:
        raise InvalidInput("The spec names no trustee.")
    if len(verification_key_hash) != keys.KEY_BYTES:
        raise InvalidInput(f"The verification key's hash must have {keys.KEY_BYTES} bytes.")
    trustee = bytes.fromhex(spec.aggregation.trustee)
    check_public("The trustee's key", trustee)
    digest = keys.digest("binding", spec_text.encode(), trustee, verification_key_hash)
    key = X25519PublicKey.from_public_bytes(trustee)
    return Binding(digest, spec, key, caches.parsed_size(spec_text))
