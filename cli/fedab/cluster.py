"""An estimator and an aggregator as child processes, on free loopback ports."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from subprocess import Popen

from fedab_common import credentials
from fedab_common.children import child
from fedab_common.errors import FedabError


@dataclass(frozen=True)
class Cluster:
    server: str
    analyst_token: str = field(repr=False)
    enrolment_key: str = field(repr=False)


@contextmanager
def local_cluster() -> Iterator[Cluster]:
    """The credentials are fresh and travel in the environment, out of other users' sight."""
    analyst, estimator, key = (credentials.new_token() for _ in range(3))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fedab-")))

        def start(daemon: str, **settings: str) -> str:
            settings |= {
                "listen": "127.0.0.1:0",
                "estimator_token": estimator,
                "log_level": "warning",
            }
            variables = {f"FEDAB_{name.upper()}": value for name, value in settings.items()}
            log = folder / f"{daemon}.log"
            stderr = stack.enter_context(log.open("wb"))
            process = child(
                "fedab", [daemon, "--exit-with-parent"], variables=variables, stderr=stderr
            )
            return _address(stack.enter_context(process), daemon, log)

        server = start(
            "server",
            estimator=start("estimator"),
            database=str(folder / "fedab.db"),
            analyst_token=analyst,
            enrolment_key=key,
        )
        yield Cluster(server, analyst, key)


def _address(process: Popen[bytes], daemon: str, log: Path) -> str:
    assert process.stdout
    if line := process.stdout.readline().decode().split():
        return line[-1]
    raise FedabError(f"The {daemon} did not start. {log.read_text(errors='replace')[-2000:]}")
