"""The server's part, one arc of the ring at a time, so that it never holds a whole arm.

Messages and flags are those of `arc.positions`, with None for a device that sent nothing.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedab_common.errors import Aborted, Cause, InvalidInput
from fedab_common.secagg import keys, shamir
from fedab_common.secagg.group import WORD, Ask, Group, Words
from fedab_common.secagg.keys import KEY_BYTES, SEALED_BYTES, SECRET_BYTES
from fedab_common.secagg.ring import Arc, Flags

Messages = Sequence[bytes | None]
Bytes = NDArray[np.uint8]
_WITNESSES = 3  # to frame a dealer then takes four holders who agree on a lie


class Unmasked(NamedTuple):
    """What unmasking one arc gives."""

    term: Words  # of the arm's sum, still hidden by the masks that cross the arc's ends
    false_shares: int  # found and corrected


class FalseShares(Aborted):
    """A secret that was recovered does not match what its device advertised.

    `dealer` is that device's position, if the shares agree and so prove it to be at fault.
    """

    def __init__(self, dealer: int | None) -> None:
        super().__init__(
            "has false shares: a recovered secret does not match what its device advertised",
            Cause.FALSE_SHARES,
        )
        self.dealer = dealer


def accept_keys(seal_key: bytes, mask_key: bytes, commitment: bytes) -> bytes:
    """Checks step 1's message, and packs it as the functions below expect it."""
    keys.check_public("seal_key", seal_key)
    keys.check_public("mask_key", mask_key)
    if seal_key == mask_key:
        raise InvalidInput("seal_key and mask_key are the same. Generate two keys.")
    _check_length("commitment", commitment, KEY_BYTES)
    return seal_key + mask_key + commitment


def accept_shares(group: Group, sealed: bytes) -> bytes:
    """Checks the size of step 2's message, and returns it for storing."""
    _check_length("sealed", sealed, SEALED_BYTES * group.ring.degree)
    return sealed


def accept_upload(group: Group, masked: bytes, rejected: bytes) -> bytes:
    """Checks step 3's message, and packs its masked counts and rejections for storing."""
    _check_length("masked", masked, keys.WORD_BYTES * group.channels)
    if max(np.frombuffer(masked, WORD).tolist()) >= group.modulus:
        raise InvalidInput(f"A masked count lies outside Z_M. Reduce it modulo {group.modulus}.")
    _check_length("rejected", rejected, group.ring.degree)
    if max(rejected) > 1:
        raise InvalidInput("Each byte of rejected must be 0 or 1.")
    return masked + rejected


def accept_reveal(group: Group, shares: bytes) -> bytes:
    """Checks that step 4's shares lie in the field, and returns them for storing."""
    _check_length("shares", shares, SECRET_BYTES * group.ring.degree)
    if np.frombuffer(shares, shamir.ELEMENT).max() >= shamir.PRIME:
        raise InvalidInput(f"A share lies outside the field. Its words are below {shamir.PRIME}.")
    return shares


def rejections(group: Group, upload: bytes) -> bytes:
    """Returns the end of a stored upload: a byte for each slot, 1 if its box was rejected."""
    return upload[-group.ring.degree :]


def route_keys(arc: Arc, adverts: Messages) -> list[bytes]:
    """For each own position, its neighbours' two public keys."""
    public = _table(adverts, 3 * KEY_BYTES)[:, : 2 * KEY_BYTES]
    return [row.tobytes() for row in public[arc.neighbour_rows]]


def route_mail(group: Group, arc: Arc, sealed: Messages) -> list[tuple[bytes, bytes]]:
    """For each own position, which neighbours sent shares, and the boxes sealed for it."""
    degree = group.ring.degree
    mail = arc.deliver(_table(sealed, SEALED_BYTES * degree).reshape(-1, degree, SEALED_BYTES))
    present = _sent(sealed)[arc.neighbour_rows]
    return [(flags.tobytes(), boxes.tobytes()) for flags, boxes in zip(present, mail, strict=True)]


