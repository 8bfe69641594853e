"""A device's three promises, under generated orders of all that can happen to it.

1. What is recorded while its arm is shown, within the window, is counted in that arm, once.
2. The same life with and without any `record` makes the same requests, of the same sizes.
3. The arm changes only by a stop or by consent, and the app hears of it.

The device is the real one, on a state file. The server is the aggregator's own calls on a
database, without sockets. A twin that never records is given the same replies.
"""

import copy
import itertools
import json
import shutil
import tempfile
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)
from sqlalchemy import select

from fedab_client import Device, FedabError, Unavailable, participant, storage
from fedab_client.state import Enrolment
from fedab_common import credentials
from fedab_common.wire import rpcs
from fedab_server.aggregator.calls import admin, enrolment, reporting, rollouts, tasks
from fedab_server.aggregator.store import experiments, members, schema, sweeping
from fedab_server.database import migrate
from fedab_server.database.transactions import Database
from tests.support.system import spec

WINDOW = 1000
EARLY, LATE = (0, 305), (305, WINDOW)  # two more metrics have these windows
X = {"column": "x", "bounds": [0, 1], "missing": 0, "combine": "sum"}
REPORTS = {"masks": "trustee", "trustee": "09" + "00" * 31}


class Server:
    """One experiment called "test", in a transaction that is never committed."""

    def __init__(self, connection, aggregation):
        self.connection, self.aggregation = connection, aggregation
        self.time, self.generation, self.waves = 0, 0, itertools.count()
        self.create()

    @property
    def experiment(self):
        return experiments.get(self.connection, "test")

    def wait(self, seconds):
        self.time += seconds
        self.connection.execute(
            schema.clock.update().values(service_time=self.time, wall_time=1e18)
        )

    def create(self):
        self.wait(2)
        text = spec(
            assignment="server",
            aggregation=self.aggregation,
            privacy={"epsilon": 0.1, "delta": 1e-7},
            metrics=[X | {"name": str(w), "window_seconds": w} for w in (None, EARLY, LATE)],
            waves={"devices": 100, "window_seconds": WINDOW},
        )
        request = rpcs.CREATE_EXPERIMENT.request(spec=json.dumps(text))
        admin.create(self.connection, (admin.deployable(request), request))
        self.generation += 1
        self.set(salt=str(self.generation))

    def delete(self):
        assert sweeping.begin(self.connection, self.experiment, sweeping.Sweep.EVERYTHING)

    def set(self, **values):
        experiments.update(self.connection, self.experiment, **values)

    def member(self, hashed):
        return members.find(self.connection, self.experiment.id, [hashed]).get(hashed)

    def report_of(self, hashed):
        c = schema.reports.c
        return self.connection.scalar(select(c.body).where(c.device == self.member(hashed).device))

    def answer(self, rpc, request, token):
        hashed = credentials.digest(token or "")
        if rpc is rpcs.GET_ROLLOUT:
            return rollouts.of(self.experiment)
        if rpc.request is rpcs.ENROL.request:
            asking = [enrolment.Applicant(request.credential_hash, "", b"", has_key=True)]
            if rpc is rpcs.ENROL:
                [reply] = enrolment.enrol(self.connection, "test", asking, max_devices=100)
            else:
                [reply] = enrolment.get_specs(self.connection, "test", asking)
        elif rpc is rpcs.SEND_REPORT:
            [reply] = reporting.accept(self.connection, None, [reporting.Sent.of(request, hashed)])
        elif rpc is rpcs.GET_TASK:
            [reply] = tasks.get_tasks(self.connection, "test", [hashed])
            if not isinstance(reply, FedabError):  # a new wave, which shows what would count now
                reply.collection = next(self.waves).to_bytes(16)
                reply.advertise.SetInParent()
        else:
            return rpc.response()
        if isinstance(reply, FedabError):
            raise reply
        return reply


@dataclass
class Memory:
    """The model of what a device knows. A backup holds this too. Each record is one bit."""

    arm: str | None = None
    hashed: bytes = b""
    generation: int = 0  # of the experiment that it has joined
    window_ends: float = 0.0
    due: int = 0  # the records that must count
    unanswered: int = 0  # those made since the server's last answer
    placed: int = 0  # the records whose time the server's answers can tell
    jumps: int = 0  # of the clock since the last answer; a small one counts as two
    heard_stop: bool = False
    opted_out: bool = False
    left: bool = False  # this experiment, by an opt-out
    withdrawing: set[bytes] = field(default_factory=set)


