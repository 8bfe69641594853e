import signal

import pytest

from tests.chaos.processes import until

pytestmark = pytest.mark.chaos


def hold_unmasking(rig, postgres, gate):
    """Returns a replica that is held inside a leased unmasking job, and the other."""
    rig.serve(postgres, replicas=2)
    rig.create()
    rig.close_gate(gate)
    rig.play(0, 1, 2, 3, 4)
    holder = rig.await_held(gate)
    assert rig.pending() == ["unmask", "unmask"]
    assert rig.sql("SELECT 1 FROM jobs WHERE owner IS NOT NULL")
    return holder, next(replica for replica in rig.replicas if replica is not holder)


@pytest.mark.parametrize("gate", ["unmask-4.computed", "unmask-4.uncommitted"])
def test_a_replica_takes_over_the_unmasking_lease_of_a_killed_one(rig, postgres, gate):
    victim, other = hold_unmasking(rig, postgres, gate)
    victim.kill()
    assert rig.sql("SELECT count(sums) FROM totals") == [(0,)]
    other.open_gate(gate)
    rig.verify()


def test_a_frozen_replica_that_wakes_does_not_add_its_term_again(rig, postgres):
    gate = "unmask-4.computed"
    sleeper, other = hold_unmasking(rig, postgres, gate)
    busy = (
        "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND state <> 'idle' "
        f"AND application_name = '{rig.replicas.index(sleeper)}'"
    )

    def frozen_outside_a_transaction():
        # Inside one, it would keep its locks for the minute that PostgreSQL allows.
        sleeper.process.signal(signal.SIGSTOP)
        sleeper.process.await_stopped()
        return not rig.sql(busy) or sleeper.process.signal(signal.SIGCONT)

    until(frozen_outside_a_transaction, "a quiet moment")
    other.open_gate(gate)
    rig.await_end()
    sleeper.open_gate(gate)
    sleeper.process.signal(signal.SIGCONT)
    sleeper.terminate()  # which waits for the stale job
    rig.verify()
