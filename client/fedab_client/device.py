"""The device that an app embeds, for plain code and for asyncio."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, Self, overload

from fedab_client import flows
from fedab_client.flows import Call, Flow, Out
from fedab_client.participant import Participant
from fedab_client.policy import Policy
from fedab_client.progress import Progress, Spent
from fedab_client.storage import FileStorage, MemoryStorage
from fedab_client.values import Recorded
from fedab_common.errors import FedabError, NotFound, Unavailable
from fedab_common.wire.connection import AsyncConnection, Connection

_FRESH_SECONDS = 30.0
_log = logging.getLogger("fedab_client")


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

    def __init__(
        self,
        state: str | PathLike[str] | None,
        policy: Policy | None,
        on_change: Callable[[str, str], object] | None,
    ) -> None:
        storage = MemoryStorage() if state is None else FileStorage(Path(state))
        self._participant = Participant(storage, policy or Policy())
        self._asked: dict[str, float] = {}  # when `enrol` last asked for the rollout
        self._on_change = on_change
        self._told: dict[str, str] = {}  # the arm that the app was last given
        self._fell_back: set[str] = set()

    def record(self, experiment: str, values: Recorded) -> None:
        """Keeps outcomes on the device, by column name, and a segment's value as text.

        Several values of a column are combined as the spec says; None takes them all back. A wave
        uses those that stand when the device joins it, at the end of the spec's window, or when the
        device learns of a stop.
        """
        try:
            self._participant.record(experiment, values)
        except (NotFound, Unavailable) as error:
            if experiment not in self._fell_back:  # whose state file may be what failed
                raise
            _log.warning("A value was not recorded. %s", error)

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
        """The privacy spent over all experiments, also before the policy's `budget_days`."""
        return self._participant.spent()

    def opt_in(self) -> None:
        """Ends an opt-out. The device may join experiments again, except those that it left."""
        self._note_arms()
        self._participant.opt_in()
        self._announce()  # meanwhile `enrol` gave its fallback, which a stop's arm may not be

    def opted_out(self) -> bool:
        """Whether `opt_out` was called, and `opt_in` has not been since."""
        return self._participant.opted_out()

    def _enrol(
        self, name: str, token: str | None, arm: str | None, fallback: str | None
    ) -> Flow[str]:
        def due() -> bool:
            now = time.monotonic()
            if stale := now - self._asked.get(name, -math.inf) >= _FRESH_SECONDS:
                self._asked[name] = now
            return stale

        if fallback is None:
            shown = yield from flows.join(self._participant, name, token, arm, due)
        else:
            shown = yield from self._enrol_or_fall_back(name, token, arm, fallback)
        self._told[name] = shown
        return shown

    def _enrol_or_fall_back(
        self, name: str, token: str | None, arm: str | None, fallback: str
    ) -> Flow[str]:
        joining = flows.join(self._participant, name, token, arm, due=lambda: False)
        try:
            return (yield from flows.briefly(joining, flows.BRIEF_SECONDS))
        except FedabError as error:
            with suppress(FedabError):
                arms = self._participant.arm_state(name)
                if arms.opted_out:
                    return fallback
                fallback = arms.shown or fallback
            self._fell_back.add(name)
            _log.warning("Enrolling in %r failed, and %r is shown. %s", name, fallback, error)
            return fallback

    def _step(self, name: str | None) -> Flow[Progress | dict[str, Progress]]:
        device = self._participant
        if name is not None:
            return self._announcing(self._one(name, flows.step(device, name)))
        return self._announcing(flows.briefly(flows.step_all(device), flows.STEP_SECONDS))

    def _participate(self, name: str, timeout: float | None) -> Flow[Progress]:
        return self._announcing(
            self._one(name, flows.participate(self._participant, name, timeout))
        )

    def _one(self, name: str, flow: Flow[Progress]) -> Flow[Progress]:
        yield from flows.withdraw(self._participant)
        return (yield from flows.with_rollout_refresh(self._participant, name, flow))

    def _opt_out(self) -> Flow[bool]:
        return self._announcing(flows.opt_out(self._participant))

    def _announcing(self, flow: Flow[Out]) -> Flow[Out]:
        """Runs a flow, and then tells the app of each arm that is not the one it was last given."""
        self._note_arms()
        try:
            return (yield from flow)
        finally:
            self._announce()

    def _note_arms(self) -> None:
        """An app that has not asked for an arm since it started is taken to know the stored one."""
        if self._on_change:
            self._told = self.arms() | self._told

    def _announce(self) -> None:
        if self._on_change:
            for name, arm in self.arms().items():
                if self._told.get(name) != arm:
                    self._told[name] = arm
                    self._on_change(name, arm)


