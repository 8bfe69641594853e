"""Measures a command and all its descendants from outside: CPU, memory, bytes, status latency."""

import json
import resource
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import psutil
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from fedab import Analyst, FedabError

FEDAB = (sys.executable, "-m", "fedab")


def agreement_seconds(count: int = 2000) -> float:
    """The CPU time of one X25519 agreement, without parsing a key or deriving another."""
    private, public = X25519PrivateKey.generate(), X25519PrivateKey.generate().public_key()
    started = time.thread_time()
    for _ in range(count):
        private.exchange(public)
    return (time.thread_time() - started) / count


@dataclass
class Usage:
    seconds: float = 0.0
    cpu: Counter[str] = field(default_factory=Counter)  # by role, and "all"
    memory: Counter[str] = field(default_factory=Counter)  # the peak of each role's summed RSS
    loopback_bytes: int = 0
    agreement_seconds: list[float] = field(default_factory=list)  # sampled during the run
    status_seconds: list[float] = field(default_factory=list)  # while unmasking
    output: dict[str, Any] = field(default_factory=dict)


def _role(process: psutil.Process) -> str:
    words = process.cmdline()
    if "fedab_fleet.worker" in words:
        return "fleet"
    if "server" in words or any("multiprocessing" in word for word in words):
        return "aggregator"
    if "trustee" in words and "run" not in words:
        return "trustee"
    return "database" if process.name() == "postgres" else "other"


class Meter:
    """Samples processes four times a second, so a role's CPU lacks at most its last moments."""

    def __init__(self, roots: Callable[[], Sequence[psutil.Process]]) -> None:
        self.usage = Usage()
        self.aggregator: psutil.Process | None = None
        self._roots = roots
        self._cpu: dict[psutil.Process, tuple[str, float]] = {}
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch)

    def _watch(self) -> None:
        while not self._stop.wait(0.25):
            memory: Counter[str] = Counter()
            for process in self._roots():
                with suppress(psutil.Error):
                    role, times = _role(process), process.cpu_times()
                    if process.cmdline():  # not yet exiting
                        self._cpu[process] = role, times.user + times.system
                        memory[role] += process.memory_info().rss
                    if "server" in process.cmdline():
                        self.aggregator = process
            self.usage.memory |= memory
            self.usage.agreement_seconds.append(agreement_seconds(20))

    def cpu_now(self) -> Counter[str]:
        """Each role's CPU so far, read at this moment."""
        used: Counter[str] = Counter()
        for process in self._roots():
            with suppress(psutil.Error):
                used[_role(process)] += sum(process.cpu_times()[:2])
        return used

    def __enter__(self) -> "Meter":
        self._started, self._bytes = time.monotonic(), _loopback_bytes()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.usage.seconds = time.monotonic() - self._started
        self.usage.loopback_bytes = _loopback_bytes() - self._bytes
        self._stop.set()
        self._thread.join()
        for role, seconds in self._cpu.values():
            self.usage.cpu[role] += seconds
        self.usage.cpu["all"] = sum(self.usage.cpu.values())


def descendants() -> list[psutil.Process]:
    return psutil.Process().children(recursive=True)


def measure_run(arguments: Sequence[str], probe: str | None = None) -> Usage:
    """Measures a whole `fedab run`, start-up included; and the status of experiment `probe`."""
    before = _children_cpu()
    with tempfile.TemporaryFile() as output:
        with Meter(descendants) as meter:
            run = subprocess.Popen([*FEDAB, "run", *arguments, "--json"], stdout=output)
            try:
                with suppress(FedabError, psutil.Error):  # the run has ended
                    if probe:
                        _probe_status(probe, run, meter)
                if run.wait():
                    sys.exit("fedab run failed.")
            finally:
                run.terminate()
        output.seek(0)
        meter.usage.output = json.load(output)
    meter.usage.cpu["all"] = max(meter.usage.cpu["all"], _children_cpu() - before)
    return meter.usage


def _probe_status(name: str, run: subprocess.Popen[bytes], meter: Meter) -> None:
    while not any(_role(process) == "fleet" for process in descendants()) or not meter.aggregator:
        if run.poll() is not None:
            return
        time.sleep(0.25)
    port = next(c.laddr.port for c in meter.aggregator.net_connections() if c.status == "LISTEN")
    token = meter.aggregator.environ()["FEDAB_ANALYST_TOKEN"]
    with Analyst(f"127.0.0.1:{port}", token=token, patience=0) as analyst:
        while run.poll() is None:
            started = time.perf_counter()
            status = analyst.status(name)
            if status.state == "collecting" and status.step == 4 and status.seconds_left is None:
                meter.usage.status_seconds.append(time.perf_counter() - started)
                time.sleep(0.01)
            else:
                time.sleep(0.1 if status.step == 4 else 1)


def _children_cpu() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def _loopback_bytes() -> int:
    counters = psutil.net_io_counters(pernic=True)
    return int(counters.get("lo", counters.get("lo0")).bytes_sent)
