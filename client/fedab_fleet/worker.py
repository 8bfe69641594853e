"""One process of a fleet: many real devices on one event loop."""

import asyncio
import gc
import os
import pickle
import sys
import threading

from fedab_common.errors import FedabError
from fedab_common.processes import run_loop
from fedab_fleet.people import People
from fedab_fleet.scheduler import Clock
from fedab_fleet.worker_messages import FleetProgress, FleetSettings


def _listen_to_parent(people: People, loop: asyncio.AbstractEventLoop) -> None:
    """Calls for a part for each byte from the parent, and exits when the pipe closes."""
    while sys.stdin.buffer.read(1):
        loop.call_soon_threadsafe(people.call_next_part)
    os._exit(0)


def _report(tally: FleetProgress) -> None:
    pickle.dump(tally, sys.stdout.buffer)
    sys.stdout.flush()


async def _main(settings: FleetSettings) -> None:
    try:
        people = People(settings, Clock())
        loop = asyncio.get_running_loop()
        threading.Thread(target=_listen_to_parent, args=(people, loop), daemon=True).start()
        running = asyncio.create_task(people.run())
        while not running.done():
            await asyncio.wait([running], timeout=0.05)
            _report(people.tally)
        await running
    except FedabError as error:
        _report(FleetProgress(error=error))
    os._exit(0)  # the interpreter cannot shut down while a thread reads its standard input


if __name__ == "__main__":
    try:
        received = pickle.load(sys.stdin.buffer)
        # Devices live long and hold no cycles, so frequent sweeps over them find nothing.
        gc.set_threshold(50_000, 20, 100)
        run_loop(_main(received))
    except (EOFError, pickle.UnpicklingError, BrokenPipeError):
        os._exit(0)  # the parent has gone
