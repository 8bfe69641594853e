"""The test's devices: the real SDK, with a note of every count that each draws."""

import threading
import time

from fedab_client import Device, Policy
from fedab_common.privacy.mechanisms import PoissonBinomial
from tests.chaos.processes import PATIENCE, Process, until

EXPERIMENT, METRIC = "chaos", "minutes"
NEVER = 5

_stepping = threading.local()
_real_sample = PoissonBinomial.sample


def spying_sample(*arguments):
    count = _real_sample(*arguments)
    _stepping.person.counts.append(count)
    return count


class Person:
    """A device in the test's own process. It is gone from step `leaves` on."""

    def __init__(self, server, arm, outcome, leaves, token):
        self.arm, self.outcome, self.leaves, self.token = arm, outcome, leaves, token
        self.counts = []
        self.device = Device(server, state=None, policy=Policy(min_honest=2), patience=PATIENCE)

    @property
    def credential(self):
        return self.device._participant._storage._state.experiments[EXPERIMENT].credential

    def enrol(self):
        assert self.device.enrol(EXPERIMENT, token=self.token, arm=self.arm) == self.arm
        self.device.record(EXPERIMENT, {METRIC: self.outcome})

    def step(self):
        _stepping.person = self
        return self.device.step(EXPERIMENT)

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
