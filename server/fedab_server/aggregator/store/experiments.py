"""An experiment as one transaction sees it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from sqlalchemy import Connection, Row, Update, bindparam, func, select

from fedab_common import caches, limits
from fedab_common.errors import NotFound
from fedab_common.secagg import keys
from fedab_common.secagg.group import Group
from fedab_common.spec import Spec
from fedab_common.wire import convert
from fedab_common.wire.v1 import plan_pb2
from fedab_server.aggregator.store import waves
from fedab_server.aggregator.store.schema import arms, experiments
from fedab_server.aggregator.store.waves import State, Wave
from fedab_server.database import transactions

_SHORTEST_GRACE, _LONGEST_GRACE = 2.0, 60.0  # seconds


@dataclass(frozen=True)
class MaskingGroup:
    group: Group
    plan: bytes  # as devices are sent it, and hash it
    colluders: int


@dataclass(frozen=True)
class Experiment:
    """A row of `schema.experiments`, with its latest wave."""

    id: int
    name: str
    spec_json: str  # as devices and the trustee are given it
    enrolled: int
    tokens_only: bool
    cancelled: bool
    closed: bool
    finished: bool
    ready: int
    due: float | None
    verification_key: bytes | None = field(repr=False)
    wave: Wave | None
    delay: str = ""
    created_at: float = 0.0
    whole_spec: str | None = None
    salt: str = ""
    traffic: float = 1.0
    show: int | None = None
    signers: list[str] | None = None
    with_token: int = 0
    stopped_windows: int = 0
    held_until: float = 0.0
    outage_seconds: float = 0.0
    outage_windows: int = 0
    outage_through: int = 0
    sweep: int | None = None
    ended_at: float | None = None
    erased: bool = False

    @property
    def spec(self) -> Spec:
        return parse(self.whole_spec or self.spec_json)

    @property
    def window(self) -> float:
        """The seconds after a device's enrolment in which its records count; 0 for no limit."""
        return self.spec.waves.window_seconds if self.spec.waves else 0.0

    @property
    def ready_after(self) -> float:
        """The seconds from a device's enrolment until a wave may take it.

        A device sends its last report when its window ends, and that report needs time to arrive.
        """
        if not (self.window and self.spec.mode.takes_reports):
            return self.window
        return self.window + min(max(self.window / 4, _SHORTEST_GRACE), _LONGEST_GRACE)

    @property
    def next_look(self) -> int | None:
        """With planned looks, the number of devices that the next wave reaches up to."""
        return self.spec.waves.next_look(self.ready) if self.spec.waves else None

    @property
    def planned(self) -> dict[int, MaskingGroup]:
        assert self.wave and self.wave.plan
        return _planned(self.spec_json, self.wave.nonce, self.wave.plan)

    @property
    def running(self) -> Wave | None:
        return self.wave if self.wave and self.wave.state != State.ENDED else None

    @property
    def enrolling(self) -> bool:
        return not (self.closed or self.cancelled or self.shown)

    @property
    def shown(self) -> str:
        """The arm that every device shows; empty until the experiment is stopped."""
        return "" if self.show is None else self.spec.arms[self.show]

    @property
    def arm_by_rule(self) -> bool:
        return self.spec.assignment == "server" and not self.tokens_only

    @property
    def can_collect(self) -> bool:
        return not (self.running or self.finished or self.cancelled)


@caches.within_memory(lambda _, text: caches.parsed_size(text))
def parse(text: str) -> Spec:
    """Parses a stored spec, once."""
    return Spec.parse(text)


@caches.within_memory(lambda _, spec, nonce, plan: 2_000 + len(spec) + 12 * len(plan))
def _planned(spec: str, nonce: bytes, plan: bytes) -> dict[int, MaskingGroup]:
    planned = {}
    for arm in plan_pb2.Plan.FromString(plan).arms:
        sent = arm.SerializeToString(deterministic=True)
        group = Group.of(convert.arm_plan_from_wire(arm), keys.context(nonce, arm.name, spec, sent))
        colluders = arm.min_survivors - arm.min_honest
        planned[parse(spec).arms.index(arm.name)] = MaskingGroup(group, sent, colluders)
    return planned


