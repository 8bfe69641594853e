"""The dashboard's cache of the server's answers, which all browsers share."""

import asyncio
import math
import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, Generic, TypeVar

from fedab.analyst import Analyst
from fedab.views import findings
from fedab.views.status import total
from fedab_common.errors import Aborted, FedabError, OutOfStep, Unavailable
from fedab_common.result import Result
from fedab_common.status import Status

FRESH_SECONDS = 1.0  # the least time between two calls for a status
RETRY_SECONDS = 5.0  # the same, for a result that failed
ENROLLED_SECONDS = 60.0  # the same, for a result if only more devices have enrolled
LISTED_SECONDS = 600.0  # the same in the list, which shows none of a result's counts
PAGE_SECONDS = 2.0  # a page waits no longer for an answer, and then shows what is known
_LISTED_FRESH = 200  # experiments; a list of n times as many is fetched n times less often
_REMEMBERED = 64  # experiments whose whole result is kept

T = TypeVar("T")
Summary = dict[str, Any]  # the little of a result that the list shows, and so has to keep


@dataclass(eq=False)
class Cached(Generic[T]):
    """The latest answer to one call. It is kept while the server is unavailable."""

    value: T | None = None
    error: FedabError | None = None
    answered: float = -math.inf  # when the latest call ended
    late: bool = False  # a page has given up waiting for the call that is under way
    _asking: asyncio.Task[None] | None = None
    _version: Hashable = None  # of a result: the status's version when it was asked for,
    _enrolled: int = 0  # and the number of devices then

    @property
    def asking(self) -> bool:
        """Whether a call is under way."""
        return self._asking is not None and not self._asking.done()

    async def refresh(self, call: Callable[[], T], max_age: float) -> None:
        """Calls again if the answer is `max_age` seconds old, and waits up to PAGE_SECONDS.

        All who ask while a call is under way share it.
        """
        if time.monotonic() - self.answered >= max_age and not self.asking:
            self._asking = asyncio.create_task(self._ask(call))
        if (task := self._asking) and self.asking:
            for finished in (await asyncio.wait([task], timeout=PAGE_SECONDS))[0]:
                finished.result()
            self.late = self.late or not task.done()

    def valid_for(self, status: Status | None) -> "Cached[T]":
        """This result if the status has the version at which it was asked for; else an empty one.

        Every result that the dashboard shows or saves passes through here.
        """
        return self if status and _version(status) == self._version else Cached()

    async def follow(self, call: Callable[[], T], status: Status, lag: float) -> None:
        """Refreshes a result for this status. Its numbers enrolled may be `lag` seconds behind."""
        if self.valid_for(status) is not self and not self.asking:
            self.value, self.error, self.answered = None, None, -math.inf
        if self.error and not isinstance(self.error, Aborted | OutOfStep):
            lag = max(RETRY_SECONDS, lag / 20)  # the list may have a thousand that fail
        elif status.result_version and self._enrolled == total(status, "enrolled"):
            lag = math.inf  # which only a result that was never fetched has reached
        if due := time.monotonic() - self.answered >= lag and not self.asking:
            self._version, self._enrolled = _version(status), total(status, "enrolled")
        await self.refresh(call, 0 if due else math.inf)

    async def _ask(self, call: Callable[[], T]) -> None:
        try:
            self.value, self.error = await asyncio.to_thread(call), None
        except FedabError as error:
            self.error = error
            if not isinstance(error, Unavailable):
                self.value = None
        self.answered, self.late = time.monotonic(), False


class Watcher:
    """Fetches statuses and results when a page needs them. It changes nothing on the server."""

    def __init__(self, analyst: Analyst) -> None:
        self._analyst = analyst
        self._listing: Cached[Sequence[Status]] = Cached()
        self._summaries: dict[str, Cached[Summary]] = {}
        self._latest: Cached[Summary] = Cached()  # the one call that the list may have under way
        self._known = lru_cache(_REMEMBERED)(lambda name: (Cached[Status](), Cached[Result]()))

    async def experiment(
        self, name: str, exact: bool = False
    ) -> tuple[Cached[Status], Cached[Result]]:
        """One experiment's status and result. With `exact`, the numbers enrolled do not lag."""
        status, result = self._known(name)
        await status.refresh(partial(self._analyst.status, name), FRESH_SECONDS)
        if status.value and has_sums(status.value) and not (status.error or status.late):
            lag = FRESH_SECONDS if exact else ENROLLED_SECONDS
            await result.follow(partial(self._analyst.result, name), status.value, lag)
        return status, result.valid_for(status.value)

    async def listing(self) -> tuple[Cached[Sequence[Status]], list[Cached[Summary]]]:
        """Every experiment's status, and the summaries of their results in the same order.

        Results are fetched one at a time, the oldest first, for as long as a page may wait.
        """
        listing = self._listing
        pause = FRESH_SECONDS * max(len(listing.value or ()) / _LISTED_FRESH, 1)
        await listing.refresh(self._analyst.experiments, pause)
        statuses = listing.value or ()
        rows = self._summaries = {s.name: self._summaries.get(s.name, Cached()) for s in statuses}
        deadline = time.monotonic() + PAGE_SECONDS
        for status in sorted(statuses, key=lambda s: rows[s.name].valid_for(s).answered):
            busy = listing.error or listing.late or self._latest.asking
            if has_sums(status) and not busy and time.monotonic() < deadline:
                self._latest = rows[status.name]
                await self._latest.follow(partial(self._summary, status), status, LISTED_SECONDS)
        return listing, [rows.get(s.name, Cached()).valid_for(s) for s in listing.value or ()]

    def _summary(self, status: Status) -> Summary:
        result = self._analyst.result(status.name)
        kept = {"decisions": result.decisions, "warnings": result.caveats + result.warnings}
        return kept | {"headline": findings.headline(result)}


def has_sums(status: Status) -> bool:
    """Whether a wave has given sums, so that there is a result to ask for."""
    opened = any(wave.state in ("released", "set-aside") for wave in status.waves)
    return opened or status.state == "released" or total(status, "counted") > 0


def _version(status: Status) -> Hashable:
    """The server's version of the result. An older server gives none, so there it is guessed."""
    guess = status.state, status.show, len(status.warnings), total(status, "counted")
    return status.result_version or guess
