"""`fedab`, with gates at which a test can hold a daemon's work.

Work waits at a gate while a file of that name is in $CHAOS_GATES. The file says how many
arrivals to let through first. The aggregator's gates are:

    enrol.uncommitted, answer-STEP.uncommitted, report.uncommitted   a batch of calls is written
    cut.due                 the replica has seen that it is time for a wave, and holds no lock
    cut.uncommitted         the wave is written
    KIND-STEP.computed      a job has its result, and holds only its lease
    KIND-STEP.uncommitted   a job's effects are written
    take.chosen             a job has picked its reports, and not yet marked them

The trustee's are add_chunk.unanswered and open_sum.unanswered, where the call is committed.
Either server notes each noise that it draws in a file `noise.*` there. With $CHAOS_PIECE, a chunk
or a job of erasure holds that many devices, so that a small wave has several. With $CHAOS_HOLD,
devices get that many seconds to catch up after an outage.

Worker processes import the main module again, and so get the same gates.
"""

import json
import os
import threading
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import Engine, event

from fedab.main import main
from fedab_common import privacy
from fedab_common.trustee import sums
from fedab_common.trustee.mask_sum import MaskSum
from fedab_common.trustee.report_sum import ReportSum
from fedab_server.aggregator.calls import answers, enrolment, reporting
from fedab_server.aggregator.jobs import runner
from fedab_server.aggregator.jobs.monitor import WaveMonitor
from fedab_server.aggregator.waves import cutting, lifecycle, outages
from fedab_server.database import postgres
from fedab_server.database.transactions import Database
from fedab_server.trustee.rule import Trustee

GATES = Path(os.environ["CHAOS_GATES"])
arrivals = Counter()
current = threading.local()
real_run, real_write = runner.run, Database.write


def gate(name):
    try:
        let_through = int((GATES / name).read_text())
    except FileNotFoundError:
        return
    arrivals[name] += 1
    if arrivals[name] > let_through:
        mark = GATES / f"{name}.held.{os.getpid()}"
        mark.touch()
        while mark.exists() and (GATES / name).exists():
            time.sleep(0.02)
        mark.unlink(missing_ok=True)


def after(owner, name, then):
    """Has each call of a function followed by `then(result, *arguments)`."""
    real = getattr(owner, name)

    def followed(*arguments, **named):
        result = real(*arguments, **named)
        then(result, *arguments)
        return result

    setattr(owner, name, followed)


def run(database, trustee, lease):
    current.job = f"{lease.job.kind}-{lease.job.step}"
    try:
        return real_run(database, trustee, lease)
    finally:
        current.job = None


@contextmanager
def write(database, **options):
    if job := getattr(current, "job", None):
        gate(f"{job}.computed")
    with real_write(database, **options) as connection:
        yield connection
        if job:
            gate(f"{job}.uncommitted")


@event.listens_for(Engine, "before_cursor_execute")
def before_statement(_connection, _cursor, statement, *_):
    if statement.startswith("UPDATE reports SET wave"):
        gate("take.chosen")


def note_noise(_share, total, _term):
    """In a file of its own, which is small enough for a test's full disk."""
    draft, drawn = GATES / f"noise.{time.monotonic_ns():020}.draft", list(map(int, current.noise))
    draft.write_text(json.dumps([total.message.wave.hex(), total.message.arm, drawn]))
    draft.rename(draft.with_suffix(".json"))


runner.run, Database.write = run, write
after(enrolment, "enrol", lambda *_: gate("enrol.uncommitted"))
after(answers, "accept", lambda _, _connection, key, _all: gate(f"answer-{key[1]}.uncommitted"))
after(reporting, "accept", lambda *_: gate("report.uncommitted"))
after(WaveMonitor, "take", lambda found, *_: found.due and gate("cut.due"))
after(cutting, "cut", lambda *_: gate("cut.uncommitted"))
after(Trustee, "add_chunk", lambda *_: gate("add_chunk.unanswered"))
after(Trustee, "open_sum", lambda *_: gate("open_sum.unanswered"))
after(privacy, "server_noise", lambda drawn, *_: setattr(current, "noise", drawn))
after(ReportSum, "open", note_noise)
after(MaskSum, "open", note_noise)
if piece := os.environ.get("CHAOS_PIECE"):
    sums._MAX_ITEMS = lifecycle._ERASED_PER_JOB = int(piece)
if hold := os.environ.get("CHAOS_HOLD"):
    outages._LONGEST_HOLD = float(hold)
else:  # a gate may hold a transaction for longer than a frozen replica is allowed
    postgres.BRIEF_FROZEN_SECONDS = postgres.FROZEN_SECONDS

if __name__ == "__main__":
    main()
