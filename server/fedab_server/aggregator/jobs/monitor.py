"""What a replica sees of all experiments at once, whichever replica made the changes."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, func, select

from fedab_common.errors import FedabError
from fedab_common.secagg.step import STEP_TABLE
from fedab_server.aggregator.store import sweeping
from fedab_server.aggregator.store.clock import now
from fedab_server.aggregator.store.reports import WAITING
from fedab_server.aggregator.store.schema import experiments, reports, totals, waves
from fedab_server.aggregator.store.waves import State, public_step
from fedab_server.aggregator.trustee_link import TrusteeLink
from fedab_server.database.transactions import Database
from fedab_server.serving import metrics
from fedab_server.serving.logs import log

OVERDUE_SECONDS = 60.0
GAUGE_SECONDS = 15.0
_COUNTING_SHARE = 0.01  # of the time, at most

_c = waves.c
_LOGGED = (_c.number.label("wave"), _c.step, _c.state, _c.outcome, _c.code, _c.reason)
_COUNTS = dict.fromkeys(c for names in STEP_TABLE.values() for c in (names.asked, names.answered))
_DEADLINE = (_c.counted_until + _c.seconds_left).label("deadline")
_WAVES = select(
    _c.id, _c.experiment, experiments.c.name, _DEADLINE, _c.missing_shares, _c.declined, *_LOGGED
).join_from(waves, experiments)
_SUMMED = (func.sum(totals.c[c]).label(c) for c in _COUNTS)
_SUMS = select(totals.c.wave, *_SUMMED).group_by(totals.c.wave)
# For each experiment, one range of an index.
_WAITING_REPORTS = select(
    experiments.c.id,
    select(func.count())
    .where(reports.c.experiment == experiments.c.id, reports.c.wave == WAITING)
    .scalar_subquery(),
).where(
    experiments.c.verification_key.is_not(None), ~experiments.c.finished, ~experiments.c.cancelled
)


@dataclass(frozen=True)
class PendingWork:
    """The names of the experiments that need the coordinator, by what they need."""

    expired: list[str]  # an open step has reached its deadline
    due: list[str]  # no wave is running, and it is time for one
    changed: list[str]  # a step has opened, or a wave has ended
    sweeping: list[str]  # rows are still to be removed
    working: bool  # some wave has jobs


class WaveMonitor:
    """Finds the pending work, logs each change of a wave, and sets the gauges."""

    def __init__(self) -> None:
        self._seen: dict[int, dict[str, object]] = {}

    def take(self, database: Database) -> PendingWork:
        with database.read() as connection:
            watched = _c.state.in_([State.OPEN, State.WORKING]) | _c.id.in_(list(self._seen))
            rows = connection.execute(_WAVES.where(watched)).all()
            running = [row for row in rows if row.state != State.ENDED]
            moment, c = now(connection), experiments.c
            due = connection.execute(select(c.name, c.due).where(c.due <= moment)).all()
            swept = sweeping.pending(connection)
            idle = {row.name for row in due} - {row.name for row in running}
            late = {row.name for row in due if row.due < moment - OVERDUE_SECONDS}
            held_up = {row.name for row in running if row.reason and not row.outcome}
            metrics.WAVES_OVERDUE.set(len(late | held_up))
            metrics.show_waves(_progress(connection, running, moment))
        seen = {row.id: {c.name: row._mapping[c.name] for c in _LOGGED} for row in rows}
        changed = [row for row in rows if self._seen.get(row.id) != seen[row.id]]
        for row in changed:
            fields: dict[str, Any] = {key: value for key, value in seen[row.id].items() if value}
            log("wave", experiment=row.name, experiment_id=row.experiment, **fields)
        self._seen = {row.id: seen[row.id] for row in running}
        return PendingWork(
            expired=[
                row.name
                for row in running
                if row.state == State.OPEN and (row.deadline <= moment or row.missing_shares)
            ],
            due=sorted(idle),
            changed=[row.name for row in changed if row.state != State.WORKING],
            sweeping=swept,
            working=any(row.state == State.WORKING for row in running),
        )


def _progress(
    connection: Connection, running: Sequence[Any], time: float
) -> list[metrics.StepProgress]:
    ids = [row.id for row in running]
    found = connection.execute(_SUMS.where(totals.c.wave.in_(ids))).mappings() if ids else ()
    sums = {counts["wave"]: counts for counts in found}
    return [
        metrics.StepProgress(
            row.experiment,
            step,
            answered=sums[row.id][STEP_TABLE[step].answered],
            expected=sums[row.id][STEP_TABLE[step].asked] - row.declined,
            seconds_left=max(row.deadline - time, 0) if row.state == State.OPEN else None,
        )
        for row in running
        for step in [public_step(row.step)]
    ]


async def watch_trustees(link: Callable[[], TrusteeLink]) -> None:
    """Keeps the gauge of which trustees answer current, until it is cancelled."""
    while True:
        trustees = link().trustees
        answers = await asyncio.gather(*(trustee.answers() for trustee in trustees))
        labels = [(trustee.name or trustee.address,) for trustee in trustees]
        metrics.TRUSTEE_UP.replace(dict(zip(labels, answers, strict=True)))
        await asyncio.sleep(GAUGE_SECONDS)


async def watch_reports(database: Database) -> None:
    """Keeps the gauge of waiting reports current, until it is cancelled.

    No tick waits for it, and the longer it takes to count, the less often it does.
    """

    def count() -> dict[tuple[int, ...], float]:
        with database.read() as connection:
            return {(number,): waiting for number, waiting in connection.execute(_WAITING_REPORTS)}

    while True:
        took = 0.0
        with suppress(FedabError):  # the health probe logs an outage
            started = time.monotonic()
            metrics.REPORTS_WAITING.replace(await asyncio.to_thread(count))
            took = time.monotonic() - started
        await asyncio.sleep(max(GAUGE_SECONDS, took / _COUNTING_SHARE))
