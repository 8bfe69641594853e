"""The devices of an experiment: when each is ready, and when it is retired."""

from bisect import bisect
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, func, select

from fedab_common.errors import AccessDenied
from fedab_common.release import ARRIVAL_PARTS
from fedab_common.secagg.step import Step
from fedab_server.aggregator.store import experiments
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.schema import devices, receipts, reports
from fedab_server.aggregator.store.waves import Wave
from fedab_server.database.lookup import PairLookup


class Member(NamedTuple):
    device: int
    arm: int
    enrolled_at: float
    retired_by: int | None = None  # a wave's id
    barred: bool = False

    def is_invited(self, experiment: Experiment) -> bool:
        """Whether the latest wave invites this device. Its values have no bearing on that."""
        return self.device < experiment.ready and self.retired_by is None

    def window_left(self, window: float, time: float) -> float | None:
        """The seconds until this device's window ends, negative after that; None without one."""
        return self.enrolled_at + window - time if window else None


_MEMBERS = PairLookup(devices, *Member._fields)


def credential_denied() -> AccessDenied:
    return AccessDenied("The device's credential is missing, wrong, or not for this experiment.")


def find(connection: Connection, experiment: int, hashes: Iterable[bytes]) -> dict[bytes, Member]:
    found = find_each(connection, ((experiment, hashed) for hashed in hashes))
    return {hashed: member for (_, hashed), member in found.items()}


def find_each(
    connection: Connection, wanted: Iterable[tuple[int, bytes]]
) -> dict[tuple[int, bytes], Member]:
    """Finds devices of any experiments in one query, each by an id and a credential's hash."""
    return {(row[0], row[1]): Member._make(row[2:]) for row in _MEMBERS(connection, wanted)}


def add(connection: Connection, experiment: Experiment, new: Mapping[bytes, Member]) -> None:
    rows = [
        {
            "experiment": experiment.id,
            "credential_hash": hashed,
            "device": member.device,
            "arm": member.arm,
            "enrolled_at": member.enrolled_at,
        }
        for hashed, member in new.items()
    ]
    connection.execute(devices.insert(), rows)
    experiments.update(connection, experiment, enrolled=experiment.enrolled + len(new))
    experiments.count(connection, experiment, Counter(m.arm for m in new.values()), "enrolled")


def make_ready(connection: Connection, experiment: Experiment, enrolled_by: float) -> int:
    """Makes ready those enrolled by then, up to the next planned look. Returns how many are."""
    most = min(experiment.enrolled, experiment.next_look or experiment.enrolled)
    ready = enrolled_until(connection, experiment, enrolled_by, most)
    sizes = (func.count().filter(devices.c.arm == arm) for arm in range(len(experiment.spec.arms)))
    by_arm = select(*sizes).where(_numbered(experiment.id, experiment.ready, ready))
    counts = dict(enumerate(connection.execute(by_arm).one()))
    experiments.count(connection, experiment, counts, "ready")
    experiments.update(connection, experiment, ready=ready)
    return ready


def enrolled_until(connection: Connection, experiment: Experiment, time: float, most: int) -> int:
    """How many of the first `most` devices had enrolled by then, or are ready."""
    counts = range(experiment.ready + 1, most + 1)
    return experiment.ready + bisect(
        counts, time, key=partial(enrolment_time, connection, experiment)
    )


def first_in_window(connection: Connection, experiment: Experiment, time: float) -> int:
    """The number of the first device whose values can still change what a wave will count."""
    if not experiment.window:
        return experiment.ready
    return enrolled_until(connection, experiment, time - experiment.window, experiment.enrolled)


def enrolment_time(connection: Connection, experiment: Experiment, count: int) -> float:
    """The time at which `count` devices had enrolled."""
    newest = _numbered(experiment.id, count - 1, count)
    return connection.scalar(select(devices.c.enrolled_at).where(newest)) or 0.0


def by_arrival(connection: Connection, experiment: Experiment, wave: Wave) -> list[list[int]]:
    """Counts each arm's devices in each equal part of a wave's order of enrolment.

    That order is public, and shows a split that moved.
    """
    if experiment.spec.mode.takes_reports:
        c = reports.c
        used = (c.experiment == experiment.id) & (c.wave == wave.id)
    else:
        c = receipts.c
        used = (c.wave == wave.id) & (c.step == Step.UPLOAD) & ~c.excluded
    part = func.ntile(ARRIVAL_PARTS).over(order_by=c.device).label("part")
    placed = select(c.arm, part).where(used).subquery()
    query = select(placed.c.arm, placed.c.part, func.count()).group_by(*placed.c)
    counts = [[0] * ARRIVAL_PARTS for _ in experiment.spec.arms]
    for arm, number, count in connection.execute(query):
        counts[arm][number - 1] = count
    return counts


def retire_survivors(connection: Connection, wave: Wave, start: int, stop: int) -> None:
    survivors = select(receipts.c.device).where(
        receipts.c.wave == wave.id,
        receipts.c.step == Step.UPLOAD,
        receipts.c.device.between(start, stop - 1),
        ~receipts.c.excluded,
    )
    theirs = (devices.c.experiment == wave.experiment) & devices.c.device.in_(survivors)
    connection.execute(devices.update().where(theirs).values(retired_by=wave.id))


def bar(connection: Connection, wave: Wave, device: int) -> bool:
    """Keeps a device out of all later waves. Returns False if it was barred already."""
    one = devices.update().where(_numbered(wave.experiment, device, device + 1), ~devices.c.barred)
    return connection.execute(one.values(retired_by=wave.id, barred=True)).rowcount == 1


def _numbered(experiment: int, start: int, stop: int) -> ColumnElement[bool]:
    return (devices.c.experiment == experiment) & devices.c.device.between(start, stop - 1)
