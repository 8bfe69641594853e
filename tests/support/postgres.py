"""A real PostgreSQL on loopback, in a temporary folder, for as long as a test needs it."""

import itertools
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest

_USER = "nobody" if os.geteuid() == 0 else None  # neither program runs as root


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _missing(package):
    """A developer's tests skip, and CI's fail."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"First: apt-get install {package}")


def binaries():
    """The folder of initdb."""
    on_path = shutil.which("initdb")
    found = [on_path] if on_path else sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    if not found:
        _missing("postgresql")
    return Path(found[-1]).resolve().parent


class Postgres:
    def __init__(self, settings=()):
        self._bin = binaries()
        self.folder = Path(tempfile.mkdtemp(prefix="fedab-postgres-"))
        if _USER:
            shutil.chown(self.folder, _USER)
        self.port = free_port()
        self._numbers = itertools.count()
        self._run("initdb", "--auth=trust", "--username=fedab", "--encoding=UTF8", "--no-sync")
        lines = [
            "listen_addresses = '127.0.0.1'",
            f"port = {self.port}",
            "unix_socket_directories = ''",
        ]
        with (self.folder / "data/postgresql.conf").open("a") as conf:
            conf.write("\n".join([*lines, *settings, ""]))

    def _run(self, program, *arguments, check=True):
        command = [self._bin / program, "-D", self.folder / "data", *arguments]
        subprocess.run(command, user=_USER, cwd=self.folder, check=check, capture_output=True)

    def start(self):
        self._run("pg_ctl", "start", "--wait", "--log", self.folder / "log")

    def stop(self, check=True):
        """Without a checkpoint, as in a crash."""
        self._run("pg_ctl", "stop", "--wait", "--mode=immediate", check=check)

    def new_database(self):
        server, name = f"postgresql://fedab@127.0.0.1:{self.port}", f"test{next(self._numbers)}"
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return f"{server}/{name}"

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop(check=False)
        shutil.rmtree(self.folder)


@contextmanager
def pgbouncer(server):
    """Gives the port of a pooler in transaction mode, with a single session behind it."""
    if not (program := shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")):
        _missing("pgbouncer")
    port, folder = free_port(), server.folder
    (folder / "users").write_text('"fedab" ""\n')
    (folder / "pgbouncer.ini").write_text(
        f"[databases]\n* = host=127.0.0.1 port={server.port}\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
        f"auth_type = trust\nauth_file = {folder / 'users'}\n"
        "pool_mode = transaction\ndefault_pool_size = 1\nlog_connections = 0\n"
    )
    command = [program, folder / "pgbouncer.ini"]
    with subprocess.Popen(command, user=_USER, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any("process up" in line for line in process.stderr)
            yield port
        finally:
            process.kill()
