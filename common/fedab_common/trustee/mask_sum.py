"""With masks = "both": the trustee takes its masks off an arm's sum, and leaves noise there."""

from collections.abc import Sequence

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from google.protobuf.message import DecodeError

from fedab_common import encoding, privacy
from fedab_common.errors import InvalidInput
from fedab_common.prio import field
from fedab_common.secagg.keys import context
from fedab_common.trustee import keys, masks
from fedab_common.trustee.sums import Examined, ItemStatus, Sum
from fedab_common.wire.convert import arm_plan_from_wire
from fedab_common.wire.v1 import plan_pb2
from fedab_common.wire.v1 import trustee_pb2 as wire


class MaskSum(Sum):
    """The sum of the trustee's masks on one arm's uploads.

    An item is a survivor's `for_trustee`. If one does not count, its mask stays in the sum.
    """

    item_bytes = masks.SIZE

    def __init__(self, message: wire.Sum) -> None:
        super().__init__(message)
        if not self.binding.spec.mode.masks_twice:
            raise InvalidInput('A sum of masks needs masks = "both".')
        try:
            self._noise = arm_plan_from_wire(plan_pb2.ArmPlan.FromString(message.plan)).noise
        except DecodeError:
            raise InvalidInput("The sum's plan is not a valid ArmPlan.") from None
        self._context = context(message.wave, message.arm, message.spec, message.plan)
        self.channels = self.elements = len(encoding.layout(self.binding.spec))
        if len(self._noise.channels) != self.channels or self._noise.modulus.bit_count() != 1:
            raise InvalidInput("The plan's channels or modulus do not fit the spec.")

    def _items(self, stored: Sequence[bytes]) -> Sequence[bytes]:
        for item in stored:
            masks.check(item)
        return stored

    def release(self, sums: Sequence[int], reply: wire.OpenSumResponse) -> tuple[int, ...]:
        """Takes the trustee's share off the sums that step 4 gave, and returns the arm's."""
        pairs = zip(sums, self._share(reply), strict=True)
        return tuple((int(masked) - mask) % self._noise.modulus for masked, mask in pairs)

    def _examine(self, private: X25519PrivateKey, items: list[bytes]) -> list[Examined]:
        examined = []
        for item in items:
            report_id, sealed = item[: keys.ID_BYTES], item[keys.ID_BYTES :]
            purpose = masks.purpose(self.binding, self._context, report_id)
            seed = keys.unseal(private, purpose, sealed) or b""
            status = ItemStatus.COUNTED if seed else ItemStatus.UNREADABLE
            examined.append(Examined(report_id, status, seed))
        return examined

    def term(self, secrets: Sequence[bytes]) -> bytes:
        """Expands these seeds into masks, and adds them up."""
        words = np.array([masks.expand(seed, self.channels) for seed in secrets], object)
        return field.encode(words.reshape(-1, self.channels).sum(axis=0))

    def open(self, term: bytes) -> bytes:
        """Returns the masks' sum less fresh noise, modulo M. Call it once for a sum."""
        drawn = np.array(privacy.server_noise(self.binding.spec, self._noise), object)
        # Reduced, so that the share tells nothing but what cancels the masks.
        return field.encode((field.decode(term) - drawn) % self._noise.modulus)
