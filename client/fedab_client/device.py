"""The device that an app embeds, for plain code and for asyncio."""

import asyncio
import random
import time
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self, SupportsFloat

from fedab_client.participant import Participant, Progress, Spent
from fedab_client.policy import Policy
from fedab_client.storage import FileStorage, MemoryStorage
from fedab_common.credentials import check_token
from fedab_common.errors import OutOfStep
from fedab_common.wire import rpcs
from fedab_common.wire.connection import AsyncConnection, Connection
from fedab_common.wire.v1.device_pb2 import GetTaskRequest

_TOO_LATE = Progress("waiting", retry_after=0.01, reason="The step closed before the answer came.")


class _Local:
    """What a device can do without a network."""

    def __init__(self, state: str | PathLike[str] | None, policy: Policy | None) -> None:
        storage = MemoryStorage() if state is None else FileStorage(Path(state))
        self._participant = Participant(storage, policy or Policy())

    def record(self, experiment: str, values: Mapping[str, SupportsFloat | None]) -> None:
        """Keeps outcomes on the device, by column name; None or NaN takes one back.

        A collection uses the values that stand when the device joins it.
        """
        self._participant.record(experiment, values)

    def forget(self, experiment: str) -> None:
        """Erases the enrolment, the outcomes and any keys. The ledger keeps what was spent."""
        self._participant.forget(experiment)

    def arms(self) -> dict[str, str]:
        """This device's arm in each experiment in which it is enrolled."""
        return self._participant.arms()

    def spec(self, experiment: str) -> dict[str, Any]:
        """What the experiment collects and at what (ε, δ), with the keys of its TOML file."""
        return self._participant.spec(experiment).model_dump(mode="json", exclude_none=True)

    def progress(self, experiment: str) -> Progress:
        """Where the device stood after its last step."""
        return self._participant.progress(experiment)

    def spent(self) -> Spent:
        """The privacy spent over all experiments."""
        return self._participant.spent()


def _pause(progress: Progress, give_up: float | None) -> float | None:
    """How long to sleep before the next step; None when it is time to return."""
    pause = progress.retry_after * random.uniform(0.75, 1.25)
    if progress.done or (give_up is not None and time.monotonic() >= give_up):
        return None
    return pause if give_up is None else max(min(pause, give_up - time.monotonic()), 0)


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
        """Returns this device's arm. Once enrolled, it answers without the network.

        `token` is an enrolment token or key. Give `arm` if the spec has assignment = "device".
        """
        request = self._participant.enrol_request(experiment, arm)
        if isinstance(request, str):
            return request
        token = token and check_token("enrolment token", token)
        return self._participant.enrolled(
            experiment, self._connection.call(rpcs.ENROL, request, token)
        )

    def step(self, experiment: str) -> Progress:
        """Asks the server what to do, and does at most one step of the collection."""
        ticket = self._participant.ticket(experiment)
        if isinstance(ticket, Progress):
            return ticket
        task = self._connection.call(
            rpcs.GET_TASK, GetTaskRequest(experiment=experiment), ticket.credential
        )
        answer = self._participant.handle(experiment, ticket, task)
        if isinstance(answer, Progress):
            return answer
        try:
            self._connection.call(*answer, ticket.credential)
        except OutOfStep:
            return _TOO_LATE
        return self._participant.accepted(experiment, task)

    def participate(self, experiment: str, *, timeout: float | None = None) -> Progress:
        """Steps and waits until this device's part is over, or `timeout` seconds have passed."""
        give_up = None if timeout is None else time.monotonic() + timeout
        while (pause := _pause(progress := self.step(experiment), give_up)) is not None:
            time.sleep(pause)
        return progress

    def close(self) -> None:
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
        # A fleet passes the connection that its devices share, and closes it itself.
        self._owns_connection = isinstance(server, str)
        if isinstance(server, str):
            server = AsyncConnection(server, ca=ca, insecure=insecure, patience=patience)
        self._connection = server
        super().__init__(state, policy)

    async def enrol(
        self, experiment: str, *, token: str | None = None, arm: str | None = None
    ) -> str:
        """See `Device.enrol`."""
        request = self._participant.enrol_request(experiment, arm)
        if isinstance(request, str):
            return request
        token = token and check_token("enrolment token", token)
        response = await self._connection.call(rpcs.ENROL, request, token)
        return self._participant.enrolled(experiment, response)

    async def step(self, experiment: str) -> Progress:
        """See `Device.step`."""
        ticket = self._participant.ticket(experiment)
        if isinstance(ticket, Progress):
            return ticket
        request = GetTaskRequest(experiment=experiment)
        task = await self._connection.call(rpcs.GET_TASK, request, ticket.credential)
        answer = self._participant.handle(experiment, ticket, task)
        if isinstance(answer, Progress):
            return answer
        try:
            await self._connection.call(*answer, ticket.credential)
        except OutOfStep:
            return _TOO_LATE
        return self._participant.accepted(experiment, task)

    async def participate(self, experiment: str, *, timeout: float | None = None) -> Progress:
        """See `Device.participate`."""
        give_up = None if timeout is None else time.monotonic() + timeout
        while (pause := _pause(progress := await self.step(experiment), give_up)) is not None:
            await asyncio.sleep(pause)
        return progress

    async def close(self) -> None:
        if self._owns_connection:
            await self._connection.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
