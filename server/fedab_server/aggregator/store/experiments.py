"""An experiment as one transaction sees it."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache
from typing import Any

from sqlalchemy import Connection, Row, bindparam, select

from fedab_common import limits
from fedab_common.errors import NotFound
from fedab_common.secagg import keys
from fedab_common.secagg.group import Group
from fedab_common.spec import Spec
from fedab_common.wire import convert
from fedab_common.wire.v1 import plan_pb2
from fedab_server.aggregator.store.schema import arms, collections, experiments, totals

# The column of `totals` that counts each step's answers. The one before it says who may answer.
COUNTS = ("enrolled", "advertised", "shared", "reported", "revealed")


class Stage(StrEnum):
    OPEN = "open"  # the step takes answers
    WORKING = "working"  # jobs are pending
    ENDED = "ended"  # and everything but the totals and receipts is erased


class Outcome(StrEnum):
    RELEASED = "released"
    ABORTED = "aborted"


@dataclass(frozen=True)
class Collection:
    id: int
    experiment: int
    attempt: int
    nonce: bytes
    step: int
    stage: str
    seconds_left: float
    counted_until: float
    plan: bytes | None
    outcome: str | None
    reason: str

    def is_open(self, step: int) -> bool:
        return self.stage == Stage.OPEN and self.step == step

    @property
    def shares_requested(self) -> bool:
        return self.step == 4


@dataclass(frozen=True)
class PlannedArm:
    group: Group
    plan: bytes  # as devices are sent it, and hash it


@dataclass(frozen=True)
class Experiment:
    id: int
    name: str
    spec_json: str
    enrolled: int
    tokens_only: bool
    cancelled: bool
    collection: Collection | None  # the latest

    @property
    def spec(self) -> Spec:
        return _parse(self.spec_json)

    @property
    def planned(self) -> dict[int, PlannedArm]:
        assert self.collection and self.collection.plan
        return _planned(self.spec_json, self.collection.nonce, self.collection.plan)

    @property
    def can_collect(self) -> bool:
        """Also whether devices may enrol."""
        latest = self.collection
        idle = latest is None or (latest.stage == Stage.ENDED and not latest.shares_requested)
        return idle and not self.cancelled


_parse = lru_cache(maxsize=256)(Spec.parse)


@lru_cache(maxsize=256)
def _planned(spec: str, nonce: bytes, plan: bytes) -> dict[int, PlannedArm]:
    planned = {}
    for arm in plan_pb2.Plan.FromString(plan).arms:
        sent = arm.SerializeToString(deterministic=True)
        group = Group.of(convert.arm_plan_from_wire(arm), keys.context(nonce, arm.name, spec, sent))
        planned[_parse(spec).arms.index(arm.name)] = PlannedArm(group, sent)
    return planned


_BY_NAME = select(experiments).where(experiments.c.name == bindparam("name"))
_BY_NAME_LOCKED = _BY_NAME.with_for_update()
_LATEST = (
    select(collections)
    .where(collections.c.experiment == bindparam("id"))
    .order_by(collections.c.attempt.desc())
    .limit(1)
)
_TOTALS = select(totals).where(totals.c.collection == bindparam("id")).order_by(totals.c.arm)


def _is_storable(name: str) -> bool:
    return len(name) <= limits.MAX_NAME_LENGTH and "\0" not in name


def existing(connection: Connection, names: Iterable[str]) -> set[str]:
    name = experiments.c.name
    return set(connection.scalars(select(name).where(name.in_(set(filter(_is_storable, names))))))


def get(connection: Connection, name: str, *, lock: bool = False) -> Experiment:
    """With `lock`, nobody else changes the experiment until the transaction ends."""
    query = _BY_NAME_LOCKED if lock else _BY_NAME
    row = connection.execute(query, {"name": name}).first() if _is_storable(name) else None
    if row is None:
        raise not_found(name)
    # A second statement: one that waited for the lock would join rows from before the wait.
    latest = connection.execute(_LATEST, {"id": row.id}).mappings().first()
    collection = Collection(**latest) if latest else None
    return Experiment(
        row.id, row.name, row.spec, row.enrolled, row.tokens_only, row.cancelled, collection
    )


def not_found(name: str) -> NotFound:
    return NotFound(f"There is no experiment {name!r:.140}. `fedab experiment list` shows them.")


def enrolled_by_arm(connection: Connection, experiment: Experiment) -> list[int]:
    query = select(arms.c.enrolled).where(arms.c.experiment == experiment.id).order_by(arms.c.arm)
    return list(connection.scalars(query))


def totals_by_arm(connection: Connection, collection: Collection) -> list[Row[Any]]:
    return list(connection.execute(_TOTALS, {"id": collection.id}))
