"""A device's four steps. Each takes a state and a message, and returns the next state.

A state holds the message that it must send, so sending again never computes again. It holds
only the secrets that later steps need, and prints none of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from fedab_common.errors import Refused
from fedab_common.secagg import keys, shamir
from fedab_common.secagg.group import WORD, Ask, Group
from fedab_common.secagg.keys import KEY_BYTES, SEALED_BYTES, SECRET_BYTES
from fedab_common.secagg.step import Step

_NO_SHARES = bytes(2 * SECRET_BYTES)


@dataclass(frozen=True, slots=True)
class Advertised:
    """A device after step 1, with its public keys and the secrets behind them."""

    seal_key: bytes
    mask_key: bytes
    commitment: bytes
    seal_private: bytes = field(repr=False)
    key_secret: bytes = field(repr=False)
    seed: bytes = field(repr=False)
    step: Literal[Step.ADVERTISE] = Step.ADVERTISE


@dataclass(frozen=True, slots=True)
class Shared:
    """A device after step 2, with the boxes of shares that it sealed for its neighbours."""

    group: Group
    position: int
    sealed: bytes = field(repr=False)
    mask_keys: bytes = field(repr=False)  # the neighbours', by slot
    box_keys: bytes = field(repr=False)  # agreed with each neighbour
    key_secret: bytes = field(repr=False)
    seed: bytes = field(repr=False)
    step: Literal[Step.SHARE] = Step.SHARE


@dataclass(frozen=True, slots=True)
class Uploaded:
    """A device after step 3, with its masked counts and its neighbours' shares."""

    group: Group
    masked: bytes
    rejected: bytes  # 1 for each slot whose shares came but were unusable
    held: bytes  # 1 for each slot whose shares it holds and with which it masked
    shares: bytes = field(repr=False)
    step: Literal[Step.UPLOAD] = Step.UPLOAD


@dataclass(frozen=True, slots=True)
class Revealed:
    """A device after step 4, with the shares that it gave up."""

    group: Group
    asks: bytes
    shares: bytes = field(repr=False)  # only those asked for: the other kind is gone
    step: Literal[Step.REVEAL] = Step.REVEAL


State = Advertised | Shared | Uploaded | Revealed


def advertise(random: shamir.Random) -> Advertised:
    """Draws a device's two key pairs and its self mask's seed, fresh for one wave."""
    seal_private = random(KEY_BYTES)
    key_secret = shamir.random_elements(keys.SECRET_ELEMENTS, random).tobytes()
    seed = shamir.random_elements(keys.SECRET_ELEMENTS, random).tobytes()
    return Advertised(
        seal_key=keys.public(X25519PrivateKey.from_private_bytes(seal_private)),
        mask_key=keys.public(keys.mask_key(key_secret)),
        commitment=keys.commitment(seed),
        seal_private=seal_private,
        key_secret=key_secret,
        seed=seed,
    )


def share(
    state: Advertised, group: Group, position: int, neighbour_keys: bytes, random: shamir.Random
) -> Shared:
    """Seals a share of both secrets for each neighbour. `neighbour_keys` is seal ‖ mask by slot."""
    degree = group.ring.degree
    if len(neighbour_keys) != 2 * KEY_BYTES * degree or not 0 <= position < group.ring.size:
        raise Refused("The neighbours' keys or this device's position do not fit the plan.")
    publics = _cut(neighbour_keys, KEY_BYTES)
    if len({*publics, state.seal_key, state.mask_key}) != 2 * degree + 2:
        raise Refused("The server sent the same key twice, or this device's own.")

    private = X25519PrivateKey.from_private_bytes(state.seal_private)
    agree = keys.Agreement(group.context, private, position).box_key
    try:
        box_keys = list(map(agree, group.ring.neighbours(position).tolist(), publics[0::2]))
    except ValueError:
        raise Refused("A neighbour's key is a point of low order.") from None

    secrets = np.frombuffer(state.seed + state.key_secret, shamir.ELEMENT)
    shares = shamir.split(secrets, degree, group.threshold, random).tobytes()
    nonce = _nonce(position)
    sealed = [
        ChaCha20Poly1305(key).encrypt(nonce, plain, None)
        for key, plain in zip(box_keys, _cut(shares, 2 * SECRET_BYTES), strict=True)
    ]
    return Shared(
        group,
        position,
        sealed=b"".join(sealed),
        mask_keys=b"".join(publics[1::2]),
        box_keys=b"".join(box_keys),
        key_secret=state.key_secret,
        seed=state.seed,
    )


