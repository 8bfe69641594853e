"""What a replica sees of all experiments at once, whichever replica made the changes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, func, select

from fedab_server.aggregator.store.clock import now
from fedab_server.aggregator.store.schema import experiments, totals, waves
from fedab_server.aggregator.store.waves import ANSWERED, ASKED, State, public_step
from fedab_server.database.transactions import Database
from fedab_server.serving import metrics
from fedab_server.serving.logs import log

_c = waves.c
_LOGGED = (_c.number.label("wave"), _c.step, _c.state, _c.outcome, _c.code, _c.reason)
_COUNTS = dict.fromkeys((*ASKED.values(), *ANSWERED.values()))
_WAVES = select(
    _c.id, _c.experiment, experiments.c.name, _c.seconds_left, _c.declined, *_LOGGED
).join_from(waves, experiments)
_SUMS = select(totals.c.wave, *(func.sum(totals.c[c]).label(c) for c in _COUNTS)).group_by(
    totals.c.wave
)


@dataclass(frozen=True)
class Findings:
    """Names of experiments."""

    open: list[str]  # a step takes answers
    due: list[str]  # no wave is running, and it is time for one
    changed: list[str]  # a step has opened, or a wave has ended
    working: bool  # some wave has jobs


class WaveMonitor:
    """Also logs each change of a wave, and sets the gauges."""

    def __init__(self) -> None:
        self._seen: dict[int, dict[str, object]] = {}

    def take(self, database: Database) -> Findings:
        with database.read() as connection:
            watched = _c.state.in_([State.OPEN, State.WORKING]) | _c.id.in_(list(self._seen))
            rows = connection.execute(_WAVES.where(watched)).all()
            running = [row for row in rows if row.state != State.ENDED]
            due = select(experiments.c.name).where(experiments.c.due <= now(connection))
            idle = set(connection.scalars(due)) - {row.name for row in running}
            metrics.show_waves(_progress(connection, running))
        seen = {row.id: {c.name: row._mapping[c.name] for c in _LOGGED} for row in rows}
        changed = [row for row in rows if self._seen.get(row.id) != seen[row.id]]
        for row in changed:
            fields: dict[str, Any] = {key: value for key, value in seen[row.id].items() if value}
            log("wave", experiment=row.name, experiment_id=row.experiment, **fields)
        self._seen = {row.id: seen[row.id] for row in running}
        return Findings(
            open=[row.name for row in running if row.state == State.OPEN],
            due=sorted(idle),
            changed=[row.name for row in changed if row.state != State.WORKING],
            working=any(row.state == State.WORKING for row in running),
        )


def _progress(connection: Connection, running: Sequence[Any]) -> list[metrics.StepProgress]:
    ids = [row.id for row in running]
    found = connection.execute(_SUMS.where(totals.c.wave.in_(ids))).mappings() if ids else ()
    sums = {counts["wave"]: counts for counts in found}
    return [
        metrics.StepProgress(
            row.experiment,
            step,
            answered=sums[row.id][ANSWERED[step]],
            expected=sums[row.id][ASKED[step]] - row.declined,
            seconds_left=row.seconds_left if row.state == State.OPEN else None,
        )
        for row in running
        for step in [public_step(row.step)]
    ]
