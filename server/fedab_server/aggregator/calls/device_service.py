"""DeviceService: admits, batches, and calls the store."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from sqlalchemy import Connection

from fedab_common import credentials, limits
from fedab_common.errors import AccessDenied, FedabError, InvalidInput
from fedab_common.secagg.step import Step
from fedab_common.wire import rpcs
from fedab_common.wire.status import Code
from fedab_common.wire.v1 import device_pb2 as pb
from fedab_common.wire.v1.rollout_pb2 import Rollout
from fedab_server.aggregator.calls import answers, enrolment, reporting, rollouts, tasks
from fedab_server.aggregator.calls.answers import Answer
from fedab_server.aggregator.calls.credential_check import CredentialCheck
from fedab_server.aggregator.calls.enrolment import Applicant
from fedab_server.aggregator.calls.long_poll import LongPolls
from fedab_server.aggregator.store import experiments
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.waves.outages import Heartbeat
from fedab_server.database.transactions import Database
from fedab_server.serving.access import RateLimit
from fedab_server.serving.batcher import Batcher, Item, Key, Out
from fedab_server.serving.handlers import Handler, Reply, Routes


class DeviceService:
    def __init__(
        self,
        database: Database,
        heartbeat: Heartbeat,
        is_enrolment_key: Callable[[str], bool],
        rate: RateLimit,
        max_devices: int,
        wake: Callable[[], None],
        long_polls: LongPolls,
    ) -> None:
        self._is_enrolment_key = is_enrolment_key
        self._rate = rate
        self._wake = wake
        self._long_polls = long_polls
        self._credentials = CredentialCheck(database, rate)
        read, write = database.read, heartbeat.device_write
        self._enrolments = _batched(write, partial(enrolment.enrol, max_devices=max_devices))
        self._specs = _batched(read, enrolment.get_specs)
        self._rollouts = _batched(read, _find_rollouts)
        self._erased = _batched(read, _find_erased)
        self._tasks = _batched(read, tasks.get_tasks)
        self._answers = _batched(write, answers.accept)
        self._declines = _batched(write, answers.decline)
        self._reports = _batched(write, reporting.accept)

    def register(self, routes: Routes) -> None:
        served: dict[rpcs.Rpc[Any, Any], Any] = {
            rpcs.ENROL: self._enrol,
            rpcs.GET_SPEC: self._get_spec,
            rpcs.GET_ROLLOUT: lambda request, _: self._rollouts.submit(None, request.experiment),
            rpcs.GET_TASK: self._or_if_erased(self._get_task, tasks.after_erasure),
            **{rpc: partial(self._answer, step) for rpc, step in rpcs.STEP_OF.items()},
            rpcs.DECLINE: self._decline,
            rpcs.SEND_REPORT: self._or_if_erased(self._send_report, reporting.after_erasure),
        }
        handlers = {rpc.method: routes.add(rpc, answer) for rpc, answer in served.items()}
        routes.add(rpcs.BATCH, partial(_batch, handlers))

    def _or_if_erased(
        self, answer: Callable[[Any, str], Awaitable[Out]], last_word: Callable[[Experiment], Out]
    ) -> Callable[[Any, str], Awaitable[Out]]:
        """Has a call tell a device that its part is over, if all devices' rows are erased.

        Nobody can be told from a stranger then, so `last_word` says no more than the rollout does.
        """

        async def answering(request: Any, credential: str) -> Out:
            try:
                return await answer(request, credential)
            except AccessDenied:
                if experiment := await self._erased.submit(None, request.experiment):
                    return last_word(experiment)
                raise

        return answering

    async def _enrol(self, request: pb.EnrolRequest, token: str) -> pb.EnrolResponse:
        response = await self._apply(self._enrolments, request, token)
        if not response.uncounted:
            self._credentials.remember(request.experiment, request.credential_hash)
        return response

    async def _get_spec(self, request: pb.EnrolRequest, token: str) -> pb.GetSpecResponse:
        return await self._apply(self._specs, request, token)

    async def _apply(
        self, batcher: Batcher[str, Applicant, Out], request: pb.EnrolRequest, token: str
    ) -> Out:
        applicant = Applicant(
            request.credential_hash,
            request.arm,
            credentials.digest(token),
            self._is_enrolment_key(token),
            request.accepts_uncounted,
        )
        applicant = await self._credentials.admit_applicant(request.experiment, applicant, token)
        try:
            return await batcher.submit(request.experiment, applicant)
        except AccessDenied:  # a token that is used up, or a key that no longer admits
            self._rate.refund()
            raise

    async def _get_task(self, request: pb.GetTaskRequest, credential: str) -> pb.Task:
        name, until = request.experiment, _until(request.wait_seconds)
        return await self._next_task(name, await self._credentials.admit(name, credential), until)

    async def _answer(self, step: Step, request: rpcs.StepRequest, credential: str) -> pb.Accepted:
        name, wait = request.experiment, getattr(request, "wait_seconds", 0.0)
        until, mark = _until(wait), self._long_polls.mark(name)
        hashed = await self._credentials.admit(name, credential)
        taken = await self._answers.submit((name, step), Answer.of(step, credential, request))
        if taken.closed_step:
            self._wake()
        if not wait > 0:
            return pb.Accepted()
        if taken.step_is_open or taken.closed_step:  # so there is no need to look for a task yet
            await self._long_polls.wait(name, mark, until)
        return pb.Accepted(next=await self._next_task(name, hashed, until))

    async def _decline(self, request: pb.DeclineRequest, credential: str) -> pb.Accepted:
        hashed = await self._credentials.admit(request.experiment, credential)
        if await self._declines.submit(request.experiment, (hashed, request.collection)):
            self._wake()
        return pb.Accepted()

    async def _send_report(
        self, request: pb.SendReportRequest, credential: str
    ) -> pb.SendReportResponse:
        hashed = await self._credentials.admit(request.experiment, credential)
        return await self._reports.submit(None, reporting.Sent.of(request, hashed))

    async def _next_task(self, name: str, hashed: bytes, until: float) -> pb.Task:
        while True:
            mark = self._long_polls.mark(name)
            task = await self._tasks.submit(name, hashed)
            if not task.HasField("wait"):
                return task
            looked = time.monotonic()
            if not await self._long_polls.wait(name, mark, until):
                held = time.monotonic() - looked
                task.retry_after_seconds = max(task.retry_after_seconds - held, 0)
                if task.HasField("window_left_seconds"):
                    task.window_left_seconds -= held
                return task


def _batched(
    transaction: Callable[[], AbstractContextManager[Connection]],
    work: Callable[[Connection, Key, list[Item]], Sequence[Out | FedabError]],
) -> Batcher[Key, Item, Out]:
    """A batcher that runs `work` on each batch, in one transaction."""

    def run(key: Key, batch: list[Item]) -> Sequence[Out | FedabError]:
        with transaction() as connection:
            return work(connection, key, batch)

    return Batcher(run)


def _find_rollouts(connection: Connection, _: None, names: list[str]) -> list[Rollout | FedabError]:
    found = {e.name: rollouts.of(e) for e in experiments.existing(connection, names)}
    return [found.get(name) or experiments.not_found(name) for name in names]


def _find_erased(connection: Connection, _: None, names: list[str]) -> list[Experiment | None]:
    found = {e.name: e for e in experiments.existing(connection, names) if e.erased}
    return [found.get(name) for name in names]


def _until(wait_seconds: float) -> float:
    wait = min(wait_seconds, limits.MAX_HOLD_SECONDS) if wait_seconds > 0 else 0.0
    return asyncio.get_running_loop().time() + wait


async def _batch(
    handlers: dict[str, Handler], request: pb.BatchRequest, _: str
) -> pb.BatchResponse:
    if not 1 <= len(request.calls) <= limits.MAX_CALLS_PER_BATCH:
        raise InvalidInput(f"A batch holds 1 to {limits.MAX_CALLS_PER_BATCH} calls.")

    async def unknown(_request: bytes, _token: str) -> Reply:
        return Reply(Code.UNIMPLEMENTED, f"A batch carries only {', '.join(handlers)}.")

    calls = (handlers.get(call.method, unknown)(call.request, call.token) for call in request.calls)
    batch = pb.BatchResponse()
    for reply in await asyncio.gather(*calls):
        batch.replies.add(code=reply.code.value[0], details=reply.details, response=reply.response)
    return batch
