"""Starts the demo's servers, its crowd and its site, all on loopback."""

import asyncio
import signal
from contextlib import AsyncExitStack, suppress

from fedab.analyst import Analyst
from fedab.local_run import sources
from fedab.local_run.cluster import local_cluster
from fedab.webdemo.site import Shop, Site
from fedab_common.spec import Spec
from fedab_common.wire.address import Address
from fedab_fleet.availability import Availability
from fedab_fleet.supervisor import Fleet, launch
from fedab_fleet.worker_messages import FleetSettings
from fedab_server.serving.listener import Listener
from fedab_server.serving.web import serve_web

_CROWD = 12_000
_ARRIVING_SECONDS = 300
_OUTCOME = "bought=bernoulli(0.30);bernoulli(0.38)"
_SPEC = {
    "name": "shop",
    "arms": ["plain", "free shipping"],
    "privacy": {"epsilon": 1.0, "delta": 1e-6},
    "aggregation": {"masks": "trustee"},
    "waves": {"devices": _CROWD, "window_seconds": 30, "every_seconds": 10},
    "metrics": [
        {"name": "conversion", "column": "bought", "bounds": [0, 1], "missing": 0, "goal": "higher"}
    ],
}


def serve_demo(seconds: float | None) -> None:
    """Prints one address, and serves until Ctrl-C, SIGTERM or for so many seconds."""
    with suppress(KeyboardInterrupt, asyncio.CancelledError):
        asyncio.run(_serve(seconds))


async def _serve(seconds: float | None) -> None:
    site, task = Site(), asyncio.current_task()
    assert task
    with suppress(NotImplementedError):  # Windows
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    async with AsyncExitStack() as stack:
        # The site listens first, since the aggregator must be told its origin.
        listener = Listener(Address.parse("127.0.0.1:0"))
        origin = f"http://{await stack.enter_async_context(serve_web(site, listener))}"
        cluster = stack.enter_context(
            local_cluster(trustee=True, http="127.0.0.1:0", allow_origin=origin)
        )
        analyst = stack.enter_context(Analyst(cluster.server, token=cluster.analyst_token))
        spec = cluster.with_trustee(Spec.parse(_SPEC))
        analyst.create(spec)
        availability = Availability.parse(arrivals=_ARRIVING_SECONDS, session=1)
        source = sources.synthetic(spec, [_OUTCOME], _CROWD, availability, seed=None)
        settings = FleetSettings(spec, source.crowd, cluster.server, cluster.enrolment_key)
        fleet = stack.enter_context(launch(settings, processes=1))
        assert source.truth
        site.shop = Shop(spec, cluster, analyst, truth=source.truth["conversion", spec.arms[1]])
        print(f"Open {origin} in a browser on this machine. Ctrl-C stops the demo.", flush=True)
        with suppress(TimeoutError):
            await asyncio.wait_for(_run(fleet, analyst, spec.name), seconds)


async def _run(fleet: Fleet, analyst: Analyst, name: str) -> None:
    """Ships the winner as soon as there is one, and goes on serving."""
    looked, shipped = 0, False
    while True:
        fleet.tally()  # raises what has stopped the crowd
        status = await asyncio.to_thread(analyst.status, name)
        released = sum(wave.state == "released" for wave in status.waves)
        if released > looked and not shipped:
            looked = released
            [decision] = (await asyncio.to_thread(analyst.result, name)).decisions
            if shipped := decision.verdict == "ship":
                await asyncio.to_thread(analyst.stop, name, show=decision.arm)
                print(f"Shipped {decision.arm!r}: every visitor now sees it.", flush=True)
        await asyncio.sleep(1)
