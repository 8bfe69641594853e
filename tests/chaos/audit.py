"""The checks that end every test: what was released, what it cost, and what is left behind."""

import sqlite3
from contextlib import closing
from fractions import Fraction

from fedab_common.trustee.sums import ItemStatus
from fedab_common.wire.v1.trustee_pb2 import AddChunkResponse
from tests.chaos.people import CHANNELS, Person

COUNTS = ("enrolled", "advertised", "shared", "reported", "revealed")
# What a wave costs a device, as (ε, δ): one that made its counts, and one that only sat on a ring.
FULL, RING = (Fraction(1), Fraction(1, 10**6)), (Fraction(0), Fraction(1, 2**40))


def attendance(wave, invited):
    """`invited` gives the step from which each device was gone."""
    assert [arm.name for arm in wave.totals] == sorted({person.arm for person in invited})
    for totals in wave.totals:
        arm = [leaves for person, leaves in invited.items() if person.arm == totals.name]
        for step, name in enumerate(COUNTS):
            assert getattr(totals, name) == sum(leaves > step for leaves in arm), name


def sums(rig, wave, counted):
    """They are exactly these devices' counts, and one noise from each server that adds any."""
    [(nonce,)] = rig.sql(f"SELECT nonce FROM waves WHERE number = {wave.number}")
    moduli = {arm.name: arm.modulus for arm in wave.plan.arms}
    for totals in wave.totals:
        terms = [counts for person, counts in counted.items() if person.arm == totals.name]
        assert totals.reported == len(terms) and not totals.invalid
        if not terms:
            assert not totals.sums
            continue
        # A draw that a kill kept from its commit is never seen, and another takes its place.
        own = [[0] * CHANNELS]
        if rig.masks == "trustee":
            own = [drawn for replica in rig.replicas for drawn in replica.noise(nonce, totals.name)]
        if rig.trustee:
            terms.append(rig.trustee.noise(nonce, totals.name)[-1])
        exact = [
            [sum(channel) % moduli[totals.name] for channel in zip(*terms, drawn, strict=True)]
            for drawn in own
        ]
        assert list(totals.sums) in exact


def reports(rig):
    """Each acknowledged report is in one sum, in the last version that was acknowledged."""
    rig.await_finished()
    rig.each(Person.step, rig.people)()  # so that all have heard which version stands
    rows = rig.sql(
        "SELECT credential_hash, number FROM devices JOIN reports USING (experiment, device) "
        "JOIN waves ON waves.id = reports.wave"
    )
    taken_by, counted = dict(rows), {}
    for person in rig.people:
        *earlier, last = person.acknowledged
        assert last.final and all(reply.version <= last.version for reply in earlier)
        assert person.spent == FULL
        assert person.step().state == ("reported" if last.version else "left-out")
        assert (person.hashed in taken_by) == bool(last.version), "a report was lost"
        if last.version:
            counts = person.counts[CHANNELS * (last.version - 1) :][:CHANNELS]
            counted.setdefault(taken_by[person.hashed], {})[person] = counts
    waves = rig.result().release.waves
    assert [wave.number for wave in waves] == sorted(counted)
    for wave in waves:
        sums(rig, wave, counted[wave.number])
    leavings(rig)
    return [set(counted[wave.number]) for wave in waves]


def leavings(rig):
    """Stops the daemons. No message is kept, no id is spent in vain, and no log tells a secret."""
    for table in ("messages", "inboxes", "public_keys", "seats", "declines", "jobs"):
        assert rig.sql(f"SELECT count(*) FROM {table}") == [(0,)], table
    assert not rig.sql("SELECT device FROM reports WHERE length(body) > 0")
    for daemon in rig.daemons:
        if daemon.process.running:
            daemon.terminate()
    if rig.trustee:
        _trustee(rig)
    _logs(rig)


def _trustee(rig):
    for method, exchanges in rig.tap.replies.items():
        assert len(set(exchanges)) == len(dict(exchanges)), f"a repeated {method} got another reply"
    chunks = dict(rig.tap.replies["AddChunk"]).values()
    statuses = b"".join(AddChunkResponse.FromString(reply).verdicts for reply in chunks)
    [(counted, arms)] = rig.sql("SELECT sum(counted), count(*) FROM totals WHERE sums IS NOT NULL")
    assert list(statuses) == [ItemStatus.COUNTED] * counted
    assert len(set(rig.tap.replies["OpenSum"])) == arms
    with closing(sqlite3.connect(rig.folder / "trustee.db")) as connection:
        query = "SELECT (SELECT count(*) FROM spent), opened FROM custody"
        assert connection.execute(query).fetchall() == [(counted, arms)]


def _logs(rig):
    secrets = [rig.analyst_token, rig.key, rig.password, rig.estimator.token, rig.trustee_token]
    for person in (*rig.people, *rig.shell_people):
        secrets += [person.credential, person.token, str(person.outcome)]
    owners = (*rig.daemons, rig.estimator, *rig.shell_people)
    logs = "".join(life.output for owner in owners for life in owner.lives)
    assert '"event": "wave"' in logs
    assert not [secret for secret in secrets if secret in logs]
    assert "Traceback" not in logs and '"stack"' not in logs, logs
    assert "deadlock" not in logs, logs
