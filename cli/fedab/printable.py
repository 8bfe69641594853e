"""What the Python API returns: plain records, with the views that print them.

Views know only the plain records, and are loaded on first use.
"""

from os import PathLike
from typing import Any

from pydantic import BaseModel

from fedab.planning import records as planning
from fedab.simulation import records as simulation
from fedab_common import result, status


class _Printable(BaseModel):
    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return self.model_dump(mode="json")


class Result(result.Result, _Printable):
    """The effects with their intervals. It prints as a table, in a terminal or a notebook."""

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

    def __str__(self) -> str:
        from fedab.views import planning

        return planning.text(planning.of_sizing(self))

    def _repr_html_(self) -> str:
        from fedab.views import planning

        return planning.html(planning.of_sizing(self))


class Simulation(simulation.Simulation, _Printable):
    """What `simulate` returns: how the verdicts and intervals behaved over many repeats."""

    def __str__(self) -> str:
        from fedab.views import planning

        return planning.text(planning.of_simulation(self))

    def _repr_html_(self) -> str:
        from fedab.views import planning

        return planning.html(planning.of_simulation(self))
