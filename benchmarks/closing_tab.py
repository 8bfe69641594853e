"""How many purchases leave a Chromium tab that closes at once, while its CPU is throttled.

python -m benchmarks.closing_tab [--script fedab.js] [--rate 20] [--repeats 8]
"""

import argparse
import asyncio
from contextlib import suppress
from pathlib import Path
from statistics import median

from tests.web.rig import SCRIPT, SUM, Rig, running

# Tells when each report of a `pagehide` is handed to the browser, in ms after the event.
_TIMES = """() => {
    const [plain, start, times] = [fetch, performance.now(), []];
    window.fetch = (...request) => (times.push(performance.now() - start), plain(...request));
    dispatchEvent(new Event("pagehide")), dispatchEvent(new Event("pageshow"));
    window.fetch = plain;
    return times;
}"""


async def _visit(rig: Rig, names: list[str], rate: float) -> tuple[list[bool], list[float]]:
    """Gives whether each experiment's closing report arrived, and how long each took to make."""
    async with rig.visitor(names[0]) as visitor:

        def count(name: str) -> int:
            sent = (request for request in visitor.requests if request.method == "SendReport")
            return sum(request.report.experiment == name for request in sent)

        async def reach(reports: int, seconds: float) -> None:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    while min(map(count, names)) < reports:
                        await asyncio.sleep(0.01)

        tab = await visitor.open()
        await tab.evaluate("name => device.enrol(name, {token})", names[1])
        await reach(1, 60)
        throttle = await visitor.context.new_cdp_session(tab)
        await throttle.send("Emulation.setCPUThrottlingRate", {"rate": rate})
        times = await tab.evaluate(_TIMES)
        await reach(2, 60)
        await tab.evaluate("new Promise(idle => requestIdleCallback(idle))")
        await tab.evaluate("names => names.forEach(name => device.record(name, {x: 1}))", names)
        await tab.close()
        await reach(3, 1.5)
        return [count(name) > 2 for name in names], times


async def _measure(script: Path, rate: float, repeats: int) -> None:
    async with running() as rig:
        rig.files["/fedab.js"] = await asyncio.to_thread(script.read_bytes)
        names = [rig.create([SUM], "compact") for _ in range(2)]
        visits = [await _visit(rig, names, rate) for _ in range(repeats)]
    for place in range(len(names)):
        kept = sum(arrived[place] for arrived, _ in visits)
        after = median(times[place] for _, times in visits)
        print(f"experiment {place + 1}: {kept} of {repeats} kept; handed over after {after:.0f} ms")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--script", type=Path, default=SCRIPT)
    parser.add_argument("--rate", type=float, default=20)
    parser.add_argument("--repeats", type=int, default=8)
    given = parser.parse_args()
    asyncio.run(_measure(given.script, given.rate, given.repeats))