class Device(_Local):
    """One person's device.

    `server` is HOST:PORT, or several replicas separated by commas. `state` is the private file
    that lets the device be stopped at any moment; None keeps the state in memory, so the ledger
    then lasts no longer than the object. TLS is on when `ca` is given or the host is not
    loopback, unless `insecure`. A failed call is retried for `patience` seconds, and then raises
    `Unavailable`; calling again later is always safe. `step()` with no name and `enrol` with a
    `fallback` do neither. `on_change(experiment, arm)` is called, from within `step`,
    `participate`, `opt_out` or `opt_in`, when the arm to show has changed.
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
        on_change: Callable[[str, str], object] | None = None,
    ) -> None:
        self._connection = Connection(server, ca=ca, insecure=insecure, patience=patience)
        super().__init__(state, policy, on_change)

    def enrol(
        self,
        experiment: str,
        *,
        token: str | None = None,
        arm: str | None = None,
        fallback: str | None = None,
    ) -> str:
        """Returns the arm to show: this device's own, the control if the experiment's traffic or
        the device's policy keeps it out, or the one that a stop has named.

        With a `fallback`, it never raises and never retries: a device that cannot enrol gets that
        arm, and one that has enrolled answers without the network. Without one, an enrolled device
        still asks for a stop, briefly and at most twice a minute. Never call it because of an
        outcome. `token` is an enrolment token or key. Give `arm` if the spec has
        assignment = "device".
        """
        return run(self._enrol(experiment, token, arm, fallback), self._connection.call)

    @overload
    def step(self, experiment: str) -> Progress: ...

    @overload
    def step(self, experiment: None = None) -> dict[str, Progress]: ...

    def step(self, experiment: str | None = None) -> Progress | dict[str, Progress]:
        """Does at most one step of a wave, or replaces the report, and returns the progress.

        With no name, it does so for every experiment, and returns their progress by name. That is
        the call for an app's timer: it never retries, and a failed call becomes a `reason`.
        """
        return run(self._step(experiment), self._connection.call)

    def opt_out(self) -> bool:
        """Leaves all experiments for good, erases their outcomes, and withdraws waiting reports.

        The device joins no others until `opt_in`. False means that the server is still to be
        told, which a later `step` does.
        """
        return run(self._opt_out(), self._connection.call)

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
        on_change: Callable[[str, str], object] | None = None,
    ) -> None:
        # A connection that several devices share is closed by whoever made it.
        self._owns_connection = isinstance(server, str)
        if isinstance(server, str):
            server = AsyncConnection(server, ca=ca, insecure=insecure, patience=patience)
        self._connection = server
        super().__init__(state, policy, on_change)

    async def enrol(
        self,
        experiment: str,
        *,
        token: str | None = None,
        arm: str | None = None,
        fallback: str | None = None,
    ) -> str:
        """See `Device.enrol`."""
        return await run_async(self._enrol(experiment, token, arm, fallback), self._connection.call)

    @overload
    async def step(self, experiment: str) -> Progress: ...

    @overload
    async def step(self, experiment: None = None) -> dict[str, Progress]: ...

    async def step(self, experiment: str | None = None) -> Progress | dict[str, Progress]:
        """See `Device.step`."""
        return await run_async(self._step(experiment), self._connection.call)

    async def opt_out(self) -> bool:
        """See `Device.opt_out`."""
        return await run_async(self._opt_out(), self._connection.call)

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
