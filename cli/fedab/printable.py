"""What the Python API returns: plain records, with the views that print them.

Views know only the plain records, and are loaded on first use.
"""

from os import PathLike
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel

from fedab.frames import TableName, frame
from fedab.planning import records as planning
from fedab.simulation import records as simulation
from fedab_common import result, status

if TYPE_CHECKING:
    from pandas import DataFrame

    from fedab.views.sections import Section


class _Printable(BaseModel):
    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return self.model_dump(mode="json")

    def _sections(self) -> "list[Section]":
        raise NotImplementedError

    def __str__(self) -> str:
        from fedab.views.sections import text

        return text(self._sections())

    def _repr_html_(self) -> str:
        from fedab.views.report import notebook

        return notebook(self._sections())


class Result(result.Result, _Printable):
    """The effects with their intervals. It prints as a table, in a terminal or a notebook."""

    def to_pandas(self, table: TableName = "effects") -> "DataFrame":
        """One table as a pandas frame with flat columns, such as `estimate` and `lift_lower`.

        "effects" has a row for each metric and treatment arm. "looks" has those as of every wave,
        and "waves" each wave's own. The others are "segments", "decisions" and "arms".
        """
        return frame(self, table)

    def write_report(self, path: str | PathLike[str]) -> None:
        """Writes one self-contained web page."""
        from fedab.views.report import write_report

        write_report(self, path)

    def _sections(self) -> "list[Section]":
        from fedab.views.result import of_result

        return of_result(self)


class Status(status.Status, _Printable):
    """Where an experiment stands."""

    def __str__(self) -> str:
        from fedab.views.status import status_text

        return status_text(self)

    def _repr_html_(self) -> str:
        from html import escape

        return f"<pre>{escape(str(self))}</pre>"


class Sizing(planning.Sizing, _Printable):
    """What `plan` returns: the people needed, and what so many can detect."""

    def _sections(self) -> "list[Section]":
        from fedab.views.planning import of_sizing

        return of_sizing(self)


class Simulation(simulation.Simulation, _Printable):
    """What `simulate` returns: how the verdicts and intervals behaved over many repeats."""

    def _sections(self) -> "list[Section]":
        from fedab.views.planning import of_simulation

        return of_simulation(self)
