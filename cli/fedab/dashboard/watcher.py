"""What the dashboard knows of the server. However many browsers ask, it asks sparingly."""

import asyncio
import math
import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Generic, TypeVar

from fedab.analyst import Analyst
from fedab.views.status import total
from fedab_common.errors import Aborted, FedabError, OutOfStep, Unavailable
from fedab_common.result import Result
from fedab_common.status import Status

FRESH_SECONDS = 1.0  # a status is asked for no more often
RETRY_SECONDS = 5.0  # nor a result that failed
ENROLLED_SECONDS = 60.0  # nor one in which only the number enrolled can have changed
PAGE_SECONDS = 2.0  # a page waits no longer for an answer, and then shows what is known
_REMEMBERED = 64  # experiments

T = TypeVar("T")


@dataclass(eq=False)
class Cached(Generic[T]):
    """The latest answer to one question. It outlives a failure, so that a page is never blank."""

    value: T | None = None
    error: FedabError | None = None
    answered: float = -math.inf  # when the latest call ended
    _asking: asyncio.Task[None] | None = None

    @property
    def age(self) -> float:
        return time.monotonic() - self.answered

    @property
    def asking(self) -> bool:
        return self._asking is not None and not self._asking.done()

    async def refresh(self, call: Callable[[], T], due: bool) -> None:
        """All who ask while a call is under way share it."""
        if due and not self.asking:
            self._asking = asyncio.create_task(self._ask(call))
        if self._asking and self.asking:
            for finished in (await asyncio.wait([self._asking], timeout=PAGE_SECONDS))[0]:
                finished.result()

    async def _ask(self, call: Callable[[], T]) -> None:
        try:
            self.value, self.error = await asyncio.to_thread(call), None
        except FedabError as error:
            self.error = error
            if not isinstance(error, Unavailable):
                self.value = None
        self.answered = time.monotonic()


@dataclass(eq=False)
class WatchedExperiment:
    status: Cached[Status] = field(default_factory=Cached)
    result: Cached[Result] = field(default_factory=Cached)
    basis: Hashable = None  # what the result was computed from
    enrolled: int = 0


class Watcher:
    """It makes only calls that change nothing."""

    def __init__(self, analyst: Analyst) -> None:
        self._analyst = analyst
        self._listing: Cached[Sequence[Status]] = Cached()
        self._known = lru_cache(_REMEMBERED)(lambda name: WatchedExperiment())

    async def listing(self) -> Cached[Sequence[Status]]:
        await self._listing.refresh(self._analyst.experiments, self._listing.age >= FRESH_SECONDS)
        return self._listing

    async def experiment(self, name: str) -> WatchedExperiment:
        known = self._known(name)
        await known.status.refresh(
            partial(self._analyst.status, name), known.status.age >= FRESH_SECONDS
        )
        status = known.status.value
        if status is None or not _has_sums(status):
            known.result, known.basis = Cached(), None
        elif not (known.status.error or known.status.asking):
            if due := not known.result.asking and _outdated(known, status):
                known.basis, known.enrolled = _basis(status), total(status, "enrolled")
            await known.result.refresh(partial(self._analyst.result, name), due)
        return known


def _has_sums(status: Status) -> bool:
    return status.state == "released" or any(
        wave.state in ("released", "set-aside") for wave in status.waves
    )


def _basis(status: Status) -> Hashable:
    ended = tuple(wave for wave in status.waves if wave.state != "running")
    return ended, status.state in ("enrolling", "collecting")


def _outdated(known: WatchedExperiment, status: Status) -> bool:
    result = known.result
    if known.basis != _basis(status):
        return True
    if result.error and not isinstance(result.error, Aborted | OutOfStep):
        return result.age >= RETRY_SECONDS
    return known.enrolled != total(status, "enrolled") and result.age >= ENROLLED_SECONDS
