"""The test's devices: the real SDK, with a note of every count that each draws."""

import json
import threading
import time
from contextlib import contextmanager

from fedab_client import Device, Policy, flows
from fedab_client.device import run
from fedab_common import credentials
from fedab_common.wire import rpcs
from tests.chaos.processes import PATIENCE, Process, until

EXPERIMENT, METRIC = "chaos", "minutes"
NEVER = 5
CHANNELS = 2

_stepping = threading.local()


def spying(sample):
    def spied(*arguments):
        count = sample(*arguments)
        _stepping.person.counts.append(count)
        return count

    return spied


class Person:
    """A device in the test's own process. It is gone from step `leaves` on."""

    def __init__(self, server, arm, outcome, leaves, token):
        self.arm, self.outcome, self.leaves, self.token = arm, outcome, leaves, token
        self.counts = []
        self.device = Device(server, state=None, policy=Policy(min_honest=2), patience=PATIENCE)
        self.acknowledged = []  # the replies to its reports
        self._call, self.device._connection.call = self.device._connection.call, self._noting

    def _noting(self, rpc, *rest):
        reply = self._call(rpc, *rest)
        if rpc is rpcs.SEND_REPORT:
            self.acknowledged.append(reply)
        return reply

    @property
    def enrolment(self):
        return self.device._participant._storage._state.experiments[EXPERIMENT]

    @property
    def credential(self):
        return self.enrolment.credential

    @property
    def hashed(self):
        return credentials.digest(self.credential)

    @property
    def spent(self):
        spent = self.device.spent()
        return spent.epsilon, spent.delta

    @contextmanager
    def impatient(self):
        """Within the block, it tries each replica once."""
        self.device._connection._patience = 0
        try:
            yield
        finally:
            self.device._connection._patience = PATIENCE

    def register(self):
        """Enrols, and leaves the first report for later."""
        script = flows.register(self.device._participant, EXPERIMENT, self.token, self.arm)
        run(script, self._call)

    def enrol(self):
        _stepping.person = self
        assert self.device.enrol(EXPERIMENT, token=self.token, arm=self.arm) == self.arm
        self.device.record(EXPERIMENT, {METRIC: self.outcome})

    def step(self):
        _stepping.person = self
        return self.device.step(EXPERIMENT)

    def participate(self):
        """In short spells, so that it never sleeps for long in a step of an hour."""
        _stepping.person = self
        until(lambda: self.device.participate(EXPERIMENT, timeout=3).done, "a device's part to end")

    def answer(self, step):
        def answered():
            progress = self.step()
            assert progress.state in ("waiting", "reported"), progress
            if not (done := progress.done or progress.step >= step):
                time.sleep(0.1)  # stays below a device's limit on calls
            return done

        until(answered, f"a device to answer step {step}")


class ShellPerson:
    """A device that is a new `fedab device` process each time, and lives in its state file."""

    leaves = NEVER

    def __init__(self, server, arm, outcome, token, folder):
        self.arm, self.outcome, self.token = arm, outcome, token
        folder.mkdir()
        self.state, self.lives = folder / "device.json", []
        self._counts = folder / "counts"
        self._counts.touch()
        self._variables = {
            "FEDAB_SERVER": server,
            "FEDAB_STATE": self.state,
            "FEDAB_ENROLMENT_KEY": token,
            "FEDAB_MIN_HONEST": 2,
            "CHAOS_COUNTS": self._counts,
        }

    @property
    def counts(self):
        return list(map(int, self._counts.read_text().split()))

    @property
    def credential(self):
        return json.loads(self.state.read_text())["experiments"][EXPERIMENT]["credential"]

    @property
    def spent(self):
        with Device(self._variables["FEDAB_SERVER"], state=self.state) as device:
            spent = device.spent()
        return spent.epsilon, spent.delta

    def forget_counts(self):
        self._counts.write_text("")

    def launch(self, *arguments, stop=""):
        variables = self._variables | {"CHAOS_STOP": stop}
        self.lives.append(Process.python("tests.chaos.spied", ["device", *arguments], variables))
        return self.lives[-1]

    def run(self, *arguments):
        process = self.launch(*arguments)
        assert process.wait() == 0, process.output
        return process.output

    def kill_at(self, moment, *arguments):
        process = self.launch(*arguments, stop=moment)
        process.await_stopped()
        process.kill()
