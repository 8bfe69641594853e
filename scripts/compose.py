"""Runs one experiment in the containers of deploy/docker-compose.yml, and prints its result.

Progress goes to standard error, and the result to standard output. If a service fails, its log
comes last, and its exit status is this script's. Only the standard library is needed.
"""

from __future__ import annotations

import argparse
import json
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

DEPLOY = Path(__file__).resolve().parents[1] / "deploy"
# Its volumes are removed, so this is never the project of a plain `docker compose up`.
PROJECT = "fedab-demo"
LAST_JOBS = {"fleet", "analyst"}
LOG_LINES = 40
TIMED_OUT = 124  # as timeout(1) has it


class Failure(Exception):
    """The run has no result. The message says why."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class Service:
    """What the engine says of one service's container."""

    name: str
    container: str
    state: str  # in words that follow the name
    failure: int = 0  # the exit status for the run, if this service has spoilt it

    @classmethod
    def parse(cls, found: dict[str, Any]) -> Service:
        name, container = found["Config"]["Labels"]["com.docker.compose.service"], found["Id"]
        state, code = found["State"]["Status"], found["State"]["ExitCode"]
        # The engine restarts a daemon that fails, and then forgets its exit status.
        if found["RestartCount"] or state == "restarting":
            return cls(name, container, "crashed", code or 1)
        if cause := found["State"].get("Error"):  # such as a port in use, which no log names
            return cls(name, container, f"could not start ({cause})", code or 1)
        if code:
            return cls(name, container, f"failed with status {code}", code)
        if state == "running":
            state = (found["State"].get("Health") or {}).get("Status", state)
        words = {"created": "is waiting", "exited": "has finished"}
        return cls(name, container, words.get(state, f"is {state}"))


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def run(*command: str, **streams: int) -> subprocess.CompletedProcess[str]:
    """Runs a command in deploy/, and captures what it prints."""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **streams}
    try:
        return subprocess.run(command, cwd=DEPLOY, encoding="utf-8", errors="replace", **streams)
    except FileNotFoundError:
        return subprocess.CompletedProcess(command, 127, "", f"{command[0]} is not installed.")


def require(*command: str) -> subprocess.CompletedProcess[str]:
    """As `run`, but raises `Failure` if the command fails."""
    if (done := run(*command)).returncode:
        raise Failure(f"`{shlex.join(command)}` failed:\n{done.stderr.rstrip()}", done.returncode)
    return done


def find_compose() -> list[str]:
    """The command that runs Compose on the demo's project."""
    if (engine := run("docker", "version")).returncode:
        cause = engine.stderr.strip()
        raise Failure(f"No Docker engine answers: {cause}\n`make demo` needs none.")
    for command in (["docker", "compose"], ["docker-compose"]):
        if run(*command, "version").returncode == 0:
            return [*command, "-p", PROJECT]
    raise Failure("Docker Compose is missing: neither `docker compose` nor `docker-compose` runs.")


def inspect_services() -> dict[str, Service]:
    """Asks the engine, since each version of Compose lists its containers differently."""
    labels = (f"com.docker.compose.project={PROJECT}", "com.docker.compose.oneoff=False")
    filters = (f"--filter=label={label}" for label in labels)
    containers = require("docker", "ps", "--all", "--quiet", *filters).stdout.split()
    if not containers:
        return {}
    # A container that is still being created may be listed, yet not be found.
    found = json.loads(run("docker", "inspect", *containers).stdout or "[]")
    return {service.name: service for service in map(Service.parse, found)}


def with_logs(message: str, services: list[Service]) -> str:
    """The end of each service's log, and then the message."""
    parts = []
    for service in services:
        tail = ("docker", "logs", f"--tail={LOG_LINES}", service.container)
        log = run(*tail, stderr=subprocess.STDOUT).stdout.rstrip() or "(empty)"
        parts.append(f"--- {service.name} {service.state}. The end of its log:\n{log}")
    return "\n\n".join([*parts, message])


