"""The device that an app embeds, for plain code and for asyncio."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from os import PathLike
from pathlib import Path
from typing import Any, Self

from fedab_client import flows
from fedab_client.flows import Call, Flow, Out
from fedab_client.participant import Participant
from fedab_client.policy import Policy
from fedab_client.progress import Progress, Spent
from fedab_client.storage import FileStorage, MemoryStorage
from fedab_client.values import Recorded
from fedab_common.errors import FedabError
from fedab_common.wire.connection import AsyncConnection, Connection

_FRESH_SECONDS = 30.0


def run(flow: Flow[Out], call: Callable[..., object]) -> Out:
    """Runs a flow to its end with blocking calls and pauses, and returns its result."""
    try:
        wanted = next(flow)
        while True:
            if not isinstance(wanted, Call):
                time.sleep(wanted)
                wanted = next(flow)
                continue
            try:
                reply = call(*wanted)
            except FedabError as error:
                wanted = flow.throw(error)
            else:
                wanted = flow.send(reply)
    except StopIteration as end:
        result: Out = end.value
        return result


async def run_async(flow: Flow[Out], call: Callable[..., Awaitable[object]]) -> Out:
    """Runs a flow to its end on the event loop, and returns its result."""
    try:
        wanted = next(flow)
        while True:
            try:
                reply = await (call(*wanted) if isinstance(wanted, Call) else asyncio.sleep(wanted))
            except FedabError as error:
                wanted = flow.throw(error)
            else:
                wanted = flow.send(reply)
    except StopIteration as end:
        result: Out = end.value
        return result


class _Local:
    """What a device can do without a network."""

    def __init__(self, state: str | PathLike[str] | None, policy: Policy | None) -> None:
        storage = MemoryStorage() if state is None else FileStorage(Path(state))
        self._participant = Participant(storage, policy or Policy())
        self._asked: dict[str, float] = {}  # when `enrol` last asked for the rollout

    def record(self, experiment: str, values: Recorded) -> None:
        """Keeps outcomes on the device, by column name, and a segment's value as text.

        Several values of a column are combined as the spec says; None takes them all back. A wave
        uses those that stand when the device joins it, at the end of the spec's window, or when the
        device learns of a stop.
        """
        self._participant.record(experiment, values)

    def forget(self, experiment: str) -> None:
        """Erases the enrolment, the outcomes and any keys. The ledger keeps what was spent."""
        self._participant.forget(experiment)

    def arms(self) -> dict[str, str]:
        """The arm to show in each experiment that this device has joined, as it last heard."""
        return self._participant.arms()

    def spec(self, experiment: str) -> dict[str, Any]:
        """What the experiment collects and at what (ε, δ), with the keys of its TOML file."""
        spec = self._participant.spec(experiment)
        return spec.model_dump(mode="json", exclude_none=True)

    def progress(self, experiment: str) -> Progress:
        """Where the device stood after its last step."""
        return self._participant.progress(experiment)

    def spent(self) -> Spent:
        """The privacy spent over all experiments."""
        return self._participant.spent()

    def _enrol(self, name: str, token: str | None, arm: str | None) -> Flow[str]:
        def due() -> bool:
            now = time.monotonic()
            if stale := now - self._asked.get(name, -math.inf) >= _FRESH_SECONDS:
                self._asked[name] = now
            return stale

        return flows.join(self._participant, name, token, arm, due)

    def _step(self, name: str) -> Flow[Progress]:
        return flows.with_rollout_refresh(
            self._participant, name, flows.step(self._participant, name)
        )

    def _participate(self, name: str, timeout: float | None) -> Flow[Progress]:
        flow = flows.participate(self._participant, name, timeout)
        return flows.with_rollout_refresh(self._participant, name, flow)


class Device(_Local):
    """One person's device.

    `server` is HOST:PORT, or several replicas separated by commas. `state` is the private file
    that lets the device be stopped at any moment; None keeps the state in memory, so the ledger
    then lasts no longer than the object. TLS is on when `ca` is given or the host is not
    loopback, unless `insecure`. A failed call is retried for `patience` seconds, and then raises
    `Unavailable`; calling again later is always safe.
    """

    def __init__(
        self,
        server: str,
        *,
        state: str | PathLike[str] | None,
        policy: Policy | None = None,
        ca: str | PathLike[str] | None = None,
        insecure: bool = False,
        patience: float = 30.0,
    ) -> None:
        self._connection = Connection(server, ca=ca, insecure=insecure, patience=patience)
        super().__init__(state, policy)

    def enrol(self, experiment: str, *, token: str | None = None, arm: str | None = None) -> str:
        """Returns the arm to show: this device's own, the control if the experiment's traffic
        leaves it out, or the one that a stop has named.

        Once enrolled, it needs no network. It still asks for a stop, briefly and at most twice a
        minute, so never call it because of an outcome. `token` is an enrolment token or key.
        Give `arm` if the spec has assignment = "device".
        """
        return run(self._enrol(experiment, token, arm), self._connection.call)

    def step(self, experiment: str) -> Progress:
        """Does at most one step of a wave, or sends one report, and returns at once."""
        return run(self._step(experiment), self._connection.call)

    def participate(self, experiment: str, *, timeout: float | None = None) -> Progress:
        """Steps and waits until this device's part is over, or `timeout` seconds have passed."""
        return run(self._participate(experiment, timeout), self._connection.call)

    def close(self) -> None:
        """Closes the connection. A `with` block does so too."""
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncDevice(_Local):
    """`Device` for asyncio. Use one event loop in a process."""

    def __init__(
        self,
        server: str | AsyncConnection,
        *,
        state: str | PathLike[str] | None,
        policy: Policy | None = None,
        ca: str | PathLike[str] | None = None,
        insecure: bool = False,
        patience: float = 30.0,
    ) -> None:
        # A connection that several devices share is closed by whoever made it.
        self._owns_connection = isinstance(server, str)
        if isinstance(server, str):
            server = AsyncConnection(server, ca=ca, insecure=insecure, patience=patience)
        self._connection = server
        super().__init__(state, policy)

    async def enrol(
        self, experiment: str, *, token: str | None = None, arm: str | None = None
    ) -> str:
        """See `Device.enrol`."""
        return await run_async(self._enrol(experiment, token, arm), self._connection.call)

    async def step(self, experiment: str) -> Progress:
        """See `Device.step`."""
        return await run_async(self._step(experiment), self._connection.call)

    async def participate(self, experiment: str, *, timeout: float | None = None) -> Progress:
        """See `Device.participate`."""
        return await run_async(self._participate(experiment, timeout), self._connection.call)

    async def close(self) -> None:
        """Closes the connection. A `with` block does so too."""
        if self._owns_connection:
            await self._connection.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
