"""`fedab`, with gates at which a test can hold the aggregator's work.

Work waits at a gate while a file of that name is in $CHAOS_GATES. The file says how many
arrivals to let through first. The gates are:

    enrol.uncommitted, answer-STEP.uncommitted   a batch of calls is written
    KIND-STEP.computed                           a job has its result, and holds only its lease
    KIND-STEP.uncommitted                        a job's effects are written

Worker processes import the main module again, and so get the same gates.
"""

import os
import threading
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

from fedab.main import main
from fedab_server.aggregator.calls import answers, enrolment
from fedab_server.aggregator.jobs import runner
from fedab_server.database.transactions import Database

GATES = Path(os.environ["CHAOS_GATES"])
arrivals = Counter()
current = threading.local()
real_run, real_write = runner.run, Database.write
real_accept, real_enrol = answers.accept, enrolment.enrol


def gate(name):
    try:
        let_through = int((GATES / name).read_text())
    except FileNotFoundError:
        return
    arrivals[name] += 1
    if arrivals[name] > let_through:
        (GATES / f"{name}.held.{os.getpid()}").touch()
        while (GATES / name).exists():
            time.sleep(0.02)


def run(database, lease):
    current.job = f"{lease.job.kind}-{lease.job.step}"
    try:
        return real_run(database, lease)
    finally:
        current.job = None


@contextmanager
def write(database):
    if job := getattr(current, "job", None):
        gate(f"{job}.computed")
    with real_write(database) as connection:
        yield connection
        if job:
            gate(f"{job}.uncommitted")


def accept(connection, name, step, *rest):
    replies = real_accept(connection, name, step, *rest)
    gate(f"answer-{step}.uncommitted")
    return replies


def enrol(*arguments):
    replies = real_enrol(*arguments)
    gate("enrol.uncommitted")
    return replies


runner.run, Database.write, answers.accept, enrolment.enrol = run, write, accept, enrol

if __name__ == "__main__":
    main()