def ask(group: Group, arc: Arc, shared: Flags, survivors: Flags, uploads: Messages) -> list[bytes]:
    """Builds step 4's request for each own position: an `Ask` by slot. Only survivors get it."""
    kind = np.where(survivors[arc.neighbour_rows], Ask.SEED, Ask.KEY).astype(np.uint8)
    held = shared[arc.neighbour_rows] & ~_rejected(group, uploads)[arc.own_rows]
    return [row.tobytes() for row in kind * held]


def unmask(
    group: Group,
    arc: Arc,
    shared: Flags,
    survivors: Flags,
    adverts: Messages,
    uploads: Messages,
    reveals: Messages,
) -> Unmasked:
    """Recovers the secrets of an arc's devices, and returns the arc's term of the arm's sum.

    It raises `Aborted` if a secret has too few shares, or false ones that cannot be corrected.
    """
    degree = group.ring.degree
    masked_with = (
        shared[arc.own_rows, None]
        & survivors[arc.neighbour_rows]
        & ~arc.deliver(_rejected(group, uploads))
    )
    held = masked_with & _sent(reveals)[arc.neighbour_rows]
    revealed = _table(reveals, SECRET_BYTES * degree).view(shamir.ELEMENT)
    shares = arc.deliver(revealed.reshape(-1, degree, keys.SECRET_ELEMENTS))
    needed = masked_with.any(axis=1)
    if (held.sum(axis=1)[needed] < group.threshold).any():
        raise Aborted(
            f"lost too many devices in the last step to gather {group.threshold} shares",
            Cause.MISSING_SHARES,
        )
    secrets = shamir.combine(shares, held)
    advertised = _table(adverts, 3 * KEY_BYTES).reshape(-1, 3, KEY_BYTES)
    counts = _table(uploads, keys.WORD_BYTES * group.channels + degree)[:, :-degree]

    false_shares = 0

    def recover(index: int, fingerprint: Callable[[bytes], bytes], expected: Bytes) -> bytes:
        nonlocal false_shares
        secret: bytes = secrets[index].tobytes()
        if fingerprint(secret) == expected.tobytes():
            return secret
        corrupt = shamir.find_corrupt(shares[index], held[index], group.threshold)
        sound = held[index] & ~corrupt
        secret = shamir.combine(shares[index][None], sound[None]).tobytes()
        if fingerprint(secret) == expected.tobytes():
            false_shares += int(corrupt.sum())
            return secret
        # Any t shares agree, so only those beyond t bear witness against the dealer.
        dealt = shamir.agree(shares[index], held[index], group.threshold) and (
            held[index].sum() >= group.threshold + _WITNESSES
        )
        raise FalseShares(int(arc.own[index]) if dealt else None)

    added: list[bytes] = []
    subtracted: list[bytes] = []
    for index in np.flatnonzero(needed).tolist():
        position, row = int(arc.own[index]), arc.own_rows[index]
        if survivors[row]:
            seed = recover(index, keys.commitment, advertised[row, 2])
            added.append(counts[row].tobytes())
            subtracted.append(keys.self_mask(group.context, seed, group.channels))
            continue
        secret = recover(index, lambda s: keys.public(keys.mask_key(s)), advertised[row, 1])
        agree = keys.Agreement(group.context, keys.mask_key(secret), position).pair_mask
        for other_row in arc.neighbour_rows[index, masked_with[index]]:
            # Supplies the mask that the dropout would have sent, which cancels its neighbour's.
            other = int(arc.positions[other_row])
            side = added if position < other else subtracted
            side.append(agree(other, advertised[other_row, 1].tobytes(), group.channels))
    return Unmasked(group.reduce(group.add(added) - group.add(subtracted)), false_shares)


def _check_length(name: str, field: bytes, expected: int) -> None:
    if len(field) != expected:
        raise InvalidInput(f"{name} has {len(field):,} bytes, and must have {expected:,}.")


def _table(messages: Messages, width: int) -> Bytes:
    blank = bytes(width)
    return np.frombuffer(b"".join(m or blank for m in messages), np.uint8).reshape(-1, width)


def _sent(messages: Messages) -> Flags:
    return np.array([message is not None for message in messages])


def _rejected(group: Group, uploads: Messages) -> Flags:
    slots = [upload and rejections(group, upload) for upload in uploads]
    return _table(slots, group.ring.degree) > 0
