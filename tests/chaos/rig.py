"""One experiment on real daemons, moved on step by step, and the checks that end every test."""

import json
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import psycopg
import pytest

from fedab.analyst import Analyst
from fedab_common.credentials import new_token
from fedab_common.errors import OutOfStep
from fedab_common.wire import rpcs
from fedab_common.wire.connection import Connection
from fedab_common.wire.v1.analyst_pb2 import GetResultRequest
from tests.chaos.daemons import Aggregator
from tests.chaos.people import EXPERIMENT, METRIC, NEVER, Person, ShellPerson
from tests.chaos.processes import PATIENCE, until

ARMS = ("a", "b")
# In each arm one device leaves at each step, so every sum needs both kinds of recovery.
LEAVES = (1, 2, 3, 4, *[NEVER] * 10)
STEPS = (1, 2, 3, 4)
CHANNELS = 2
COUNTS = ("enrolled", "advertised", "shared", "reported", "revealed")


class Rig:
    def __init__(self, folder, estimator):
        self.folder, self.estimator = folder, estimator
        self.replicas, self.people, self.shell_people = [], [], []
        self.analyst_token, self.key, self.password = new_token(), new_token(), new_token()
        self.stack = ExitStack()
        self._threads = ThreadPoolExecutor(2 * len(LEAVES))
        self.stack.callback(self._threads.shutdown, wait=False, cancel_futures=True)

    def serve(self, postgres=None, replicas=1, workers=0):
        """Starts the aggregators together, on SQLite unless given a PostgreSQL."""
        self._on_postgres = postgres is not None
        self.database = postgres.new_database() if postgres else self.folder / "fedab.db"
        for number in range(replicas):
            address = self.database
            if postgres:
                address = address.replace("@", f":{self.password}@") + f"?application_name={number}"
            settings = {
                "database": address,
                "estimator": self.estimator.address,
                "estimator_token": self.estimator.token,
                "analyst_token": self.analyst_token,
                "enrolment_key": self.key,
                "workers": workers,
                "lease_seconds": 2,
            }
            replica = Aggregator(self.folder / f"gates{number}", settings)
            self.stack.callback(replica.clean_up)
            self.replicas.append(replica)
            replica.launch()
        for replica in self.replicas:
            replica.await_ready()
        self.server = ",".join(replica.address for replica in self.replicas)
        return self.replicas[0]

    def create(self, via=None, step_seconds=3600, tokens=False):
        via = via or self.server
        self.analyst = self.stack.enter_context(
            Analyst(via, token=self.analyst_token, patience=PATIENCE)
        )
        self.analyst.create(
            {
                "name": EXPERIMENT,
                "arms": ARMS,
                "assignment": "device",
                "privacy": {"epsilon": 1.0, "delta": 1e-6},
                "aggregation": {"max_dropout": 0.25, "step_seconds": step_seconds},
                "metrics": [{"name": METRIC, "bounds": [0, 100]}],
            }
        )
        seats = [(arm, leaves) for leaves in LEAVES for arm in ARMS]
        keys = [self.key] * len(seats)
        if tokens:
            keys = self.analyst.issue_tokens(EXPERIMENT, len(seats))
        for number, ((arm, leaves), key) in enumerate(zip(seats, keys, strict=True)):
            person = Person(via, arm, 3 * number + 0.6180339, leaves, key)
            self.stack.callback(person.device.close)
            self.people.append(person)

    def add_shell_person(self):
        person = ShellPerson(self.server, ARMS[0], 27.1828182, self.key, self.folder)
        self.shell_people.append(person)
        self.stack.callback(lambda: [life.clean_up() for life in person.lives])
        return person

    def due(self, step):
        return [person for person in self.people if person.leaves > step]

    def begin(self, step, people):
        """Sets devices going on a step, where 0 is enrolment. Returns what waits for them."""
        act = (lambda person: person.answer(step)) if step else Person.enrol
        futures = [self._threads.submit(act, person) for person in people]
        return lambda: [future.result(2 * PATIENCE) for future in futures]

    def answer(self, step, people=None):
        if step:
            self.await_open(step)
        self.begin(step, self.due(step) if people is None else people)()

    def close(self, step):
        if step:
            self.analyst.advance(EXPERIMENT, step=step)
        else:
            self.analyst.collect(EXPERIMENT)

    def play(self, *steps):
        for step in steps:
            self.answer(step)
            self.close(step)

    def await_open(self, step):
        until(lambda: self.position() == (step, "open"), f"step {step} to open")

    def sql(self, query):
        """Reads the database directly, whether or not any aggregator is up."""
        if self._on_postgres:
            connection = psycopg.connect(self.database, autocommit=True)
        else:
            # Read-only, so that the aggregator finds its log as the crash left it.
            address = f"{self.database.as_uri()}?mode=ro"
            connection = sqlite3.connect(address, uri=True, timeout=PATIENCE)
        with closing(connection):
            return connection.execute(query).fetchall()

    def position(self):
        [(step, stage, outcome, reason)] = self.sql(
            "SELECT step, stage, outcome, reason FROM collections"
        )
        assert outcome != "aborted", reason
        return step, stage

    def pending(self):
        return [kind for (kind,) in self.sql("SELECT kind FROM jobs")]

    def stored(self, step):
        """How many devices' answers to a step are stored; every table must agree."""
        counted = f"SELECT sum({COUNTS[step]}) FROM {'totals' if step else 'arms'}"
        tables = [f"{t} WHERE step = {step}" for t in ("receipts", "messages")]
        parts = [f"SELECT count(*) FROM {table}" for table in (tables if step else ["devices"])]
        [row] = self.sql("SELECT " + ", ".join(f"({part})" for part in (counted, *parts)))
        assert len(set(row)) == 1, f"half-written state: {row}"
        return row[0]

    def result(self, patience=PATIENCE):
        with closing(Connection(self.server, patience=patience)) as connection:
            request = GetResultRequest(experiment=EXPERIMENT)
            return connection.call(rpcs.GET_RESULT, request, self.analyst_token)

    def await_end(self):
        until(lambda: self.position()[1] == "ended", "the collection to end")

    def verify(self):
        """One release, of exactly the survivors' counts; and nothing else is left anywhere."""
        self.await_end()
        release = self.result()
        self._verify_sums(release)
        with pytest.raises(OutOfStep, match="only once"):
            self.analyst.collect(EXPERIMENT)
        assert self.result() == release
        assert self.sql("SELECT attempt, outcome FROM collections") == [(1, "released")]
        for table in ("messages", "inboxes", "public_keys", "seats", "jobs"):
            assert self.sql(f"SELECT count(*) FROM {table}") == [(0,)], table
        for replica in self.replicas:
            if replica.process.running:
                replica.terminate()
        self._verify_logs()

    def _verify_sums(self, release):
        assert [arm.name for arm in release.totals] == list(ARMS)
        for totals in release.totals:
            arm = [p for p in (*self.people, *self.shell_people) if p.arm == totals.name]
            for step, name in enumerate(COUNTS):
                assert getattr(totals, name) == sum(p.leaves > step for p in arm), name
            drawn = [person.counts for person in arm if person.leaves > 3]
            assert {len(counts) for counts in drawn} == {CHANNELS}, "noise was drawn again"
            assert list(totals.sums) == [sum(channel) for channel in zip(*drawn, strict=True)]

    def _verify_logs(self):
        secrets = [self.analyst_token, self.key, self.password, self.estimator.token]
        secrets += [person.credential for person in self.people]
        for person in self.shell_people:
            state = json.loads(person.state.read_text())
            secrets.append(state["experiments"][EXPERIMENT]["credential"])
        for person in (*self.people, *self.shell_people):
            secrets += [person.token, str(person.outcome)]
        owners = (*self.replicas, self.estimator, *self.shell_people)
        logs = "".join(life.output for owner in owners for life in owner.lives)
        assert '"event": "collection"' in logs
        assert not [secret for secret in secrets if secret in logs]
        assert "Traceback" not in logs and '"stack"' not in logs, logs
