"""Tokens that rotate, and the one that can only read."""

import asyncio
import json
import os
import signal
from contextlib import ExitStack

import httpx
import pytest

from fedab.analyst import Analyst
from fedab_client import Device
from fedab_common.credentials import new_token
from fedab_common.errors import AccessDenied, InvalidInput
from fedab_common.wire import rpcs
from fedab_common.wire.connection import AsyncConnection
from fedab_server.aggregator.calls import admin
from fedab_server.aggregator.daemon import Settings, serve_aggregator
from fedab_server.trustee.custody import make_key
from tests.chaos.processes import Process, until
from tests.support.system import ANALYST, ANY_CROWD, ANY_PORT, KEY, running, spec

OLD, NEW, READER = (f"the-{which}-token-for-these-tests" for which in ("old", "new", "reader"))


async def test_every_line_is_valid_and_a_bad_file_changes_nothing(tmp_path, caplog):
    (file := tmp_path / "analyst.token").write_text(f"{OLD}\n")
    settings = Settings(
        listener=ANY_PORT,
        database=str(tmp_path / "db"),
        estimator="127.0.0.1:0",
        analyst_token=f"@{file}",
        enrolment_key=KEY,
    )
    async with serve_aggregator(settings) as serving:
        link = AsyncConnection(str(serving.address), patience=0)

        async def valid_with(text):
            file.unlink() if text is None else file.write_text(text)
            serving.reload()
            tokens, rpc = (NEW, OLD, KEY, None), rpcs.LIST_EXPERIMENTS
            calls = (link.call(rpc, rpc.request(), token) for token in tokens)
            replies = await asyncio.gather(*calls, return_exceptions=True)
            return [t for t, reply in zip(tokens, replies, strict=True) if reply == rpc.response()]

        assert await valid_with(f"{NEW}\r\n\r\n{OLD}\r\n") == [NEW, OLD]
        assert await valid_with(NEW) == [NEW]
        for bad in ("", f"{OLD}\nshort", f"{OLD}\n{KEY}", None):
            caplog.clear()
            assert await valid_with(bad) == [NEW]
            [record] = caplog.records
            assert (record.msg, record.levelname) == ("credentials not reloaded", "ERROR")
            assert "analyst" in record.fields["cause"] and OLD not in record.fields["cause"]
        await link.close()


async def test_the_reader_token_reads_everything_and_changes_nothing(tmp_path):
    async with running(str(tmp_path / "db"), reader_token=READER) as system:
        devices = await system.populate(4)
        for rpc in (*admin.WRITING, rpcs.CREATE_EXPERIMENT):
            with pytest.raises(AccessDenied, match="can only read"):
                await system.link.call(rpc, rpc.request(), READER)
        with pytest.raises(AccessDenied):
            await system.enrol("a", token=READER)
        await system.collect()
        await system.finish(devices)
        for rpc, fields in [
            (rpcs.LIST_EXPERIMENTS, {}),
            (rpcs.GET_STATUS, {"experiment": "test"}),
            (rpcs.GET_RESULT, {"experiment": "test"}),
        ]:
            request = rpc.request(**fields)
            read = await system.link.call(rpc, request, READER)
            assert read == await system.link.call(rpc, request, ANALYST)


async def test_a_reader_token_alone_is_refused_as_it_would_guard_nothing(tmp_path):
    with pytest.raises(InvalidInput, match="needs --analyst-token"):
        async with running(str(tmp_path / "db"), reader_token=READER, analyst_token=None):
            pass


class Daemons(ExitStack):
    """Each credential is in one file, which both ends of its link read."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.processes = folder, []
        roles = "analyst_token", "reader_token", "estimator_token", "trustee_token"
        self.roles = (*roles, "enrolment_key", "dashboard_password")
        self.variables = {f"FEDAB_{role.upper()}": f"@{folder / role}" for role in self.roles}

    def write(self, *generations):
        for role in self.roles:
            (self.folder / role).write_text("".join(f"{role}-{each}\n" for each in generations))

    def start(self, *arguments):
        options = "--listen=127.0.0.1:0", "--log-level=info"
        process = Process.python("fedab", [*arguments, *options], self.variables)
        self.callback(process.clean_up)
        self.processes.append(process)
        process.await_output("is listening on")
        return process.output.partition("is listening on")[2].split()[0]

    def hang_up(self, process):
        before = process.output.count("credentials reloaded")
        os.killpg(process.pid, signal.SIGHUP)  # its workers too, as a closing terminal does
        until(
            lambda: process.output.count("credentials reloaded") > before or not process.running,
            "a reload",
        )
        assert process.running


@pytest.mark.chaos
def test_sighup_rotates_every_credential_of_every_daemon_with_no_gap(tmp_path):
    old, new = new_token(), new_token()
    secret, custody = tmp_path / "trustee.secret", tmp_path / "trustee.db"
    aggregation = {"masks": "trustee", "trustee": make_key(secret, str(custody)).hex()}
    with Daemons(tmp_path) as daemons:
        daemons.write(old)
        server = daemons.start(
            "server",
            f"--database={tmp_path / 'fedab.db'}",
            f"--estimator={daemons.start('estimator')}",
            f"--trustee={daemons.start('trustee', f'--key={secret}', f'--database={custody}')}",
            "--workers=1",
        )
        dashboard = daemons.start("dashboard", f"--server={server}")

        def run_an_experiment(generation):
            name, metrics = new_token(), [{"name": "x", "bounds": [0, 1], "missing": 0}]
            with Analyst(server, token=f"analyst_token-{generation}") as analyst:
                analyst.create(spec(name, aggregation=aggregation, metrics=metrics))
                for arm in "ab" * 3:
                    with Device(server, state=None, policy=ANY_CROWD) as device:
                        device.enrol(name, token=f"enrolment_key-{generation}", arm=arm)
                        device.record(name, {"x": 1})
                        device.step(name)
                analyst.collect(name)
                until(lambda: analyst.status(name).state == "released", "the wave")
                assert analyst.result(name).effects
            assert page(generation, name).status_code == 200

        def page(generation, name=""):
            login = ("me", f"dashboard_password-{generation}")
            return httpx.get(dashboard, params={"experiment": name}, auth=login, trust_env=False)

        run_an_experiment(old)
        for generations in (old, new), (new, old), (new,):
            daemons.write(*generations)
            for process in daemons.processes:
                daemons.hang_up(process)
                run_an_experiment(generations[0])
        assert page(old).status_code == 401
        with pytest.raises(AccessDenied):
            run_an_experiment(old)
        assert "job failed" not in daemons.processes[2].output

        daemons.write(new, old)  # a command sends the first line
        listing = Process.python(
            "fedab", ["experiment", "list", f"--server={server}", "--json"], daemons.variables
        )
        assert listing.wait() == 0 and json.loads(listing.output)
