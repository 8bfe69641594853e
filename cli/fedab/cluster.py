"""An estimator and an aggregator as child processes, on free loopback ports."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from fedab_common import credentials
from fedab_common.children import child
from fedab_common.errors import FedabError


@dataclass(frozen=True)
class Cluster:
    server: str
    analyst_token: str = field(repr=False)
    enrolment_key: str = field(repr=False)


@contextmanager
def start_daemon(daemon: str, **settings: str) -> Iterator[str]:
    """Gives its address. Settings travel in the environment, out of other users' sight."""
    settings |= {"listen": "127.0.0.1:0", "log_level": "warning"}
    variables = {f"FEDAB_{name.upper()}": value for name, value in settings.items()}
    with (
        tempfile.TemporaryFile() as log,
        child("fedab", [daemon, "--exit-with-parent"], variables=variables, stderr=log) as process,
    ):
        assert process.stdout
        if not (words := process.stdout.readline().decode().split()):
            log.seek(0)
            raise FedabError(f"The {daemon} did not start. {log.read().decode(errors='replace')}")
        yield words[-1]


@contextmanager
def local_cluster() -> Iterator[Cluster]:
    analyst, token, key = (credentials.new_token() for _ in range(3))
    with (
        tempfile.TemporaryDirectory(prefix="fedab-") as folder,
        start_daemon("estimator", estimator_token=token) as estimator,
        start_daemon(
            "server",
            database=str(Path(folder, "fedab.db")),
            estimator=estimator,
            estimator_token=token,
            analyst_token=analyst,
            enrolment_key=key,
        ) as server,
    ):
        yield Cluster(server, analyst, key)
