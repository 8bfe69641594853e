"""When each person was first exposed, and which of their rows lie outside their window."""

from typing import NamedTuple

import numpy as np

from fedab.data.cells import times
from fedab.data.cells.ids import Flags, Ints
from fedab.data.cells.numbers import Floats
from fedab.data.people.person_totals import PersonTotals, Values
from fedab.data.tables.layout import Combined, Layout

_EXPOSURE: Combined = ("exposure", "min")
_EARLIEST: Combined = ("outcome", "min")
_LATEST: Combined = ("outcome", "max")


class TimedRows(NamedTuple):
    people: Ints
    when: Floats
    until: Floats  # later than `when` only for a date without a time of day
    exposed: Flags  # whether the row has an arm
    has_outcome: Flags


class Timeline:
    """A log may come in any order, so the exposures are known only at its end.

    The first reading notes them, with each person's earliest and latest outcome. Only if one of
    those is outside the window must the log be read again, with the `exposures` known.
    """

    def __init__(self, layout: Layout, exposures: Floats | None) -> None:
        self._layout, self._known = layout, exposures
        self._window = layout.window_seconds * times.SECOND or np.inf
        spans = (_EARLIEST, _LATEST) if layout.window_seconds else (_EARLIEST,)
        self._spans = PersonTotals((_EXPOSURE, *spans) if layout.options.id_column else [_EXPOSURE])
        self.exposures = np.zeros(0)  # by person; not finite where the times do not tell
        self.early_rows = self.late_rows = 0  # that the second reading left out
        self.early_people = self.late_people = 0  # that the first reading found

    def add(self, rows: TimedRows, values: Values) -> Values:
        """The values that count."""
        if self._known is None:
            self._note(rows, values)
            return values
        exposures, has_outcome = self._known[rows.people], rows.has_outcome
        early, late = rows.until < exposures, rows.when > exposures + self._window
        self.early_rows += int((early & has_outcome).sum())
        self.late_rows += int((late & has_outcome).sum())
        cuts = dict.fromkeys(self._layout.of_segments, late)
        cuts |= dict.fromkeys(self._layout.outcomes, early | late)
        return {key: np.where(cuts.get(key, False), np.nan, x) for key, x in values.items()}

    def finish(self, everyone: Flags) -> None:
        """Counts among those of `everyone` who are in an arm."""
        if self._known is not None:
            self.exposures = self._known
            return
        if not self._spans.count:
            self.exposures = np.broadcast_to(np.nan, len(everyone))
            return
        self._spans.make_room(len(everyone))
        spans = self._spans.take()
        self.exposures = spans.pop(_EXPOSURE)
        timed = everyone & np.isfinite(self.exposures)
        if _EARLIEST in spans:
            self.early_people = int((timed & (spans[_EARLIEST] < self.exposures)).sum())
        if _LATEST in spans:
            with np.errstate(invalid="ignore"):
                ends = self.exposures + self._window
            self.late_people = int((timed & (spans[_LATEST] > ends)).sum())

    def _note(self, rows: TimedRows, values: Values) -> None:
        people, when, until, exposed, has_outcome = rows
        if not self._spans.count and np.isnan(when).all():
            return  # most tables have no times, and should not pay for them
        frozen = has_outcome.copy()
        for segment in self._layout.of_segments if self._layout.options.time_columns else ():
            frozen |= ~np.isnan(values[segment])
        spans = {
            _EXPOSURE: np.where(exposed, np.nan_to_num(when, nan=-np.inf), np.nan),
            _EARLIEST: np.where(has_outcome, until, np.nan),
            _LATEST: np.where(frozen, when, np.nan),
        }
        self._spans.record(people, spans)
