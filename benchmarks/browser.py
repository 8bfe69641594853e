"""The time to build a report in Chromium, from the page's event to the call of `fetch`.

python -m benchmarks.browser [--pages 10]

Each page is a fresh browser profile with the shipped script and real daemons. Its first report
runs on cold code; the later ones are those that a page sends as it is hidden.
"""

import argparse
import asyncio
from statistics import median

from tests.web.rig import running

_MEAN = {"name": "x", "bounds": [0, 100], "missing": 0}
_CASES = {
    "one mean": {"metrics": [_MEAN]},
    "one ratio": {
        "metrics": [_MEAN | {"denominator": {"column": "y", "bounds": [0, 9], "missing": 0}}]
    },
    "a mean by 10 segments": {
        "metrics": [_MEAN],
        "segments": [{"name": "country", "values": list("abcdefghi")}],
    },
    "one quantile": {"metrics": [_MEAN | {"quantile": 0.9}]},
}

_TIMER = "window.extra = {fetch: (...call) => (window.onSend?.(call[1].body), fetch(...call))}"
_MEASURE = """async name => {
    await device.enrol(name, {token});
    device.record(name, {x: 42});
    const times = [];
    let bytes;
    for (let i = 0; i < 6; i++) {
        const start = performance.now();
        window.onSend = body => (times.push(performance.now() - start), bytes = body.length);
        dispatchEvent(new Event("pagehide"));
        await new Promise(resolve => setTimeout(resolve, 100));
    }
    return [bytes, times];
}"""


async def main(pages: int) -> None:
    print("| spec | bytes sent | first report, ms | later reports, ms | slowest, ms |")
    print("|---|---|---|---|---|")
    async with running() as rig:
        for case, keys in _CASES.items():
            experiment = rig.create(privacy={"epsilon": 1, "delta": 1e-6}, **keys)
            first, later = [], []
            for _ in range(pages):
                async with rig.visitor("none", first=_TIMER) as visitor:
                    size, times = await (await visitor.open()).evaluate(_MEASURE, experiment)
                first.append(times[0])
                later.extend(times[1:])
            figures = (median(first), median(later), max(first + later))
            print(f"| {case} | {size:,} |", " | ".join(f"{ms:.1f}" for ms in figures), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pages", type=int, default=10)
    asyncio.run(main(parser.parse_args().pages))