def upload(state: Shared, present: bytes, mail: bytes, counts: Sequence[int]) -> Uploaded:
    """Masks the counts with the self mask, and with each neighbour whose shares it now holds."""
    group = state.group
    degree = group.ring.degree
    if len(present) != degree or max(present) > 1 or len(mail) != SEALED_BYTES * degree:
        raise Refused("The mail does not fit the plan.")
    neighbours = group.ring.neighbours(state.position).tolist()
    shares, held = _open(state, neighbours, present, mail)
    if sum(held) < group.threshold:
        raise Refused(
            f"Only {sum(held)} neighbours sent usable shares, and {group.threshold} are needed "
            "to hide this device's counts."
        )

    agree = keys.Agreement(group.context, keys.mask_key(state.key_secret), state.position).pair_mask
    added = [
        np.array([count % group.modulus for count in counts], WORD).tobytes(),
        keys.self_mask(group.context, state.seed, group.channels),
    ]
    subtracted: list[bytes] = []
    try:
        mask_keys = _cut(state.mask_keys, KEY_BYTES)
        for other, key, usable in zip(neighbours, mask_keys, held, strict=True):
            if usable:
                side = added if state.position < other else subtracted
                side.append(agree(other, key, group.channels))
    except ValueError:
        raise Refused("A neighbour's key is a point of low order.") from None
    masked = group.reduce(group.add(added) - group.add(subtracted))
    rejected = bytes(came - usable for came, usable in zip(present, held, strict=True))
    return Uploaded(group, masked.tobytes(), rejected, held, shares)


def reveal(state: Uploaded | Revealed, asks: bytes) -> Revealed:
    """Gives up one share for each neighbour, once. `asks` holds an `Ask` for each slot."""
    if isinstance(state, Revealed):
        if asks != state.asks:
            raise Refused("This device has already revealed its shares for another request.")
        return state
    group = state.group
    if len(asks) != group.ring.degree or max(asks) > Ask.KEY:
        raise Refused("The request must ask for at most one share of each neighbour.")
    wanted = np.frombuffer(asks, np.uint8)
    if wanted[np.frombuffer(state.held, np.uint8) == 0].any():
        raise Refused("The request asks for a share that this device does not hold.")
    # Even if every device out of sight survived, the arm needs this many among the neighbours.
    needed = group.min_survivors - (group.ring.size - group.ring.degree)
    if asks.count(Ask.SEED) < max(needed, group.threshold):
        raise Refused("Too few devices survived for the noise and the masks to protect them.")

    both = np.frombuffer(state.shares, np.uint8).reshape(-1, 2, SECRET_BYTES)
    chosen = both[:, 0] * (wanted == Ask.SEED)[:, None] + both[:, 1] * (wanted == Ask.KEY)[:, None]
    return Revealed(group, asks, chosen.tobytes())


def _open(state: Shared, neighbours: list[int], present: bytes, mail: bytes) -> tuple[bytes, bytes]:
    opened = []
    held = bytearray(present)
    boxes = zip(neighbours, _cut(state.box_keys, KEY_BYTES), _cut(mail, SEALED_BYTES), strict=True)
    for slot, (sender, key, box) in enumerate(boxes):
        plain = _NO_SHARES
        if held[slot]:
            try:
                plain = ChaCha20Poly1305(key).decrypt(_nonce(sender), box, None)
            except InvalidTag:
                held[slot] = 0
        opened.append(plain)
    shares = b"".join(opened)
    elements = np.frombuffer(shares, shamir.ELEMENT).reshape(len(held), -1)
    for slot in np.flatnonzero(elements.max(axis=1) >= shamir.PRIME).tolist():
        held[slot] = 0
    return shares, bytes(held)


def _nonce(sender: int) -> bytes:
    # A pair's key seals one message each way, so the sender's position never repeats under it.
    return sender.to_bytes(12, "big")


def _cut(packed: bytes, size: int) -> list[bytes]:
    return [packed[start : start + size] for start in range(0, len(packed), size)]
