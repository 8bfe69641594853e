"""The fully linear proof that a vector passes every check of a circuit.

The checks are laid out in `calls` rows of `width`. With a joint random r for each row, the row's
gadget is Σⱼ rʲ⁺¹·leftⱼ·rightⱼ. The gadgets must add up to the products that the vector claims,
under the same weights. Each of the 2·`width` factors is a *wire*: a polynomial through a random
seed and the rows' values. The proof is the seeds, and the polynomial that the gadget makes of the
wires. Verifiers compare the two at one secret point.
"""

import numpy as np

from fedab_common.prio import field
from fedab_common.prio.circuit import Circuit
from fedab_common.prio.field import PRIME, Elements


class Proof:
    """Makes and checks proofs for one circuit, with `width` checks in each gadget call."""

    def __init__(self, circuit: Circuit, width: int) -> None:
        self._circuit, self.width = circuit, width
        self.calls = -(-circuit.checks // width)
        self._points = 1 << self.calls.bit_length()  # that define a wire
        self.wires = 2 * width
        self.proof_length = self.wires + 2 * self._points - 1
        self.verifier_length = self.wires + 2

        nodes = field.roots(2 * self._points)[:-1]
        self._wire = field.Interpolation(nodes[::2])
        self._gadget = field.Interpolation(nodes)
        self._between = self._wire.weights(np.array(nodes[1::2], object))[:, : self.calls + 1]

    def prove(self, vector: Elements, seeds: Elements, joint: Elements) -> Elements:
        """Returns the proof for a vector, unreduced: the wires' seeds, then the gadget."""
        [left], [right] = self._rows(vector[None], 1)
        wires = np.empty((self.calls + 1, self.wires), object)
        wires[0] = seeds
        # Each value is left one PRIME too large, so that a factor of 0 takes as long as another.
        wires[1:, 0::2] = self._powers(joint, joint) * left + PRIME
        wires[1:, 1::2] = right + PRIME
        # A wire is 0 at the nodes after the last call, and so is the gadget.
        gadget = np.zeros(2 * self._points - 1, object)
        gadget[: 2 * self.calls + 1 : 2] = _gadget(wires)
        gadget[1::2] = _gadget(self._between @ wires)
        return np.concatenate([seeds, gadget])

    def can_query(self, point: int) -> bool:
        """Whether a point is safe to query: at one of its nodes, a wire shows the vector."""
        return pow(point, self._points, PRIME) != 1

    def query(
        self, vectors: Elements, proofs: Elements, joint: Elements, points: Elements, one: int
    ) -> Elements:
        """Shares of the verifiers, not yet reduced. Every array has a row for each report.

        `one` is this server's share of 1.
        """
        seeds, gadgets = proofs[:, : self.wires], proofs[:, self.wires :]
        weights = self._wire.weights(points)
        of_seed, of_calls = weights[:, :1], weights[:, 1 : self.calls + 1]
        left, right = self._rows(vectors, one)

        verifiers = np.empty((len(points), self.verifier_length), object)
        verifiers[:, 0] = gadgets[:, 2 : 2 * self.calls + 1 : 2].sum(axis=1)
        if products := self._circuit.products:
            powers = self._powers(joint, joint).reshape(len(points), -1)
            claimed = powers[:, list(products)] * vectors[:, list(products.values())]
            verifiers[:, 0] -= claimed.sum(axis=1)
        verifiers[:, 1:-1] = of_seed * seeds
        verifiers[:, 1:-1:2] += (self._powers(of_calls * joint % PRIME, joint) * left).sum(axis=1)
        verifiers[:, 2:-1:2] += (of_calls[:, None] @ right)[:, 0]
        verifiers[:, -1] = (self._gadget.weights(points) * gadgets).sum(axis=1)
        return verifiers

    def decide(self, verifiers: Elements) -> list[bool]:
        """Whether the checks add to 0, and the gadget's polynomial is that of the wires."""
        mismatch = _gadget(verifiers[:, 1:-1]) - verifiers[:, -1]
        valid: list[bool] = ((verifiers[:, 0] % PRIME == 0) & (mismatch % PRIME == 0)).tolist()
        return valid

    def _rows(self, vectors: Elements, one: int) -> tuple[Elements, Elements]:
        """The left and the right factors. The last row is filled up with checks that 0 is a bit."""
        padded = np.zeros((2, len(vectors), self.calls * self.width), object)
        padded[1] = -one
        padded[:, :, : self._circuit.checks] = self._circuit.factors(vectors, one)
        left, right = padded.reshape(2, len(vectors), self.calls, self.width)
        return left, right

    def _powers(self, first: Elements, ratio: Elements) -> Elements:
        """first, first·ratio, first·ratio², … along a last axis of `width`."""
        powers = np.empty((*first.shape, self.width), object)
        powers[..., 0] = power = first
        for column in range(1, self.width):
            powers[..., column] = power = power * ratio % PRIME
        return powers


def _gadget(wires: Elements) -> Elements:
    sums: Elements = (wires[:, 0::2] * wires[:, 1::2]).sum(axis=1)
    return sums
