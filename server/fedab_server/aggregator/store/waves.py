"""A wave as one transaction sees it, and its arms' totals."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cache
from typing import Any

from sqlalchemy import Connection, Row, Update, bindparam, select

from fedab_common.secagg.step import Step
from fedab_server.aggregator.store.schema import experiments, totals, waves

NO_STEP = 0  # of a wave of reports, which asks nothing of any device


class State(StrEnum):
    OPEN = "open"  # the step takes answers
    WORKING = "working"  # jobs are pending
    ENDED = "ended"  # and everything but the totals and receipts is erased


class Outcome(StrEnum):
    RELEASED = "released"
    ABORTED = "aborted"
    SET_ASIDE = "set-aside"  # it has sums, but honest devices cannot have made them


@dataclass(frozen=True)
class Wave:
    """A row of `schema.waves`."""

    id: int
    experiment: int
    number: int
    nonce: bytes
    step: int  # a `Step`, or NO_STEP
    state: str
    seconds_left: float
    counted_until: float
    plan: bytes | None
    outcome: str | None
    reason: str
    code: str
    last: bool
    since: float
    declined: int
    missing_shares: int
    revealed_by_then: int
    took_reports: bool = False
    ended_at: float = 0.0

    def is_open(self, step: int) -> bool:
        return self.state == State.OPEN and self.step == step

    def left(self, time: float) -> float:
        """The seconds until the open step's deadline, at this time of the service clock."""
        return max(self.seconds_left - max(time - self.counted_until, 0.0), 0.0)

    @property
    def spends_devices(self) -> bool:
        """Whether its survivors can never go again: shares may have been asked, or reports used."""
        return self.step == Step.REVEAL or self.took_reports


def public_step(step: int) -> int:
    """The step for statuses and gauges, where released programs know a wave of reports as 4."""
    return step or Step.REVEAL


_OF_EXPERIMENT = select(waves).where(waves.c.experiment == bindparam("id"))
_LATEST = _OF_EXPERIMENT.order_by(waves.c.number.desc()).limit(1)
_other = waves.alias()
# For a query of `experiments`: the id of each one's latest wave, by one probe of an index.
LATEST_ID = (
    select(_other.c.id)
    .where(_other.c.experiment == experiments.c.id)
    .order_by(_other.c.number.desc())
    .limit(1)
    .correlate(experiments)
    .scalar_subquery()
)
_LATEST_OF_EACH = (
    select(waves)
    .join_from(experiments, waves, waves.c.id == LATEST_ID)
    .where(experiments.c.id.in_(bindparam("ids", expanding=True)))
)
_TOTALS = select(totals).where(totals.c.wave == bindparam("id")).order_by(totals.c.arm)


def _wave(row: Row[Any]) -> Wave:
    return Wave(**row._asdict())


def latest(connection: Connection, experiment: int) -> Wave | None:
    row = connection.execute(_LATEST, {"id": experiment}).first()
    return _wave(row) if row else None


def latest_of_each(connection: Connection, ids: Sequence[int]) -> dict[int, Wave]:
    """The latest wave of each of these experiments that has one, by the experiment's id."""
    return {row.experiment: _wave(row) for row in connection.execute(_LATEST_OF_EACH, {"ids": ids})}


def by_id(connection: Connection, ids: Iterable[int]) -> dict[int, Wave]:
    rows = connection.execute(select(waves).where(waves.c.id.in_(ids)))
    return {row.id: _wave(row) for row in rows}


def history(connection: Connection, experiment: int) -> list[tuple[Wave, list[Row[Any]]]]:
    """Every wave, in order, with its arms' totals."""
    rows = connection.execute(_OF_EXPERIMENT.order_by(waves.c.number), {"id": experiment})
    found: dict[int, tuple[Wave, list[Row[Any]]]] = {row.id: (_wave(row), []) for row in rows}
    arms = select(totals).join(waves).where(waves.c.experiment == experiment).order_by(totals.c.arm)
    for arm in connection.execute(arms):
        found[arm.wave][1].append(arm)
    return list(found.values())


def any_released(connection: Connection, experiment: int) -> bool:
    released = select(waves.c.id).where(
        waves.c.experiment == experiment, waves.c.outcome == Outcome.RELEASED
    )
    return connection.scalar(released.limit(1)) is not None


def update(connection: Connection, wave: Wave, **values: object) -> None:
    connection.execute(waves.update().where(waves.c.id == wave.id).values(values))


def set_delay(connection: Connection, wave: int, reason: str) -> None:
    """Notes what holds a wave up, in its `reason`, unless it has an outcome."""
    undecided = (waves.c.id == wave) & waves.c.outcome.is_(None)
    connection.execute(waves.update().where(undecided).values(reason=reason))


def totals_by_arm(connection: Connection, wave: Wave) -> list[Row[Any]]:
    return list(connection.execute(_TOTALS, {"id": wave.id}))


def set_totals(connection: Connection, wave: Wave, arm: int, **values: object) -> None:
    row = (totals.c.wave == wave.id) & (totals.c.arm == arm)
    connection.execute(totals.update().where(row).values(values))


def count(connection: Connection, wave: Wave, by_arm: Mapping[int, int], *columns: str) -> None:
    """Adds each arm's number to these columns of its totals."""
    if rows := [{"id": wave.id, "index": arm, "more": n} for arm, n in by_arm.items() if n]:
        connection.execute(_adding(columns), rows)


@cache
def _adding(columns: tuple[str, ...]) -> Update:
    row = (totals.c.wave == bindparam("id")) & (totals.c.arm == bindparam("index"))
    return totals.update().where(row).values({c: totals.c[c] + bindparam("more") for c in columns})
