"""Real processes on loopback. Each leads a session, so that whatever it leaves can be found."""

import os
import random
import signal
import socket
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

from fedab_common.processes import QUIET_LIBRARIES
from tests.chaos.forking import Fork

ROOT = Path(__file__).parents[2]
PATIENCE = 120  # only a failing test waits this long


def until(condition, what):
    give_up = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < give_up, f"gave up waiting for {what}"
        time.sleep(0.03)
    return found


def spare_port():
    """Below the ephemeral range, so that no client takes it while its daemon is down."""
    while True:
        port = random.SystemRandom().randrange(10_000, 32_000)
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def environment(variables):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("FEDAB_", "PG"))}
    return inherited | QUIET_LIBRARIES | {k: str(v) for k, v in variables.items()}


class Process:
    def __init__(self, command, variables, cwd=ROOT, user=None):
        # A pipe, because a limit on file size would cut a log file short.
        popen = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment(variables),
            cwd=cwd,
            user=user,
            encoding="utf-8",
            start_new_session=True,
        )
        self._follow(popen)

    @classmethod
    def python(cls, module, arguments, variables):
        """`python -m module`, from an interpreter that has the libraries loaded."""
        process, words = cls.__new__(cls), list(map(str, arguments))
        process._follow(Fork(module, words, environment(variables), ROOT))
        return process

    def _follow(self, popen):
        self._popen, self.pid, self.output = popen, popen.pid, ""
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with self._popen.stdout as lines:
            for line in lines:
                self.output += line

    @property
    def running(self):
        return self._popen.poll() is None

    def await_output(self, text):
        until(lambda: text in self.output or not self._reader.is_alive(), repr(text))
        assert text in self.output, self.output

    def await_stopped(self):
        def stopped():
            assert self.running, self.output
            return psutil.Process(self.pid).status() == psutil.STATUS_STOPPED

        until(stopped, "the process to stop")

    def signal(self, number):
        self._popen.send_signal(number)

    def wait(self):
        """The exit status, once all that the process started has gone too."""
        status = self._popen.wait(PATIENCE)
        until(lambda: not self.session(), "the process's children to exit")
        self._reader.join(PATIENCE)
        return status

    def kill(self):
        """Only the process itself, as the kernel does when memory runs out."""
        self.signal(signal.SIGKILL)
        assert self.wait() == -signal.SIGKILL, self.output

    def session(self):
        members = []
        for pid in psutil.pids():
            with suppress(OSError, psutil.Error):
                if os.getsid(pid) == self.pid and psutil.Process(pid).status() != "zombie":
                    members.append(pid)
        return members

    def clean_up(self):
        if self._reader.is_alive():
            with suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
        self._popen.wait()
