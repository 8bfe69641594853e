"""Spreads a fleet over worker processes, and adds up their progress."""

import os
import pickle
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import IO

from fedab_client.fleet.orders import Orders, Tally
from fedab_common.children import child
from fedab_common.errors import FedabError, InvalidInput


class Fleet:
    def __init__(self, workers: int) -> None:
        self._tallies = [Tally() for _ in range(workers)]

    def tally(self) -> Tally:
        """Raises what any worker has raised."""
        parts = list(self._tallies)
        endings: Counter[tuple[str, str]] = Counter()
        for part in parts:
            if part.error:
                raise part.error
            endings.update(part.endings)
        answered = [sum(counts) for counts in zip(*(part.answered for part in parts), strict=True)]
        return Tally(
            answered or [0] * 5, min((p.finished for p in parts), default=4), dict(endings)
        )

    def attend(self, index: int, orders: Orders, send: IO[bytes], receive: IO[bytes]) -> None:
        with suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
            pickle.dump(orders, send)
            send.flush()
            while self._tallies[index].finished < 4 and not self._tallies[index].error:
                self._tallies[index] = pickle.load(receive)
            return
        self._tallies[index] = Tally(error=FedabError("A process of the fleet ended unexpectedly."))


@contextmanager
def launch(orders: Orders, processes: int | None) -> Iterator[Fleet]:
    """By default with one process for each core, up to eight."""
    if processes is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        processes = min(cores or 1, 8)
    if processes < 1:
        raise InvalidInput("A fleet needs at least one process.")
    processes = min(processes, len(orders.crowd))
    fleet = Fleet(processes)
    with ExitStack() as stack:
        for index in range(processes):
            worker = stack.enter_context(child("fedab_client.fleet.worker"))
            part = replace(orders, crowd=orders.crowd.shard(index, processes))
            arguments = (index, part, worker.stdin, worker.stdout)
            threading.Thread(target=fleet.attend, args=arguments, daemon=True).start()
        yield fleet
