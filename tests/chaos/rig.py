"""One experiment on real daemons, moved on step by step."""

import resource
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from unittest.mock import patch

import psycopg
import pytest

from fedab.analyst import Analyst
from fedab_common.credentials import new_token
from fedab_common.errors import OutOfStep
from fedab_common.wire import rpcs
from fedab_common.wire.connection import Connection
from fedab_common.wire.v1.analyst_pb2 import GetResultRequest
from fedab_server.trustee.custody import make_key
from tests.chaos import audit
from tests.chaos.daemons import Gated
from tests.chaos.people import CHANNELS, EXPERIMENT, METRIC, NEVER, Person, ShellPerson
from tests.chaos.processes import PATIENCE, until
from tests.chaos.proxy import Link, Tapping
from tests.support.full_disk import refusing_rows

ARMS = ("a", "b")
# In each arm one device leaves at each step, so every sum needs both kinds of recovery.
LEAVES = (1, 2, 3, 4, *[NEVER] * 10)
STEPS = (1, 2, 3, 4)
_COLUMNS = ("enrolled", "advertised", "shared", "uploaded", "revealed")


class Rig:
    def __init__(self, folder, estimator):
        self.folder, self.estimator = folder, estimator
        self.replicas, self.people, self.shell_people = [], [], []
        self.analyst_token, self.key, self.password = new_token(), new_token(), new_token()
        self.masks, self.trustee, self.trustee_token = "peers", None, new_token()
        self.piece = None  # how many devices a chunk or a job of erasure holds, if not the usual
        self._longest_hold = None
        self.with_links, self.links = False, []  # from the aggregators to the servers that they use
        self.stack = ExitStack()
        self._threads = ThreadPoolExecutor(100)
        self.stack.callback(self._threads.shutdown, wait=False, cancel_futures=True)

    @property
    def daemons(self):
        return [*self.replicas, self.trustee] if self.trustee else self.replicas

    def add_trustee(self, masks, lossy=False):
        """Before `serve`. The aggregators reach it through `tap`."""
        key, database = self.folder / "trustee.secret", self.folder / "trustee.db"
        self.masks, self._trustee_key = masks, make_key(key, str(database)).hex()
        settings = {"key": key, "database": database, "trustee_token": self.trustee_token}
        self.trustee = Gated("trustee", self.folder / "gates", settings, self.piece)
        self.stack.callback(self.trustee.clean_up)
        self.tap = self.stack.enter_context(Tapping(self.trustee, lossy))
        self.trustee.launch()
        return self.trustee

    def shorten_catching_up(self, seconds):
        """Before `serve`. Devices get so many seconds to catch up after an outage.

        Their pauses between tries shrink too, or one could sleep through all of that time.
        """
        self._longest_hold = seconds
        self.stack.enter_context(patch("fedab_common.wire.connection._LONGEST_PAUSE", seconds / 8))

    def serve(self, postgres=None, replicas=1, workers=0):
        """Starts the aggregators together, on SQLite unless given a PostgreSQL."""
        self._on_postgres = postgres is not None
        self.database = postgres.new_database() if postgres else self.folder / "fedab.db"
        trustee = self.trustee and self._link(self.tap.address)
        for number in range(replicas):
            address = self.database
            if postgres:
                server = f"127.0.0.1:{postgres.port}"
                address = address.replace(server, self._link(server))
                address = address.replace("@", f":{self.password}@") + f"?application_name={number}"
            settings = {
                "database": address,
                "estimator": self.estimator.address,
                "estimator_token": self.estimator.token,
                "analyst_token": self.analyst_token,
                "enrolment_key": self.key,
                "workers": workers,
                "lease_seconds": 1,
            }
            if self.trustee:
                settings |= {"trustee": trustee, "trustee_token": self.trustee_token}
            gates = self.folder / f"gates{number}"
            replica = Gated("server", gates, settings, self.piece, self._longest_hold)
            self.stack.callback(replica.clean_up)
            self.replicas.append(replica)
            replica.launch()
        for daemon in self.daemons:
            daemon.await_ready()
        self.server = ",".join(replica.address for replica in self.replicas)
        return self.replicas[0]

    def _link(self, address):
        if not self.with_links:
            return address
        self.links.append(self.stack.enter_context(Link(address.rpartition(":")[2])))
        return self.links[-1].address

    @contextmanager
    def full_disk(self, room=1000):
        """On SQLite, no aggregator can write beyond so many bytes of any file."""
        if self._on_postgres:
            with refusing_rows(self.database):
                yield
            return
        limit = resource.RLIMIT_FSIZE
        before = resource.getrlimit(limit)
        for replica in self.replicas:
            resource.prlimit(replica.process.pid, limit, (room, before[1]))
        yield
        for replica in self.replicas:
            resource.prlimit(replica.process.pid, limit, before)

    def create(
        self,
        via=None,
        step_seconds=3600,
        tokens=False,
        waves=False,
        leaves=LEAVES,
        min_devices=8,
        window_seconds=0,
    ):
        """With `waves`, one is always due, and is cut as soon as there are devices enough."""
        self._via = via = via or self.server
        aggregation = {"max_dropout": 0.25, "step_seconds": step_seconds}
        if self.masks == "trustee":
            aggregation = {}
        elif waves:
            aggregation["min_devices"] = min_devices
        if self.trustee:
            aggregation |= {"masks": self.masks, "trustee": self._trustee_key}
        schedule = {"devices": 100, "every_seconds": 1, "window_seconds": window_seconds}
        self.analyst = self.stack.enter_context(
            Analyst(via, token=self.analyst_token, patience=PATIENCE)
        )
        self.analyst.create(
            {
                "name": EXPERIMENT,
                "arms": ARMS,
                "assignment": "device",
                "privacy": {"epsilon": 1.0, "delta": 1e-6},
                "aggregation": aggregation,
                "metrics": [{"name": METRIC, "bounds": [0, 100], "missing": 0}],
                "waves": schedule if waves else None,
            }
        )
        return self.add_people(leaves, tokens)

    def add_people(self, leaves, tokens=False):
        """One in each arm for each of `leaves`. They have not enrolled yet."""
        seats = [(arm, step) for step in leaves for arm in ARMS]
        keys = [self.key] * len(seats)
        if tokens:
            keys = self.analyst.issue_tokens(EXPERIMENT, len(seats))
        for (arm, step), key in zip(seats, keys, strict=True):
            person = Person(self._via, arm, 3 * len(self.people) % 100 + 0.6180339, step, key)
            self.stack.callback(person.device.close)
            self.people.append(person)
        return self.people[len(self.people) - len(seats) :]

    def add_shell_person(self):
        folder = self.folder / f"device{len(self.shell_people)}"
        person = ShellPerson(self.server, ARMS[0], 27.1828182, self.key, folder)
        self.shell_people.append(person)
        self.stack.callback(lambda: [life.clean_up() for life in person.lives])
        return person

    def due(self, step):
        return [person for person in self.people if person.leaves > step]

    def begin(self, step, people):
        """Sets devices going on a step, where 0 is enrolment. Returns what waits for them."""
        return self.each((lambda person: person.answer(step)) if step else Person.enrol, people)

    def each(self, act, people):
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

    def await_wave(self, number, step=1):
        reached = f"SELECT 1 FROM waves WHERE number = {number} AND step >= {step}"
        until(lambda: self.sql(reached), f"wave {number} to reach step {step}")

    def await_open(self, step):
        until(lambda: self.position() == (step, "open"), f"step {step} to open")

    def close_gate(self, name, let_through=0):
        for replica in self.replicas:
            replica.close_gate(name, let_through)

    def open_gate(self, name):
        for replica in self.replicas:
            replica.open_gate(name)

    def await_held(self, name):
        """The replica that reaches the gate first."""
        return until(lambda: next((r for r in self.replicas if r.held(name)), None), name)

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
        """Of the latest wave."""
        [(step, state, outcome, reason)] = self.sql(
            "SELECT step, state, outcome, reason FROM waves ORDER BY number DESC LIMIT 1"
        )
        assert outcome in (None, "released"), reason
        return step, state

    def pending(self):
        return [kind for (kind,) in self.sql("SELECT kind FROM jobs")]

    def stored(self, step):
        """How many devices' answers to a step are stored; every table must agree."""
        counted = f"SELECT sum({_COLUMNS[step]}) FROM {'totals' if step else 'arms'}"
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
        until(lambda: self.position()[1] == "ended", "the wave to end")

    def await_finished(self):
        until(lambda: self.sql("SELECT 1 FROM experiments WHERE finished"), "the last wave to end")

    def verify(self):
        """One release, of exactly the survivors' counts; and nothing else is left anywhere."""
        self.await_end()
        result = self.result()
        [wave] = result.release.waves
        assert list(result.totals) == list(wave.totals)
        everyone = {person: person.leaves for person in (*self.people, *self.shell_people)}
        audit.attendance(wave, everyone)
        counted = {person: person.counts for person, leaves in everyone.items() if leaves > 3}
        assert {len(counts) for counts in counted.values()} == {CHANNELS}, "noise was drawn again"
        audit.sums(self, wave, counted)
        with pytest.raises(OutOfStep, match="only once"):
            self.analyst.collect(EXPERIMENT)
        assert self.result() == result
        assert self.sql("SELECT number, outcome FROM waves") == [(1, "released")]
        audit.leavings(self)
