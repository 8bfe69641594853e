"""DeviceService: limits the rate, batches, and calls the store."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, TypeVar

from fedab_common import credentials, limits
from fedab_common.errors import AccessDenied, FedabError, InvalidInput
from fedab_common.wire import rpcs
from fedab_common.wire.status import Code
from fedab_common.wire.v1 import device_pb2 as pb
from fedab_server.aggregator.calls import answers, enrolment, tasks
from fedab_server.aggregator.calls.answers import Answer
from fedab_server.aggregator.calls.enrolment import Applicant
from fedab_server.aggregator.store import experiments
from fedab_server.database.transactions import Database
from fedab_server.serving.access import RateLimit
from fedab_server.serving.batcher import Batcher
from fedab_server.serving.handlers import Handler, Reply, Routes

Out = TypeVar("Out")


class DeviceService:
    def __init__(
        self,
        database: Database,
        is_enrolment_key: Callable[[str], bool],
        rate: RateLimit,
        max_devices: int,
        wake: Callable[[], None],
    ) -> None:
        self._database = database
        self._is_enrolment_key = is_enrolment_key
        self._rate = rate
        self._max_devices = max_devices
        self._wake = wake
        self._names: set[str] = set()
        self._lookups = Batcher(self._look_up_all)
        self._enrolments = Batcher(self._enrol_all)
        self._tasks = Batcher(self._get_all)
        self._answers = Batcher(self._accept_all)

    def register(self, routes: Routes) -> None:
        steps: tuple[rpcs.Rpc[Any, pb.Accepted], ...] = (
            rpcs.ADVERTISE_KEYS,
            rpcs.SEND_SHARES,
            rpcs.UPLOAD_COUNTS,
            rpcs.REVEAL_SHARES,
        )
        handlers = {
            rpcs.ENROL.method: routes.add(rpcs.ENROL, self._enrol),
            rpcs.GET_TASK.method: routes.add(rpcs.GET_TASK, self._get_task),
        }
        for step, rpc in enumerate(steps, 1):
            handlers[rpc.method] = routes.add(rpc, partial(self._answer, step))
        routes.add(rpcs.BATCH, partial(_batch, handlers))

    async def _enrol(self, request: pb.EnrolRequest, token: str) -> pb.EnrolResponse:
        name, hashed = request.experiment, request.credential_hash
        has_key = self._is_enrolment_key(token)
        if not await self._exists(name):
            raise experiments.not_found(name) if has_key else enrolment.denied()
        self._rate.admit(b"enrol" + hashed[:32])
        applicant = Applicant(hashed, request.arm, credentials.digest(token), has_key)
        return await self._unless_stranger(self._enrolments.submit(name, applicant))

    async def _get_task(self, request: pb.GetTaskRequest, credential: str) -> pb.Task:
        hashed = await self._admit(request.experiment, credential)
        return await self._unless_stranger(self._tasks.submit(request.experiment, hashed))

    async def _answer(self, step: int, request: rpcs.StepRequest, credential: str) -> pb.Accepted:
        await self._admit(request.experiment, credential)
        fields = [getattr(request, name) for name in answers.FIELDS[step]]
        answer = Answer.of(credential, request.collection, fields)
        if await self._unless_stranger(self._answers.submit((request.experiment, step), answer)):
            self._wake()
        return pb.Accepted()

    async def _admit(self, name: str, credential: str) -> bytes:
        if len(credential) < credentials.SHORTEST or not await self._exists(name):
            raise tasks.stranger()
        self._rate.admit(hashed := credentials.digest(credential))
        return hashed

    async def _unless_stranger(self, answer: Awaitable[Out]) -> Out:
        try:
            return await answer
        except AccessDenied:
            self._rate.refund()
            raise

    async def _exists(self, name: str) -> bool:
        """Made-up names share one read, and never reach a write. No experiment is ever deleted."""
        if name not in self._names and await self._lookups.submit(None, name):
            self._names.add(name)
        return name in self._names

    def _look_up_all(self, _: None, batch: list[str]) -> list[bool]:
        with self._database.read() as connection:
            found = experiments.existing(connection, batch)
        return [name in found for name in batch]

    def _enrol_all(self, name: str, batch: list[Applicant]) -> list[pb.EnrolResponse | FedabError]:
        with self._database.write() as connection:
            return enrolment.enrol(connection, name, batch, self._max_devices)

    def _get_all(self, name: str, batch: list[bytes]) -> list[pb.Task | FedabError]:
        with self._database.read() as connection:
            return tasks.get_tasks(connection, name, batch)

    def _accept_all(self, key: tuple[str, int], batch: list[Answer]) -> list[bool | FedabError]:
        with self._database.write() as connection:
            return answers.accept(connection, *key, batch)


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
