"""An estimator, an aggregator and perhaps a trustee as child processes, on free loopback ports."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from fedab_common import credentials
from fedab_common.errors import FedabError
from fedab_common.processes import child
from fedab_common.spec import Spec


@dataclass(frozen=True)
class Cluster:
    """The addresses and credentials of the servers that `local_cluster` has started."""

    server: str
    analyst_token: str = field(repr=False)
    enrolment_key: str = field(repr=False)
    trustee: str | None = None  # its public key
    http: str | None = None  # the URL for browsers, if `http` was among the settings

    def with_trustee(self, spec: Spec) -> Spec:
        """Returns the spec with this cluster's trustee key, or with none if it has no trustee."""
        aggregation = spec.aggregation.model_copy(update={"trustee": self.trustee})
        return spec.model_copy(update={"aggregation": aggregation})


@contextmanager
def start_daemon(daemon: str, **settings: str) -> Iterator[str]:
    """Runs one daemon as a child process on a free loopback port, and yields its address."""
    with _started(daemon, settings) as next_address:
        yield next_address()


@contextmanager
def _started(daemon: str, settings: dict[str, str]) -> Iterator[Callable[[], str]]:
    """Starts a daemon, and yields a function that waits for the next address that it prints.

    Settings go in the environment, which keeps them out of the process list.
    """
    settings = settings | {"listen": "127.0.0.1:0", "log_level": "warning"}
    variables = {f"FEDAB_{name.upper()}": value for name, value in settings.items()}
    with (
        tempfile.TemporaryFile() as log,
        child("fedab", [daemon, "--exit-with-parent"], variables=variables, stderr=log) as process,
    ):

        def next_address() -> str:
            assert process.stdout
            if not (words := process.stdout.readline().decode().split()):
                log.seek(0)
                cause = log.read().decode(errors="replace")
                raise FedabError(f"The {daemon} did not start. {cause}")
            return words[-1]

        yield next_address


@contextmanager
def local_cluster(*, trustee: bool = False, **settings: str) -> Iterator[Cluster]:
    """Runs the servers in a temporary folder, with fresh credentials, until the block ends.

    `settings` are further flags of `fedab server`, by their names in Python.
    """
    analyst, token, key, trustee_token = (credentials.new_token() for _ in range(4))
    public = None
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fedab-")))

        def start(daemon: str, **given: str) -> Callable[[], str]:
            return stack.enter_context(_started(daemon, given))

        estimator = start("estimator", estimator_token=token)
        if trustee:
            from fedab_server.trustee.custody import make_key

            secret, database = folder / "trustee.secret", str(folder / "trustee.db")
            public = make_key(secret, database).hex()
            address = start(
                "trustee", key=str(secret), database=database, trustee_token=trustee_token
            )
            settings |= {"trustee": address(), "trustee_token": trustee_token}
        server = start(
            "server",
            database=str(folder / "fedab.db"),
            estimator=estimator(),
            estimator_token=token,
            analyst_token=analyst,
            enrolment_key=key,
            **settings,
        )
        yield Cluster(server(), analyst, key, public, server() if "http" in settings else None)