class Life(RuleBasedStateMachine):
    def __init__(self, database, aggregation, outside):
        super().__init__()
        self.stack, self.outside = ExitStack(), outside
        self.folder = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        connection = self.stack.enter_context(database.write())
        self.stack.callback(connection.rollback)
        self.server = Server(connection, aggregation)
        self.memory, self.backup, self.network = Memory(), None, "up"
        self.bits, self.tokens = (1 << n for n in itertools.count()), 0
        self.offset, self.jumped = 0, False
        self.allowed = 0  # the records that may count
        self.within = {EARLY: 0, LATE: 0}  # the records made in each metric's window
        self.contents, self.withdrawn = {}, set()
        outside.now = lambda: 10**9 + self.server.time + self.offset
        self.restart()

    def teardown(self):
        self.stack.close()

    def both(self, action):
        """Has the device do something, and its twin do the same on the same replies."""
        self.script, self.tokens, self.outside.measured = [], self.tokens + 10, None
        outcomes = []
        for device in self.devices:
            self.outside.tokens = (f"{self.seed:032}{n:032}" for n in itertools.count(self.tokens))
            outcomes.append(action(device))
        assert self.script == [], "The twin made fewer requests."
        assert outcomes[0] == outcomes[1]
        return outcomes[0]

    def call(self, rpc, request, token, *_):
        withdraws = rpc is rpcs.SEND_REPORT and request.withdraw
        assert withdraws or not self.memory.opted_out, "It calls without consent."
        try:
            if self.network == "down":
                raise Unavailable("The request was lost.")
            reply = self.server.answer(rpc, request, token)
            if withdraws:
                self.withdrawn.add(credentials.digest(token))
            elif rpc is rpcs.SEND_REPORT:
                self.contents[request.report] = self.outside.measured
            if self.network == f"loses replies to {rpc.method}":
                raise Unavailable("The reply was lost.")
        except FedabError as error:
            self.script.append((rpc, request.ByteSize(), error))
            raise
        self.script.append((rpc, request.ByteSize(), reply))
        self.hear(rpc, request, reply)
        return reply

    def replay(self, rpc, request, *_):
        assert self.script, "The twin made more requests."
        *asked, reply = self.script.pop(0)
        assert asked == [rpc, request.ByteSize()]
        if isinstance(reply, FedabError):
            raise reply
        return reply

    def hear(self, rpc, request, reply):
        memory = self.memory
        if rpc is rpcs.ENROL:
            assert not self.is_current, "It enrols twice."
            ends = self.server.member(request.credential_hash).enrolled_at + WINDOW
            joined = reply.arm, request.credential_hash, self.server.generation, ends
            self.memory = memory = Memory(*joined, withdrawing=memory.withdrawing)
        if rpc in (rpcs.SEND_REPORT, rpcs.GET_TASK):
            memory.unanswered = memory.jumps = 0
        memory.heard_stop |= bool(getattr(reply, "show", ""))

    @property
    def is_current(self):
        return self.memory.generation == self.server.generation

    @property
    def takes_part(self):
        return self.is_current and not self.memory.left

    def check_counted(self, measured):
        counted, placed = measured[None], self.memory.placed
        assert counted & self.memory.due == self.memory.due, "An outcome was lost."
        assert counted & ~self.allowed == 0 or self.jumped, "A record counts that must not."
        for window, made in self.within.items():
            assert measured[window] & placed == made & placed, "A record is in the wrong window."
            assert measured[window] & ~made == 0 or self.jumped, "A window holds too much."

    @initialize(seed=st.integers(0, 9), traffic=st.sampled_from([1, 1, 1, 0]))
    def begin(self, seed, traffic):
        self.seed = seed
        self.ramp(traffic)
        self.enrol()
        self.back_up()

    @rule()
    def restart(self):
        self.heard, self.devices = {}, []
        for name, call in (("device", self.call), ("twin", self.replay)):
            hear = self.heard.__setitem__ if name == "device" else None
            device = Device("127.0.0.1:1", state=self.folder / "now" / name, on_change=hear)
            device._connection = SimpleNamespace(call=call)
            self.devices.append(device)

    @rule()
    def enrol(self):
        stop = self.server.experiment.shown
        self.heard["test"] = self.both(lambda device: device.enrol("test", fallback="a"))
        if self.takes_part and not stop:
            assert self.heard["test"] == self.memory.arm

    @rule()
    def record(self):
        bit, memory = next(self.bits), self.memory
        self.script = []
        self.devices[0].record("test", {"x": bit})
        assert self.script == []
        in_window = self.server.time < memory.window_ends
        if self.takes_part and in_window and not memory.heard_stop:
            memory.due, memory.unanswered = memory.due | bit, memory.unanswered | bit
            self.allowed |= bit
            memory.placed |= bit if memory.jumps < 2 else 0
            early = self.server.time - (memory.window_ends - WINDOW) < EARLY[1]
            self.within[EARLY if early else LATE] |= bit

    @rule()
    def step(self):
        self.both(lambda device: device.step())
        if self.network != "up":
            return
        memory, server = self.memory, self.server
        for hashed in filter(server.member, memory.withdrawing):
            assert not server.report_of(hashed), "A report outlives the opt-out."
        if not memory.opted_out and (stop := server.experiment.shown):
            assert self.devices[0].arms().get("test", stop) == stop
        if self.takes_part and memory.hashed not in self.withdrawn:
            assert "ab"[server.member(memory.hashed).arm] == memory.arm
            if server.aggregation:
                self.check_counted(self.contents[server.report_of(memory.hashed)])
            else:
                self.check_counted(self.outside.measured)

    @rule()
    def buy_and_step(self):
        self.record()
        self.step()

    @rule(seconds=st.sampled_from([10, 300, WINDOW]))
    def wait(self, seconds):
        self.server.wait(seconds)

    @rule(seconds=st.sampled_from([100 * WINDOW, WINDOW, -WINDOW, -100 * WINDOW]))
    def set_clock(self, seconds):
        self.offset, self.jumped = self.offset + seconds, True
        # With a wrong clock both before and after it, nobody can tell when a record was made.
        for memory in (self.memory, self.backup) if seconds < 0 else ():
            memory.due &= ~memory.unanswered
        # Answers can place a record if the clock jumped once, by more than the time between them.
        for memory in self.memory, self.backup:
            memory.jumps += 1 if abs(seconds) > WINDOW else 2
            memory.placed &= ~(memory.unanswered if memory.jumps > 1 else 0)

    @rule(seconds=st.sampled_from([100 * WINDOW, -100 * WINDOW]), first=st.booleans())
    def pass_a_windows_edge_with_a_wrong_clock(self, seconds, first):
        self.step()
        if first:
            self.set_clock(seconds)
        self.record()
        self.wait(EARLY[1])
        self.record()
        if not first:
            self.set_clock(seconds)
        self.step()

    @rule(
        network=st.sampled_from(
            ["up", "up", "down", "loses replies to Enrol", "loses replies to SendReport"]
        )
    )
    def set_network(self, network):
        self.network = network

    @rule()
    def back_up(self):
        self.backup = copy.deepcopy(self.memory)
        self.copy("now", "backup")

    @rule()
    def restore(self):
        self.memory = copy.deepcopy(self.backup)
        self.copy("backup", "now")
        self.restart()

    def copy(self, source, target):
        shutil.rmtree(self.folder / target, ignore_errors=True)
        shutil.copytree(self.folder / source, self.folder / target)

    @rule(traffic=st.sampled_from([0, 0.5, 1]))
    def ramp(self, traffic):
        self.server.set(traffic=traffic)

    @rule(show=st.sampled_from([0, 1]))
    def stop(self, show):
        self.server.set(show=show)

    @rule()
    def create_again(self):
        self.server.delete()
        self.server.create()
        if self.network == "up" and not self.memory.opted_out:
            self.step()
            self.enrol()
            assert self.is_current, "It is stranded in a deleted experiment."

    @rule()
    def toggle_consent(self):
        memory = self.memory
        memory.opted_out = not memory.opted_out
        if memory.opted_out and memory.arm:
            memory.left = True
            memory.withdrawing.add(memory.hashed)
        self.both(lambda device: device.opt_out() if memory.opted_out else device.opt_in())

    @invariant()
    def the_arm_stands_and_the_app_knows_it(self):
        shown, memory = self.devices[0].arms().get("test"), self.memory
        if self.is_current and not memory.heard_stop:
            assert shown == ("a" if memory.left else memory.arm)
        if shown and not memory.opted_out:
            assert self.heard.get("test", shown) == shown


