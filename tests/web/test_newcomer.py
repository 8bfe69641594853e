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


async def test_the_readme_leads_from_a_clone_to_a_shipped_winner_on_ones_own_page(tmp_path):
    pages = (ROOT / "README.md").read_text()
    ports = {usual: str(free_port()) for usual in ("7070", "7071", "7072", "7080", "8000")}
    pages = re.sub(rf"\b({'|'.join(ports)})\b", lambda port: ports[port[1]], pages)
    blocks = re.findall(r"^```bash\n(.*?)^```$", pages, re.M | re.S)
    before, after = [block for block in blocks if "shop.toml" in block]
    # The daemons' usual ports may be taken here.
    for daemon, usual in (("server", "7070"), ("estimator", "7071"), ("trustee", "7072")):
        listen = f"--listen 127.0.0.1:{ports[usual]}"
        before = before.replace(f"fedab {daemon} ", f"fedab {daemon} {listen} ")
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "FEDAB_SERVER": f"127.0.0.1:{ports['7070']}",
        "FEDAB_ESTIMATOR": f"127.0.0.1:{ports['7071']}",
        "PYTHONUNBUFFERED": "1",
    }
    (tmp_path / "cli").symlink_to(ROOT / "cli")
    script = f"exec 2>&1\n{before}read\n{after}echo Shipped\nread\nkill $(jobs -p)"
    async with chromium() as browser:
        with started(["bash", "-ec", script], cwd=tmp_path, env=environment) as shell:
            assert any("Serving HTTP" in line for line in shell.stdout)
            tab = await browser.new_page()
            async with tab.expect_response("**/SendReport"):
                await tab.goto(f"http://127.0.0.1:{ports['8000']}")
            await tab.click("#buy")
            await tab.goto("about:blank")
            print(file=shell.stdin, flush=True)
            lines = takewhile(lambda line: line != "Shipped\n", shell.stdout)
            output = await asyncio.to_thread("".join, lines)
            # The effect is 6.5 standard errors: false alarms under 1 in 100,000.
            assert "reports: 2,001 devices" in output and "Ship new" in output, output
            for visitor in (tab, await browser.new_page()):
                await visitor.goto(f"http://127.0.0.1:{ports['8000']}")
                await visitor.get_by_text("free shipping").wait_for()
            await asyncio.to_thread(shell.communicate, "\n", 60)
    assert shell.returncode == 0
