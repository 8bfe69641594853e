"""With masks = "both": the mask that only the trustee can take off a device's upload."""

import struct
from collections.abc import Callable, Sequence
from hashlib import shake_256
from secrets import token_bytes

from fedab_common.errors import InvalidInput
from fedab_common.trustee import keys
from fedab_common.trustee.binding import Binding

SIZE = keys.ID_BYTES + keys.KEY_BYTES + keys.SEAL_OVERHEAD  # of an upload's `for_trustee`


def purpose(binding: Binding, context: bytes, report_id: bytes) -> bytes:
    """The hash for which a mask's seed is sealed.

    `context` is the masking group's: the hash of the wave, arm, spec and plan.
    """
    return keys.digest("mask", binding.digest, context, report_id)


def expand(seed: bytes, channels: int) -> tuple[int, ...]:
    """Expands a seed into 64-bit words, which are uniform modulo any plan's modulus."""
    stream = shake_256(b"fedab/1/trustee-mask\0" + seed).digest(8 * channels)
    return struct.unpack(f"<{channels}Q", stream)


def add(
    binding: Binding,
    context: bytes,
    report_id: bytes,
    counts: Sequence[int],
    random: Callable[[int], bytes] = token_bytes,
) -> tuple[list[int], bytes]:
    """The counts under a fresh mask, not yet reduced, and the upload's `for_trustee`."""
    if len(report_id) != keys.ID_BYTES:
        raise InvalidInput(f"A report id has {keys.ID_BYTES} bytes.")
    seed = random(keys.KEY_BYTES)
    masked = [count + word for count, word in zip(counts, expand(seed, len(counts)), strict=True)]
    sealed = keys.seal(binding.trustee, purpose(binding, context, report_id), seed)
    return masked, report_id + sealed


def check(for_trustee: bytes) -> None:
    """Checks the size of an upload's `for_trustee`. Only the trustee can tell if it opens."""
    if len(for_trustee) != SIZE:
        raise InvalidInput(
            f'With masks = "both", an upload needs {SIZE} bytes for the trustee; this one has '
            f"{len(for_trustee)}."
        )
