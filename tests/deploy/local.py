"""Runs containers' commands as local processes, changing only hosts, ports and paths."""

import os
import re
import shutil
import sysconfig
import tempfile
from collections import defaultdict
from pathlib import Path

from tests.chaos.processes import Process, spare_port, until
from tests.deploy.containers import ADDRESS, DEPLOY
from tests.support import postgres

# PostgreSQL refuses to run as root.
_DATABASE_USER = "nobody" if os.geteuid() == 0 else None


class Host:
    def __init__(self):
        folders = [sysconfig.get_path("scripts"), str(postgres.binaries()), os.environ["PATH"]]
        self._path = os.pathsep.join(folders)
        self._folder = Path(tempfile.mkdtemp(prefix="fedab-deploy-"))
        self._folder.chmod(0o755)
        self.volumes = self._folder / "volumes"
        self.ports = defaultdict(spare_port)  # by service and port
        self._started = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._started:
            process.clean_up()
            print(process.output)  # shown on failure
        shutil.rmtree(self._folder)

    def start(self, container):
        self._mount(container)
        if container.is_fedab:
            return self._run(container, container.command)
        return self._start_postgres(container)

    def await_healthy(self, container, process):
        def healthy():
            assert process.running, process.output
            return self._run(container, container.probe).wait() == 0

        if container.is_fedab:
            process.await_output("is listening on")
        until(healthy, f"{container.name} to be healthy")

    def _mount(self, container):
        """Each container has its own root, in which only its own mounts exist."""
        for inside, source in container.mounts.items():
            target = self._folder / container.name / inside[1:]
            target.parent.mkdir(parents=True, exist_ok=True)
            if source.startswith("."):
                shutil.copyfile(DEPLOY / source, target)
            elif not target.exists():
                (self.volumes / source).mkdir(parents=True, exist_ok=True)
                target.symlink_to(self.volumes / source)

    def _map(self, container, text):
        def address(match):
            service = container.name if match[1] in ("0.0.0.0", "localhost") else match[1]
            return f"127.0.0.1:{self.ports[service, int(match[2])]}"

        root = self._folder / container.name
        return re.sub(r"/etc/fedab|/var/lib/", rf"{root}\g<0>", ADDRESS.sub(address, text))

    def _run(self, container, command):
        variables = {k: self._map(container, v) for k, v in container.variables.items()}
        for name, source in container.secret_variables.items():
            variables[name] = (self.volumes / source).read_text()
        variables["PATH"] = self._path
        if not container.is_fedab:
            variables["PGPORT"] = self.ports[container.name, 5432]
        process = Process(
            [self._map(container, word) for word in command],
            variables,
            cwd=self._folder,
            user=None if container.is_fedab else _DATABASE_USER,
        )
        self._started.append(process)
        return process

    def _start_postgres(self, container):
        """Stands in for the image's entry point: makes the user and database if there are none."""
        variables = container.variables
        data = variables.get("PGDATA", "/var/lib/postgresql/data")
        if _DATABASE_USER:
            for source in container.mounts.values():
                if (volume := self.volumes / source).is_dir():
                    for path in (volume, *volume.iterdir()):
                        shutil.chown(path, _DATABASE_USER)
        if not Path(self._map(container, data), "PG_VERSION").exists():
            script = (
                f'initdb -D {data} --no-sync -E UTF8 -U "$POSTGRES_USER" '
                '--pwfile="$POSTGRES_PASSWORD_FILE"\n'
                f'echo "CREATE DATABASE $POSTGRES_DB" | postgres --single -D {data} postgres'
            )
            setup = self._run(container, ["sh", "-ec", script])
            assert setup.wait() == 0, setup.output
        local = ["-D", data, "--listen_addresses=127.0.0.1", "--unix_socket_directories="]
        return self._run(container, container.command + local)