_BY_NAME = select(experiments).where(experiments.c.name == bindparam("name"))
_BY_NAME_LOCKED = _BY_NAME.with_for_update()
NAMED = experiments.c.name.in_(bindparam("names", expanding=True))  # takes `storable` names
_IDS = select(experiments.c.name, experiments.c.id).where(NAMED)
_MANY = select(experiments).where(NAMED)
_PAGE = (
    select(experiments)
    .where(experiments.c.name > bindparam("after"))
    .order_by(experiments.c.name)
    .limit(100)
)
_ARMS = select(arms).where(arms.c.experiment == bindparam("id")).order_by(arms.c.arm)


def _is_storable(name: str) -> bool:
    return len(name) <= limits.MAX_NAME_LENGTH and "\0" not in name


def storable(names: Iterable[str]) -> list[str]:
    """Each of these names that an experiment could have, once and in order."""
    return sorted(set(filter(_is_storable, names)))


def ids(connection: Connection, names: Iterable[str]) -> dict[str, int]:
    """Returns the ids of those experiments that exist, in one query."""
    found = connection.execute(_IDS, {"names": storable(names)})
    return {row.name: row.id for row in found}


def existing(connection: Connection, names: Iterable[str]) -> list[Experiment]:
    """Reads those of these experiments that exist, in two queries."""
    return _with_waves(connection, connection.execute(_MANY, {"names": storable(names)}).all())


def page(connection: Connection, after: str) -> list[Experiment]:
    """Reads the next hundred experiments by name, in two queries."""
    rows = connection.execute(_PAGE, {"after": after.replace("\0", "")}).all()
    return _with_waves(connection, rows)


def _with_waves(connection: Connection, rows: Sequence[Row[Any]]) -> list[Experiment]:
    latest = waves.latest_of_each(connection, [row.id for row in rows]) if rows else {}
    return [_experiment(row, latest.get(row.id)) for row in rows]


def _experiment(row: Row[Any], wave: Wave | None) -> Experiment:
    return Experiment(**row._asdict(), wave=wave)


def get(connection: Connection, name: str, *, lock: bool = False) -> Experiment:
    """Reads an experiment. With `lock`, nobody else changes it until the transaction ends."""
    query = _BY_NAME_LOCKED if lock else _BY_NAME
    row = connection.execute(query, {"name": name}).first() if _is_storable(name) else None
    if row is None:
        raise not_found(name)
    # A second statement: one that waited for the lock would join rows from before the wait.
    return _experiment(row, waves.latest(connection, row.id))


def not_found(name: str) -> NotFound:
    return NotFound(f"There is no experiment {name!r:.140}. `fedab experiment list` shows them.")


def update(connection: Connection, experiment: Experiment, **values: object) -> None:
    """Changes an experiment's row. The first change that ends the experiment also notes when."""
    if values.get("finished") or values.get("cancelled"):
        values["ended_at"] = func.coalesce(experiments.c.ended_at, transactions.now(connection))
    connection.execute(experiments.update().where(experiments.c.id == experiment.id).values(values))


def by_arm(connection: Connection, experiment: Experiment) -> list[Row[Any]]:
    """How many devices of each arm are `enrolled`, `ready` and `retired`."""
    return list(connection.execute(_ARMS, {"id": experiment.id}))


def count(
    connection: Connection, experiment: Experiment, by_arm: Mapping[int, int], column: str
) -> None:
    """Adds each arm's number to its count of `enrolled`, `ready` or `retired` devices."""
    if rows := [{"id": experiment.id, "index": arm, "more": n} for arm, n in by_arm.items() if n]:
        connection.execute(_adding(column), rows)


@cache
def _adding(column: str) -> Update:
    row = (arms.c.experiment == bindparam("id")) & (arms.c.arm == bindparam("index"))
    return arms.update().where(row).values({column: arms.c[column] + bindparam("more")})