class Progress:
    """Prints each change of a service's state, and each step that the fleet finishes."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._shown: dict[str, Service] = {}
        self._fleet_lines = 0

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def show(self, services: dict[str, Service]) -> None:
        lines = [
            f"{name} {service.state}"
            for name, service in sorted(services.items())
            if service != self._shown.get(name) and service.state != "is waiting"
        ]
        self._shown = services
        if (fleet := services.get("fleet")) and fleet.state != "is waiting":
            log = run("docker", "logs", fleet.container).stderr.splitlines()
            lines[:0] = (f"fleet: {line}" for line in log[self._fleet_lines :])
            self._fleet_lines = len(log)
        minutes, seconds = divmod(int(self.seconds), 60)
        for line in lines:
            say(f"{minutes:3}:{seconds:02}  {line}")


def watch(up: subprocess.Popen[bytes], up_log: Path, minutes: float) -> str:
    """Returns the analyst's result once the jobs have ended, or raises at the first failure."""
    progress = Progress()
    while True:
        began, up_status = progress.seconds, up.poll()  # first, so that the states explain it
        services = inspect_services()
        progress.show(services)
        if failed := [service for service in services.values() if service.failure]:
            causes = "; ".join(f"{service.name} {service.state}" for service in failed)
            raise Failure(with_logs(f"There is no result: {causes}.", failed), failed[0].failure)
        if up_status:
            unhealthy = [each for each in services.values() if each.state == "is unhealthy"]
            cause = up_log.read_text("utf-8", "replace").strip().rpartition("\n")[2]
            message = f"Compose could not start the services: {cause}"
            raise Failure(with_logs(message, unhealthy), up_status)
        finished = {each.name for each in services.values() if each.state == "has finished"}
        if finished >= LAST_JOBS:
            return require("docker", "logs", services["analyst"].container).stdout
        if progress.seconds > 60 * minutes:
            settled = ("is waiting", "is healthy", "has finished")
            busy = [each for each in services.values() if each.state not in settled]
            message = f"There is no result after {minutes:g} minutes. MINUTES=N waits longer."
            raise Failure(with_logs(message, busy), TIMED_OUT)
        # On a slow machine, asking less often leaves the CPU to the services.
        time.sleep(min(max(1, 5 * (progress.seconds - began)), 30))


def experiment(compose: list[str], minutes: float) -> str:
    """Starts the services, and returns the result."""
    say("Starting the services.")
    with tempfile.TemporaryDirectory() as folder, Path(folder, "up").open("wb") as log:
        # `up` returns only when the last job has started, so it runs beside the watch.
        command = [*compose, "up", "--detach", "--no-build"]
        with subprocess.Popen(command, cwd=DEPLOY, stdout=log, stderr=log) as up:
            try:
                return watch(up, Path(log.name), minutes)
            finally:
                up.kill()


def demo(keep: bool, minutes: float) -> str:
    """Builds the image, runs the experiment from nothing, and cleans up or says how to."""
    compose = find_compose()
    remove = [*compose, "down", "--volumes", "--remove-orphans"]
    by_hand = f"In deploy/, `{shlex.join(remove)}` removes the services and their volumes."
    say("Building the image.")
    if status := subprocess.call([*compose, "build"], cwd=DEPLOY, stdout=sys.stderr):
        raise Failure("The image could not be built.", status)
    require(*remove)  # or an earlier run's result could pass for this one's
    try:
        return experiment(compose, minutes)
    finally:
        if keep:
            password = "exec dashboard cat /etc/fedab/dashboard/dashboard.password"
            say("The services are left as they are. The dashboard is at https://localhost:7090.")
            say(f"In deploy/, `{shlex.join(compose)} {password}` prints its password.")
            say(by_hand)
        else:
            say("Removing the services and their volumes.")
            if (removed := run(*remove)).returncode:
                say(f"{removed.stderr.rstrip()}\nThat failed. {by_hand}")


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", action="store_true", help="leave the services running")
    parser.add_argument(
        "--minutes", type=float, default=30, help="the longest wait after the build; by default 30"
    )
    options = parser.parse_args(arguments)
    if not options.minutes > 0:
        parser.error("--minutes must be above 0")
    try:
        result = demo(options.keep, options.minutes)
    except Failure as failure:
        say(f"\n{failure}")
        return failure.status
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    say("")
    print(result, end="")
    return 0


if __name__ == "__main__":
    # Exiting by an exception removes the containers.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    sys.exit(main())
