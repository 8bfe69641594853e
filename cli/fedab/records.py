"""What the Python API returns about an experiment."""

from os import PathLike
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from fedab_common import result


class Result(result.Result):
    """The effects with their intervals. It prints as a table, in a terminal or a notebook."""

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return self.model_dump(mode="json")

    def write_report(self, path: str | PathLike[str]) -> None:
        """Writes one self-contained web page."""
        from fedab.views.report import write_report

        write_report(self, path)

    def __str__(self) -> str:
        from fedab.views.result import result_text

        return result_text(self)

    def _repr_html_(self) -> str:
        from fedab.views.result import result_html

        return result_html(self)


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

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return self.model_dump(mode="json")

    def __str__(self) -> str:
        from fedab.views.status import status_text

        return status_text(self)

    def _repr_html_(self) -> str:
        from html import escape

        return f"<pre>{escape(str(self))}</pre>"
