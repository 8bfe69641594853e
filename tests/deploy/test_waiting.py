"""A one-off job waits for whatever it dials, since "healthy" does not mean that it answers now."""

import socket
import time

import pytest

from fedab_server.trustee.custody import read_key
from tests.deploy import containers
from tests.deploy.containers import ADDRESS
from tests.support.commands import fedab_here
from tests.support.postgres import Postgres

DEPLOYMENTS = {name: containers.kubernetes(name) for name in containers.NAMESPACES}
DEPLOYMENTS["compose"] = containers.compose()
JOBS_THAT_DIAL = {
    f"{kind}-{name}": container
    for kind, found in DEPLOYMENTS.items()
    for name, container in found.items()
    if not container.is_daemon and any(map(ADDRESS.search, container.texts))
}


@pytest.fixture
def absent_database():
    with socket.socket() as held:  # bound, so that it is nobody else's, but not listening
        held.bind(("127.0.0.1", 0))
        yield f"postgresql://fedab:hunter2@127.0.0.1:{held.getsockname()[1]}/fedab"


@pytest.mark.parametrize("job", JOBS_THAT_DIAL.values(), ids=JOBS_THAT_DIAL)
def test_every_job_that_dials_a_service_waits_ten_minutes_for_it(job):
    assert job.variables.get("FEDAB_PATIENCE") == "600"
    for words in job.fedab_calls:
        assert "--patience" in fedab_here(*words, "--help").stdout


def test_the_second_replica_does_not_wait_on_the_first_ones_migration_lock():
    assert DEPLOYMENTS["compose"]["aggregator-2"].after == {"aggregator-1": "service_healthy"}


@pytest.mark.slow
def test_trustee_key_waits_for_a_database_that_starts_late(tmp_path, monkeypatch):
    key, sleep = tmp_path / "key", time.sleep
    with Postgres(["fsync = off"]) as server:
        variables = {"FEDAB_DATABASE": server.new_database(), "FEDAB_PATIENCE": "120"}
        server.stop()

        def start_in_the_first_pause(_):
            monkeypatch.setattr(time, "sleep", sleep)
            server.start()

        monkeypatch.setattr(time, "sleep", start_in_the_first_pause)
        done = fedab_here("trustee-key", "--key", key, env=variables)
    assert done.stdout == read_key(key).public_key().public_bytes_raw().hex() + "\n"


def test_trustee_key_says_once_why_it_waits_and_gives_up_with_no_key(tmp_path, absent_database):
    options = ("--key", tmp_path / "key", "--database", absent_database, "--patience", 0.5)
    done = fedab_here("trustee-key", *options, status=1)
    waiting, error = done.stderr.splitlines()
    assert waiting.startswith("Retrying for up to 0.5 s: The server's database is unavailable")
    assert error.startswith("Error: The server's database is unavailable")
    assert "hunter2" not in done.stderr
    assert (done.stdout, list(tmp_path.iterdir())) == ("", [])


def test_trustee_key_does_not_wait_for_what_cannot_pass(tmp_path):
    options = ("--database", tmp_path / "db", "--patience", 600)
    fedab_here("trustee-key", "--key", tmp_path / "key", *options)
    done = fedab_here("trustee-key", "--key", tmp_path / "mistyped", *options, status=2)
    assert done.stderr.startswith("Error: The database belongs to the key")
