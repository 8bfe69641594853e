"""A daemon as a process: what it exports, and what it assumes of the system."""

import asyncio
import json
import os
import resource
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import httpx
import pytest
from prometheus_client import REGISTRY

from fedab_common.errors import AccessDenied
from fedab_common.wire import rpcs
from fedab_common.wire.address import Address
from fedab_common.wire.connection import AsyncConnection
from fedab_server.serving import metrics

# As far as Linux can stand in for Windows: no uvloop, and no signals in the event loop.
AS_ON_WINDOWS = """
import asyncio, sys
sys.modules["uvloop"] = None
asyncio.SelectorEventLoop.add_signal_handler = asyncio.AbstractEventLoop.add_signal_handler
"""
FEW_FILES = "import resource; resource.setrlimit(resource.RLIMIT_NOFILE, (50, 100))"


@contextmanager
def estimator(prelude, *options):
    code = f"{prelude}\nfrom fedab.main import main; main()"
    command = [sys.executable, "-c", code, "estimator", "--listen=127.0.0.1:0", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            yield process, json.loads(process.stderr.readline())
        finally:
            process.kill()


async def test_an_estimator_runs_without_posix_signals_and_exports_no_store():
    options = "--metrics=127.0.0.1:0", "--estimator-token=a-token-of-enough-length"
    with estimator(AS_ON_WINDOWS, *options) as (process, listening):
        async with httpx.AsyncClient(trust_env=False) as client:
            page = (await client.get(f"http://{listening['metrics']}/metrics")).text
        assert "fedab_calls_in_flight 0" in page
        assert "fedab_store_up" not in page and "fedab_collections_running" not in page
        link = AsyncConnection(listening["address"], patience=0)
        with pytest.raises(AccessDenied):  # and so not for its size
            await link.call(rpcs.ESTIMATE, rpcs.ESTIMATE.request(spec="x" * (2 << 20)), None)
        await link.close()
        process.send_signal(signal.SIGINT)
        assert await asyncio.to_thread(process.wait, 60) == 0


@pytest.mark.chaos
def test_running_out_of_file_descriptors_is_logged_and_passes():
    with estimator(FEW_FILES) as (process, listening):
        assert resource.prlimit(process.pid, resource.RLIMIT_NOFILE) == (100, 100)
        address = Address.parse(listening["address"])
        with ExitStack() as sockets:
            for _ in range(120):
                sockets.enter_context(socket.create_connection((address.host, address.port)))
            assert json.loads(process.stderr.readline())["event"] == "out of file descriptors"
        assert json.loads(process.stderr.readline())["event"] == "file descriptors available"
        probe = ["fedab", "health", "--server", str(address), "--patience=30"]
        assert subprocess.check_output([sys.executable, "-m", *probe]) == b"serving\n"


def test_a_legacy_code_page_gets_symbols_spelt_out_and_other_text_escaped():
    code = "from fedab.main import *; tolerate_any_text(); print('ε ≤ 10⁻⁶, café, 日')"
    printed = subprocess.check_output(
        [sys.executable, "-c", code], env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )
    assert printed.decode("cp1252") == "epsilon <= 10^-6, café, \\u65e5\n"


def test_a_steps_progress_is_exported_only_while_it_runs():
    def reading(name, step):
        return REGISTRY.get_sample_value(f"fedab_step_{name}", {"experiment": "9", "step": step})

    metrics.show_waves([metrics.StepProgress(9, 2, 30, 40, 12.5)])
    assert [reading(name, "2") for name in ("answered", "expected", "seconds_left")] == [
        30,
        40,
        12.5,
    ]
    metrics.show_waves([metrics.StepProgress(9, 3, 0, 30, None)])
    assert [reading("answered", "2"), reading("seconds_left", "3")] == [None, None]
    assert REGISTRY.get_sample_value("fedab_collections_running") == 1
