"""All that a device remembers. These types are the state file's format: see `storage`."""

import functools
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Annotated, Literal

from pydantic import Field

from fedab_common import combine
from fedab_common.secagg import device as protocol
from fedab_common.spec import Spec
from fedab_common.trustee.binding import Binding, bind

Ending = Literal["reported", "left-out", "declined", "aborted"]


@dataclass(frozen=True, slots=True)
class Clocks:
    """The device's clock as an answer arrived, and the server's in that answer. In seconds."""

    device: float
    server: float


@dataclass(frozen=True, slots=True)
class Charge:
    """Privacy spent on one wave or report, or set aside for a wave that is under way."""

    experiment: str
    # The wave's; or the report's id, as its device never learns which wave takes it.
    nonce: Annotated[bytes, Field(alias="wave")]
    epsilon: Fraction
    delta: Fraction
    dated: Clocks | None = None  # by the first answer from then on that gave the server's time

    def is_for(self, experiment: str, nonce: bytes) -> bool:
        """Whether this charge is for that wave of that experiment."""
        return (self.experiment, self.nonce) == (experiment, nonce)


@dataclass(slots=True)
class JoinedWave:
    """The wave that the device has joined. Its secrets go when it ends."""

    nonce: Annotated[bytes, Field(alias="id")]
    encoded: list[float] = field(repr=False)  # the values as they stood at step 1
    protocol: protocol.State
    plan: bytes = b""
    for_trustee: bytes = b""  # goes with the upload, if masks = "both"


@dataclass(slots=True)
class ReportState:
    """The id by which a trustee knows this device, and how far its report has come."""

    id: bytes
    verification_key_hash: bytes
    version: int = 0  # the last that was made
    accepted: bool = False


@dataclass(frozen=True, slots=True)
class Ended:
    """How the device's last wave ended for it."""

    nonce: Annotated[bytes, Field(alias="wave")]
    ending: Ending
    reason: str
    final: bool  # no later wave of this experiment will be joined
    unwilling: bool = False  # it declined the experiment itself, not one wave's plan or mail


@dataclass(frozen=True, slots=True)
class LateRecord:
    """A record that the device's clock puts after the window. See `window`."""

    time: float
    values: dict[str, combine.Running] = field(repr=False)  # combined with all before it


@dataclass(frozen=True, slots=True)
class Reading:
    """The device's clock at an answer, and the seconds since enrolment by that answer."""

    clock: float
    elapsed: float

    def elapsed_at(self, clock: float) -> float:
        """The seconds since enrolment at another time, if the device's clock runs true between."""
        return self.elapsed + (clock - self.clock)


@dataclass(frozen=True, slots=True)
class Batch:
    """A record, or several in a row, that no answer has yet placed in a metric's window."""

    time: float
    values: dict[str, combine.Running] = field(repr=False)  # by the keys of `Columns.windows`
    taken_back: list[str] = field(repr=False)  # the keys whose earlier values it takes back


@dataclass(slots=True)
class Timeline:
    """The values of the metrics that have a window of their own. See `timeline`."""

    last: Reading
    values: dict[str, combine.Running] = field(default_factory=dict, repr=False)  # up to `last`
    waiting: list[Batch] = field(default_factory=list, repr=False)


@dataclass(frozen=True, slots=True)
class Withdrawal:
    """A report that the server is still to erase, after an opt-out."""

    experiment: str
    credential: str = field(repr=False)


@dataclass(slots=True)
class Enrolment:
    """All that a device remembers of one experiment."""

    credential: str = field(repr=False)
    arm: str | None = None  # None unless it is a member: see `membership`
    spec: str = ""  # the exact text that was served
    pinned: bool = False  # it enrolled under a policy that pins a trustee
    frozen_from: float | None = None  # the end of the window, by this device's clock
    values: dict[str, combine.Running] = field(default_factory=dict, repr=False)
    wave: JoinedWave | None = None
    report: ReportState | None = None
    ended: Ended | None = None
    revealed: bool = False
    show: str = ""  # in place of its own arm: it is not admitted, or the experiment is over
    stopped: bool = False  # for good
    window_closed: bool = False  # the server has said so
    late: list[LateRecord] = field(default_factory=list)
    created_at: float = 0.0  # the experiment's, as in its rollout; 0 if unknown
    renewed: bool = False  # it replaces a deleted experiment of the same name
    applied_at: Clocks | None = None  # at the latest enrolment; a budget's period ends here
    timeline: Timeline | None = None  # if a metric has a window, and a wave can yet take it

    def __post_init__(self) -> None:
        self.spec = sys.intern(self.spec)  # so that a cache finds it without comparing its text

    @property
    def parsed(self) -> Spec:
        """The served spec, parsed."""
        return parse_spec(self.spec)

    @property
    def binding(self) -> Binding:
        """The experiment's identity at its trustee. The spec must name one."""
        assert self.report
        return bind(self.spec, self.report.verification_key_hash)

    @property
    def final(self) -> bool:
        """Whether the device will join no further wave of this experiment."""
        return self.ended is not None and self.ended.final

    @property
    def shown(self) -> str | None:
        """The arm that the app should show; None until that is known."""
        return self.show or self.arm

    def stop(self, show: str) -> None:
        """Stops the experiment on this device, if a reply names an arm for all to show."""
        if show and (self.arm is None or show in self.parsed.arms):
            self.show, self.stopped = show, True

    def combined(self, windowed: Mapping[str, combine.Running] | None = None) -> dict[str, float]:
        """Returns the person's combined values, by each variable's key or segment's name.

        `windowed` replaces the timeline's values, which lack the records that wait for an answer.
        """
        if windowed is None:
            windowed = self.timeline.values if self.timeline else {}
        return {key: combine.result(x) for key, x in {**self.values, **windowed}.items()}


@dataclass(slots=True)
class DeviceState:
    """The whole state file: every enrolment, and the ledger of privacy spent."""

    version: Literal[5] = 5
    edition: str = ""  # random, and new whenever the file is written; it must stay second
    experiments: dict[str, Enrolment] = field(default_factory=dict)
    ledger: list[Charge] = field(default_factory=list)
    opted_out: bool = False
    withdrawals: list[Withdrawal] = field(default_factory=list)


@functools.cache
def parse_spec(text: str) -> Spec:
    """Parses and caches a spec with its columns, so that `record` does no work of that size."""
    spec = Spec.parse(text)
    _ = spec.recordable
    return spec