@pytest.fixture
def outside(monkeypatch):
    """A device's clock and credentials, which the test sets, and the sums that it last encoded."""
    outside, combined = SimpleNamespace(), Enrolment.combined

    def spy(enrolment, *windowed):
        values = combined(enrolment, *windowed)
        if outside.measured is None or values:  # the twin comes second, and has none
            variables = (metric.variables[0] for metric in enrolment.parsed.metrics)
            outside.measured = {v.window_seconds: int(values.get(v.key, 0)) for v in variables}
        return values

    monkeypatch.setattr(Enrolment, "combined", spy)
    monkeypatch.setattr(participant, "time", SimpleNamespace(time=lambda: outside.now()))
    monkeypatch.setattr(credentials, "new_token", lambda: next(outside.tokens))
    monkeypatch.setattr(storage, "_sync", lambda _: None)
    return outside


def test_the_app_hears_of_a_stops_arm_when_it_opts_in_again(tmp_path, outside):
    with closing(Database(str(tmp_path / "db"), create=True)) as database:
        migrate.upgrade(database, schema.MIGRATIONS)
        life = Life(database, {}, outside)
        life.begin(seed=0, traffic=1)
        life.stop(show=1)
        for action in life.step, life.toggle_consent, life.enrol, life.toggle_consent:
            action()
        life.teardown()
    assert life.heard == {"test": "b"}


@pytest.mark.parametrize("aggregation", [REPORTS, {}], ids=["trustee", "peers"])
@pytest.mark.slow
def test_a_device_keeps_its_three_promises(tmp_path, outside, aggregation):
    effort = settings(
        max_examples=35,
        stateful_step_count=25,
        derandomize=True,
        phases=[Phase.generate],  # shrinking takes minutes: add it to see a failure at its shortest
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    with closing(Database(str(tmp_path / "db"), create=True)) as database:
        migrate.upgrade(database, schema.MIGRATIONS)
        run_state_machine_as_test(lambda: Life(database, aggregation, outside), settings=effort)
