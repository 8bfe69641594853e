"""Where an experiment stands. Field names are those of `--json` and of `analyst.proto`."""

from typing import Literal

from pydantic import BaseModel, ConfigDict


class ArmStatus(BaseModel):
    """How many of an arm's devices have reached each step of the latest collection."""

    model_config = ConfigDict(frozen=True)

    name: str
    enrolled: int
    advertised: int
    shared: int
    reported: int
    revealed: int


class Status(BaseModel):
    """Where an experiment stands. `seconds_left` is None unless a step is open."""

    model_config = ConfigDict(frozen=True)

    name: str
    state: Literal["enrolling", "collecting", "released", "aborted", "cancelled"]
    attempt: int
    step: int
    seconds_left: float | None = None
    can_collect: bool
    reason: str
    arms: tuple[ArmStatus, ...]
    warnings: tuple[str, ...]
