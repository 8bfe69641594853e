"""The demo, and the docs' way from a clone to a result, as a person meets them."""

import asyncio
import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path

import psutil
import pytest

from fedab import Analyst
from tests.support.commands import FEDAB, fedab_command
from tests.support.postgres import free_port
from tests.views.browser import MISFITS, chromium
from tests.web.rig import ROOT

pytestmark = pytest.mark.web


@contextmanager
def started(command, **options):
    with subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell's background job, as this test may be, is born deaf to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **options,
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.timeout(600)
async def test_the_demo_counts_its_visitor_ships_its_winner_and_stops_on_ctrl_c():
    async with chromium() as browser:
        with started([*FEDAB, "demo", "--web", "--seconds", "500"]) as demo:
            (address,) = re.findall(r"http://\S+", demo.stdout.readline())
            tab, errors = await browser.new_page(), []
            tab.on("pageerror", lambda error: errors.append(error))
            tab.on("console", lambda line: errors.append(line.text))
            await tab.goto(address)
            # In the control, so that the winner has to reach it.
            while await tab.locator("#arm", has_not_text="…").inner_text() != "plain":
                async with tab.expect_navigation():
                    await tab.click("#again")
            await tab.click("#goods button")
            await tab.get_by_text("A wave has counted you").wait_for(timeout=120_000)
            await tab.wait_for_selector("#result #waves svg", timeout=60_000)
            _, *reports = reversed(await tab.locator("#sent .n").all_inner_texts())
            assert len(reports) > 3 and len(set(reports)) == 1
            for width in (1280, 1000, 360):
                await tab.set_viewport_size({"width": width, "height": 800})
                assert await tab.evaluate(MISFITS) == []
            assert (await tab.request.get(f"{address}/dashboard/?experiment=shop")).ok
            # The whole crowd gives about six standard errors: false alarms under 1 in 1,000.
            await tab.wait_for_selector("#shipped", timeout=340_000)
            await tab.wait_for_selector("#offer:visible", timeout=45_000)
            assert errors == []
            children = psutil.Process(demo.pid).children(recursive=True)
            demo.send_signal(signal.SIGINT)
            assert await asyncio.to_thread(demo.wait, 60) == 0
            assert psutil.wait_procs(children, 30)[1] == []


def test_the_demo_stops_at_its_time_limit():
    assert fedab_command("demo", "--web", "--seconds", 0).stdout.count("http://127.0.0.1:") == 1


@pytest.mark.timeout(600)
async def test_the_tutorial_leads_to_a_shipped_winner_on_ones_own_page(tmp_path):
    page = (ROOT / "docs/tutorial.md").read_text()
    ports = {usual: str(free_port()) for usual in ("7070", "7071", "7072", "7080", "8000")}
    page = re.sub(rf"\b({'|'.join(ports)})\b", lambda port: ports[port[1]], page)
    script = "".join(re.findall(r"^```sh\n(.*?)^```$", page, re.M | re.S))
    # The shell waits wherever the reader turns to the browser.
    for command in ("fedab experiment traffic shop 100%\n", "--show new\n"):
        assert script.count(command) == 1
        script = script.replace(command, f"{command}echo Paused\nread\n")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    site, environment = f"http://127.0.0.1:{ports['8000']}", os.environ | {"PATH": path}
    async with chromium() as browser:
        with (
            started(
                ["bash", "-ec", f"exec 2>&1\n{script}"], cwd=tmp_path, env=environment
            ) as shell,
            Analyst(f"127.0.0.1:{ports['7070']}") as analyst,
        ):

            async def until_paused():
                lines = takewhile(lambda line: line != "Paused\n", shell.stdout)
                output = await asyncio.to_thread("".join, lines)
                assert shell.poll() is None, output
                return output

            def enrolled():
                return sum(arm.enrolled for arm in analyst.status("shop").arms)

            await until_paused()
            before, tab = enrolled(), await browser.new_page()
            async with tab.expect_response("**/SendReport"):
                await tab.goto(site)
            await tab.click("#buy")
            await tab.goto("about:blank")
            assert enrolled() == before + 1
            print(file=shell.stdin, flush=True)
            # The effect is over five standard errors: false alarms under 1 in 1,000.
            assert "Ship new" in (output := await until_paused()), output
            assert sum(arm.reported for arm in analyst.result("shop").arms) == enrolled()
            for visitor in (tab, await browser.new_page()):
                await visitor.goto(site)
                await visitor.get_by_text("free shipping").wait_for()
            await asyncio.to_thread(shell.communicate, "\n", 60)
    assert shell.returncode == 0
