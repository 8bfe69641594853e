"""Where an experiment stands. Field names are those of `--json` and of `analyst.proto`."""

from typing import Literal

from fedab_common.record import Record
from fedab_common.spec import MODES, Mode


class ArmStatus(Record):
    """How many of an arm's devices have reached each step of the latest wave."""

    name: str
    enrolled: int  # in the whole experiment
    advertised: int
    shared: int
    reported: int  # uploads that count: all of them, until the survivors are fixed
    revealed: int
    invited: int = 0
    uploaded: int = 0
    declined: int = 0
    counted: int = 0  # over all released waves


class WaveStatus(Record):
    """One wave's state and size over all arms, with the cause if it released nothing."""

    number: int
    state: Literal["running", "released", "aborted", "set-aside"]
    invited: int
    reported: int
    code: str
    reason: str


class Status(Record):
    """An experiment's progress on the server: its state, its waves and its devices."""

    name: str
    state: Literal["enrolling", "collecting", "released", "aborted", "cancelled"]
    attempt: int  # the latest wave's number
    step: int
    seconds_left: float | None = None  # None unless a step is open
    can_collect: bool
    reason: str
    arms: tuple[ArmStatus, ...]
    warnings: tuple[str, ...]
    code: str = ""  # the kind of `reason`: an `errors.Cause`
    missing_shares: int = 0
    masks: str = "peers"
    planned: int = 0  # the spec's [waves] devices; 0 without that table
    closed: bool = False  # enrolment has ended
    next_wave_seconds: float | None = None
    waves: tuple[WaveStatus, ...] = ()  # empty in a list of experiments
    next_look: int = 0  # with looks: how many must enrol in all for the next wave; 0 if enough have
    traffic: float = 1.0  # the share of new devices that is admitted
    show: str = ""  # the arm that every device shows, once the experiment is stopped
    result_version: str = ""  # changes when the result can, except by its numbers enrolled

    @property
    def mode(self) -> Mode:
        """The properties of the spec's `masks` setting, such as whether it has a trustee."""
        return MODES[self.masks]
