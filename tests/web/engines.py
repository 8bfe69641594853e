"""Debian's Firefox and WebKitGTK, which Playwright cannot drive. Both call their makers' servers
if they can, so they start only under `tests/web/loopback-only`."""

import asyncio
import itertools
import json
import os
import signal
import socket
import subprocess
import tempfile
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path

import httpx
import pytest

from tests.support.postgres import free_port
from tests.views.browser import PATIENCE
from tests.web.webdriver import Browser, WebDriverError

_TIMEOUTS = {"script": PATIENCE * 1000, "pageLoad": PATIENCE * 1000}
_ROUTES = {
    "SwitchToWindow": ("POST", "window"),
    "GetWindowHandle": ("GET", "window"),
    "GetWindowHandles": ("GET", "window/handles"),
    "NewWindow": ("POST", "window/new"),
    "CloseWindow": ("DELETE", "window"),
    "Navigate": ("POST", "url"),
    "Refresh": ("POST", "refresh"),
    "ExecuteAsyncScript": ("POST", "execute/async"),
}


@asynccontextmanager
async def firefox():
    """Over Marionette, which is WebDriver's commands on a socket: Debian has no geckodriver."""
    port, numbers = free_port(), itertools.count()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        Path(home, "user.js").write_text(f'user_pref("marionette.port", {port});')
        with _started(home, "firefox-esr", "--headless", "--marionette", "--profile", home):
            reader, writer = await _connect(port)

            async def receive():
                size = await reader.readuntil(b":")
                return json.loads(await reader.readexactly(int(size[:-1])))

            async def send(command, **parameters):
                number = next(numbers)
                text = json.dumps([0, number, f"WebDriver:{command}", parameters])
                writer.write(f"{len(text)}:{text}".encode())
                while (reply := await receive())[1] != number:
                    pass  # the answer to a command that was given up
                _, _, error, result = reply
                if error:
                    raise WebDriverError(f"{command}: {error['error']}: {error['message']}")
                return result.get("value", result) if isinstance(result, dict) else result

            try:
                async with asyncio.timeout(2 * PATIENCE):
                    await receive()
                    session = await send("NewSession", timeouts=_TIMEOUTS)
                    window = await send("GetWindowHandle")
                yield Browser(send, session["capabilities"]["browserVersion"], window)
            finally:
                writer.close()


@asynccontextmanager
async def webkit():
    port = free_port()
    async with httpx.AsyncClient(trust_env=False, timeout=2 * PATIENCE) as client:

        async def call(method, path, body=None):
            reply = await client.request(method, f"http://127.0.0.1:{port}/{path}", json=body)
            value = reply.json()["value"]
            if reply.is_error:
                raise WebDriverError(f"{path}: {value['error']}: {value['message']}")
            return value

        async def send(command, **parameters):
            method, path = _ROUTES[command]
            body = parameters if method == "POST" else None
            return await call(method, f"session/{session['sessionId']}/{path}", body)

        with (
            tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home,
            _started(home, "xvfb-run", "--auto-servernum", "WebKitWebDriver", f"--port={port}"),
        ):
            (await _connect(port))[1].close()
            wanted = {"capabilities": {"alwaysMatch": {"timeouts": _TIMEOUTS}}}
            session = await call("POST", "session", wanted)
            window = await send("GetWindowHandle")
            yield Browser(send, session["capabilities"]["browserVersion"], window)


@contextmanager
def _started(home, *command):
    alone = [name for _, name in socket.if_nameindex()] == ["lo"]
    if not (alone or os.environ.get("CI")):
        pytest.skip("runs under tests/web/loopback-only, as in `make web`")
    assert alone, "This browser would have a route beyond loopback."
    environment = {"PATH": os.environ["PATH"], "HOME": home, "TMPDIR": home}
    with subprocess.Popen(command, env=environment, start_new_session=True) as process:
        try:
            yield
        finally:
            os.killpg(process.pid, signal.SIGTERM)  # on which Xvfb gives up its display
            with suppress(subprocess.TimeoutExpired):
                process.wait(10)
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


async def _connect(port):
    async with asyncio.timeout(2 * PATIENCE):
        while True:
            with suppress(ConnectionRefusedError):
                return await asyncio.open_connection("127.0.0.1", port)
            await asyncio.sleep(0.1)
