"""The four steps of a wave, and the one table of what differs between them."""

from enum import IntEnum
from typing import NamedTuple


class Step(IntEnum):
    """A step of a wave. Its number is stored and sent, so it never changes."""

    ADVERTISE = 1  # devices send their public keys; those who do are the roster
    SHARE = 2  # they seal shares of their secrets for their neighbours
    UPLOAD = 3  # they send their masked counts
    REVEAL = 4  # the survivors give up the shares that remove the masks

    @classmethod
    def after(cls, step: int) -> "Step":
        """The step that comes next. After 0, which is no step, or the last, it is the first."""
        return cls(step % len(cls) + 1)

    @property
    def place(self) -> int:
        """The step's index in a sequence with one entry for each step, such as `step_seconds`."""
        return self - 1


class StepNames(NamedTuple):
    """What one step is called on the wire, in the aggregator's database and on the screen."""

    task: str  # the field of `Task` that asks for the step
    method: str  # the RPC that answers it
    receipt_fields: tuple[str, ...]  # of that RPC's request; stored receipts depend on their order
    asked: str  # the column of `totals` that counts the devices that may answer
    answered: str  # the column that counts those that have
    status_field: str  # the step's count in a status, and in `--json`
    label: str  # of its progress bar


STEP_TABLE: dict[int, StepNames] = {
    Step.ADVERTISE: StepNames(
        task="advertise",
        method="AdvertiseKeys",
        receipt_fields=("seal_key", "mask_key", "commitment"),
        asked="invited",
        answered="advertised",
        status_field="advertised",
        label="advertise keys",
    ),
    Step.SHARE: StepNames(
        task="share",
        method="SendShares",
        receipt_fields=("context", "sealed"),
        asked="advertised",
        answered="shared",
        status_field="shared",
        label="send shares",
    ),
    Step.UPLOAD: StepNames(
        task="upload",
        method="UploadCounts",
        receipt_fields=("context", "masked", "rejected"),
        asked="shared",
        answered="uploaded",
        status_field="reported",
        label="upload counts",
    ),
    Step.REVEAL: StepNames(
        task="reveal",
        method="RevealShares",
        receipt_fields=("context", "shares"),
        asked="counted",
        answered="revealed",
        status_field="revealed",
        label="reveal shares",
    ),
}
