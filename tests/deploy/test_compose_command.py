"""The script behind `make compose`, against a stand-in for the `docker` program."""

import json
import os
import shutil
import time
from types import SimpleNamespace

import pytest

from scripts import compose
from tests.deploy import containers

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the stand-in is a shell script")

# Files in its folder say what it answers. `fail-VERB` holds the status with which VERB fails.
STAND_IN = """#!/bin/sh
cd "${0%/*}"
call="${0##*/} $*"
echo "$call" >> calls
case "$call" in
  *" -p fedab-demo "*) verb=${call#* -p fedab-demo }; verb=${verb%% *} ;;
  *) verb=$1 ;;
esac
if [ -f "fail-$verb" ]; then echo "$verb went wrong" >&2; exit "$(cat "fail-$verb")"; fi
for last; do :; done
case $verb in
  build) echo "built" ;;
  up) [ ! -f hang ] || exec sleep 600 ;;
  ps) echo some-id ;;
  inspect) cat state ;;
  logs) echo "output of $last"; echo "errors of $last" >&2 ;;
esac
"""
DOWN = "docker compose -p fedab-demo down --volumes --remove-orphans"


def container(name, status="running", code=0, health=None, restarts=0):
    state = {"Status": status, "ExitCode": code} | (
        {"Health": {"Status": health}} if health else {}
    )
    labels = {"com.docker.compose.service": name}
    return {"Id": name, "Config": {"Labels": labels}, "State": state, "RestartCount": restarts}


HEALTHY = container("postgres", health="healthy")
WORKING = [HEALTHY, container("fleet"), container("analyst")]
FINISHED = [HEALTHY, container("fleet", "exited"), container("analyst", "exited")]


class Docker:
    def __init__(self, folder, monkeypatch, capfd):
        self.folder, self._monkeypatch, self._capfd = folder, monkeypatch, capfd
        for name in ("docker", "docker-compose"):
            (folder / name).write_text(STAND_IN)
            (folder / name).chmod(0o755)
        for name in ("cat", "sleep"):
            (folder / name).symlink_to(shutil.which(name))
        monkeypatch.setenv("PATH", str(folder))  # so that no real engine can be reached

    def fail(self, verb, status=1):
        (self.folder / f"fail-{verb}").write_text(str(status))

    @property
    def calls(self):
        return (self.folder / "calls").read_text().splitlines()

    def run(self, *states, options=()):
        """Runs the script. Each of its pauses takes a second, and brings the next state."""
        states, now = list(states), 0

        def pause(_=None):
            nonlocal now
            now += 1
            time.sleep(0.002)  # lets `up` run
            if states and states[0] is KeyboardInterrupt:
                raise KeyboardInterrupt
            if states:
                (self.folder / "state").write_text(json.dumps(states.pop(0)))

        pause()
        clock = SimpleNamespace(sleep=pause, monotonic=lambda: now)
        self._monkeypatch.setattr(compose, "time", clock)
        return compose.main(list(options)), *self._capfd.readouterr()


@pytest.fixture
def docker(tmp_path, monkeypatch, capfd):
    return Docker(tmp_path, monkeypatch, capfd)


def test_it_shows_each_change_once_and_prints_only_the_result_after_cleaning_up(docker):
    starting = [container("postgres", health="starting"), container("fleet", "created")]
    status, result, progress = docker.run([], starting, WORKING, WORKING, FINISHED)
    assert (status, result) == (0, "output of analyst\n")
    assert progress.splitlines() == [
        "Building the image.",
        "built",
        "Starting the services.",
        "  0:01  postgres is starting",
        "  0:02  fleet: errors of fleet",
        "  0:02  analyst is running",
        "  0:02  fleet is running",
        "  0:02  postgres is healthy",
        "  0:04  analyst has finished",
        "  0:04  fleet has finished",
        "Removing the services and their volumes.",
        "",
    ]
    assert docker.calls[-1] == DOWN


def test_an_earlier_runs_containers_are_removed_before_any_is_looked_at(docker):
    docker.run(FINISHED)
    assert not [call for call in docker.calls[: docker.calls.index(DOWN)] if " ps " in call]
    docker.fail("down", 7)
    assert docker.run(FINISHED)[:2] == (7, "")


