"""Splits a vector into shares, and checks many reports' shares at once.

Server 0 holds its share in full, and each other server a seed that expands to its share. All
shares, verifiers and sums go in and out as bytes, in the specification's encoding.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fedab_common.errors import InvalidInput
from fedab_common.prio import field
from fedab_common.prio.circuit import Circuit
from fedab_common.prio.field import ELEMENT_BYTES, Elements
from fedab_common.prio.proof import Proof
from fedab_common.prio.xof import SEED_BYTES, Xof

NONCE_BYTES = 16
# The format's version, the class of VDAFs, and Prio3SumVec. The context tells circuits apart.
_TAG = bytes([18, 0, 0, 0, 0, 3])
_PROOFS = b"\x01"


class Shards(NamedTuple):
    """A vector as a device splits it: one public share, and an input share for each server."""

    public_share: bytes  # each server's part of the joint randomness
    input_shares: list[bytes]


class Queried(NamedTuple):
    """What one server computes from its share of one report."""

    verifier_share: bytes
    vector_share: bytes  # for `Prio3.aggregate`, if the report proves valid


class Prio3:
    """Shares, verifies and sums the vectors of one circuit. `width` is the draft's chunk length."""

    def __init__(self, context: bytes, circuit: Circuit, width: int, servers: int = 2) -> None:
        self.circuit, self.servers = circuit, servers
        self._one = pow(servers, -1, field.PRIME)  # each server's share of 1
        self._proof = proof = Proof(circuit, width)
        (
            self._vector_xof,
            self._proof_xof,
            self._joint_xof,
            self._wire_xof,
            self._point_xof,
            self._seed_xof,
            self._part_xof,
        ) = (Xof(_TAG + usage.to_bytes(2, "big") + context) for usage in range(1, 8))
        self.random_bytes = 2 * SEED_BYTES * servers
        self.public_share_bytes = SEED_BYTES * servers
        self.first_share_bytes = ELEMENT_BYTES * (circuit.length + proof.proof_length) + SEED_BYTES
        self.other_share_bytes = 2 * SEED_BYTES
        self.verifier_share_bytes = ELEMENT_BYTES * proof.verifier_length + SEED_BYTES

    def shard(self, elements: Sequence[int], nonce: bytes, random: bytes) -> Shards:
        """Splits a vector and its proof between the servers. `random` has `random_bytes`."""
        if (len(nonce), len(random)) != (NONCE_BYTES, self.random_bytes):
            raise InvalidInput("A report's nonce or randomness has the wrong size.")
        size = self.other_share_bytes
        *others, own = (random[start : start + size] for start in range(0, len(random), size))
        blind, wire_seed = own[:SEED_BYTES], own[SEED_BYTES:]

        vector = np.array(elements, object)
        first, others_proof, parts = vector, np.zeros(self._proof.proof_length, object), []
        for server, share in enumerate(others, 1):
            vector_share, proof_share = self.expand(server, share)
            first = first - field.decode(vector_share)
            others_proof += field.decode(proof_share)
            parts.append(self._part(server, share[SEED_BYTES:], nonce, vector_share))
        first_vector = field.encode(first)
        public_share = self._part(0, blind, nonce, first_vector) + b"".join(parts)

        seeds = self._wire_xof.elements(wire_seed, _PROOFS, self._proof.wires)
        joint = self._joint(public_share)
        proof = self._proof.prove(vector, field.decode(seeds), field.decode(joint))
        first_share = first_vector + field.encode(proof - others_proof) + blind
        return Shards(public_share, [first_share, *others])

    def query(
        self, key: bytes, server: int, reports: Sequence[tuple[bytes, bytes, bytes]]
    ) -> list[Queried]:
        """One server's verifier shares for reports, each a nonce, public share and input share.

        The sizes must be right. A share that cannot be queried gets zeros, which `decide` rejects.
        """
        places, parts, vector_shares, columns = [], [], [], []
        start = SEED_BYTES * server
        for place, (nonce, public_share, share) in enumerate(reports):
            vector_share, proof_share = self.expand(server, share)
            point = self._point_xof.elements(key, _PROOFS + nonce, 1)
            if not (
                field.canonical(vector_share)
                and field.canonical(proof_share)
                and self._proof.can_query(int.from_bytes(point, "little"))
            ):
                continue
            part = self._part(server, share[-SEED_BYTES:], nonce, vector_share)
            joint = self._joint(public_share[:start] + part + public_share[start + SEED_BYTES :])
            places.append(place)
            parts.append(part)
            vector_shares.append(vector_share)
            columns.append((vector_share, proof_share, joint, point))

        zeros = bytes(ELEMENT_BYTES * self.circuit.length)
        queried = [Queried(bytes(self.verifier_share_bytes), zeros)] * len(reports)
        if places:
            vectors, proofs, joints, points = map(_matrix, zip(*columns, strict=True))
            verifiers = self._proof.query(vectors, proofs, joints, points[:, 0], self._one)
            packed, size = field.encode(verifiers), self.verifier_share_bytes - SEED_BYTES
            for row, place in enumerate(places):
                verifier = packed[row * size : (row + 1) * size]
                queried[place] = Queried(verifier + parts[row], vector_shares[row])
        return queried

    def decide(self, reports: Sequence[tuple[bytes, Sequence[bytes]]]) -> list[bool]:
        """Whether each report is valid, from its public share and every server's verifier share.

        The draft has each server compare `joint_seed` of the true parts with the seed that it
        used, and a false public share can pass at one server and fail at another. All pass exactly
        when the true parts are the public share, so this one decision holds for every server.
        """
        if not reports:
            return []
        by_server = zip(*(shares for _, shares in reports), strict=True)
        verifiers = np.sum([_matrix([s[:-SEED_BYTES] for s in each]) for each in by_server], axis=0)
        return [
            proved
            and b"".join(share[-SEED_BYTES:] for share in shares) == public_share
            and all(any(share) and field.canonical(share[:-SEED_BYTES]) for share in shares)
            for proved, (public_share, shares) in zip(
                self._proof.decide(verifiers), reports, strict=True
            )
        ]

    def aggregate(self, vector_shares: Sequence[bytes]) -> bytes:
        """One server's share of the circuit's outputs, summed over these reports."""
        total = field.total(vector_shares, self.circuit.length).tolist()
        ones = self._one * len(vector_shares)
        return field.encode(np.array([out.at(total, ones) for out in self.circuit.outputs], object))

    def joint_seed(self, parts: bytes) -> bytes:
        """Derives the joint randomness's seed from all parts: the draft's verifier message."""
        return self._seed_xof.seed(bytes(SEED_BYTES), parts)

    def _joint(self, parts: bytes) -> bytes:
        return self._joint_xof.elements(self.joint_seed(parts), _PROOFS, self._proof.calls)

    def _part(self, server: int, blind: bytes, nonce: bytes, vector_share: bytes) -> bytes:
        return self._part_xof.seed(blind, bytes([server]) + nonce + vector_share)

    def expand(self, server: int, share: bytes) -> tuple[bytes, bytes]:
        """Returns a server's shares of the vector and of the proof, from its input share."""
        if server == 0:
            cut = ELEMENT_BYTES * self.circuit.length
            return share[:cut], share[cut:-SEED_BYTES]
        seed, name = share[:SEED_BYTES], bytes([server])
        return (
            self._vector_xof.elements(seed, name, self.circuit.length),
            self._proof_xof.elements(seed, _PROOFS + name, self._proof.proof_length),
        )


def _matrix(rows: Sequence[bytes]) -> Elements:
    return field.decode(b"".join(rows)).reshape(len(rows), -1)