def test_it_touches_only_its_own_project_whatever_the_environment_names(docker, monkeypatch):
    monkeypatch.setenv("COMPOSE_PROJECT_NAME", "production")
    docker.run(FINISHED)
    for call in docker.calls:
        assert call.split()[1] in ("inspect", "logs") or "fedab-demo" in call or "version" in call


@pytest.mark.parametrize(
    ("broken", "status", "state"),
    [
        (container("trustee-key", "exited", 2), 2, "failed with status 2"),
        (container("fleet", "exited", 137), 137, "failed with status 137"),
        (container("estimator", "restarting", 2), 2, "crashed"),
        (container("estimator", restarts=1), 1, "crashed"),
    ],
)
def test_a_service_that_fails_ends_the_run_with_its_log_and_status(docker, broken, status, state):
    (docker.folder / "hang").touch()  # `up` is still waiting, and so is the analyst
    name = broken["Id"]
    found, result, errors = docker.run([HEALTHY], [HEALTHY, container("analyst"), broken])
    assert (found, result) == (status, "")
    assert errors.endswith(
        f"volumes.\n\n--- {name} {state}. The end of its log:\noutput of {name}\n"
        f"errors of {name}\n\nThere is no result: {name} {state}.\n"
    )
    assert docker.calls[-1] == DOWN


def test_a_container_that_cannot_start_gives_the_engines_reason(docker):
    blocked = container("dashboard", "created", 128)
    blocked["State"]["Error"] = "port is already allocated"
    status, _, errors = docker.run([blocked])
    assert status == 128
    assert errors.endswith("dashboard could not start (port is already allocated).\n")


def test_a_fleet_that_fails_after_the_analyst_has_finished_still_fails_the_run(docker):
    done = container("analyst", "exited")
    ran = docker.run([done, container("fleet")], [done, container("fleet", "exited", 1)])
    assert ran[:2] == (1, "")


def test_when_up_fails_its_error_follows_the_logs_of_the_unhealthy(docker):
    docker.fail("up", 17)
    status, _, errors = docker.run([HEALTHY, container("trustee", health="unhealthy")])
    assert status == 17
    assert errors.endswith("of trustee\n\nCompose could not start the services: up went wrong\n")
    assert "of postgres" not in errors


def test_it_gives_up_in_time_with_the_logs_of_those_still_at_work(docker):
    status, result, errors = docker.run(WORKING, options=["--minutes", "0.05"])
    assert (status, result) == (124, "")
    assert "--- fleet is running" in errors and "--- postgres" not in errors
    assert "no result after 0.05 minutes" in errors.splitlines()[-1]


def test_an_interrupt_cleans_up(docker):
    assert docker.run(WORKING, KeyboardInterrupt)[:2] == (130, "")
    assert docker.calls[-1] == DOWN


def test_keep_leaves_the_services_and_says_how_to_look_and_to_remove_them(docker):
    status, result, progress = docker.run(FINISHED, options=["--keep"])
    assert (status, result, docker.calls.count(DOWN)) == (0, "output of analyst\n", 1)
    assert "https://localhost:7090" in progress and f"`{DOWN}`" in progress


def test_it_falls_back_on_the_separate_docker_compose(docker):
    docker.fail("compose")
    assert docker.run(FINISHED)[0] == 0
    assert docker.calls[-1] == DOWN.replace("docker compose", "docker-compose")
    (docker.folder / "docker-compose").unlink()
    assert "Docker Compose is missing" in docker.run()[2]


def test_nothing_starts_without_an_image_or_an_engine(docker):
    docker.fail("build", 17)
    status, _, errors = docker.run()
    assert status == 17
    assert errors.endswith("build went wrong\n\nThe image could not be built.\n")
    docker.fail("version")
    assert "No Docker engine answers: version went wrong" in docker.run()[2]
    (docker.folder / "docker").unlink()
    assert "docker is not installed" in docker.run()[2]
    assert not [call for call in docker.calls if " up " in call]


def test_the_jobs_that_it_awaits_are_those_that_nothing_else_awaits():
    services = containers.compose()
    awaited = {name for service in services.values() for name in service.after}
    jobs = {name for name, service in services.items() if not service.is_daemon}
    assert jobs - awaited == compose.LAST_JOBS
