"""DeviceService: limits the rate, batches, and calls the store."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

from fedab_common import credentials, limits
from fedab_common.errors import FedabError, InvalidInput
from fedab_common.wire import rpcs
from fedab_common.wire.v1 import device_pb2 as pb
from fedab_server.access import RateLimit
from fedab_server.aggregator import answers, enrolment, tasks
from fedab_server.aggregator.answers import Answer
from fedab_server.aggregator.batcher import Batcher
from fedab_server.aggregator.enrolment import Applicant
from fedab_server.aggregator.store.database import Database
from fedab_server.handlers import Handler, Routes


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
        hashed = request.credential_hash
        self._rate.admit(b"enrol" + hashed[:32])
        applicant = Applicant(
            hashed, request.arm, credentials.digest(token), self._is_enrolment_key(token)
        )
        return await self._enrolments.submit(request.experiment, applicant)

    async def _get_task(self, request: pb.GetTaskRequest, credential: str) -> pb.Task:
        self._rate.admit(hashed := _hash(credential))
        return await self._tasks.submit(request.experiment, hashed)

    async def _answer(self, step: int, request: rpcs.StepRequest, credential: str) -> pb.Accepted:
        self._rate.admit(_hash(credential))
        fields = [getattr(request, name) for name in answers.FIELDS[step]]
        answer = Answer.of(credential, request.collection, fields)
        if await self._answers.submit((request.experiment, step), answer):
            self._wake()
        return pb.Accepted()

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
    calls = request.calls
    if not 1 <= len(calls) <= limits.MAX_CALLS_PER_BATCH or any(
        c.method not in handlers for c in calls
    ):
        raise InvalidInput(
            f"A batch holds 1 to {limits.MAX_CALLS_PER_BATCH} calls of {', '.join(handlers)}."
        )
    batch = pb.BatchResponse()
    for reply in await asyncio.gather(*(handlers[c.method](c.request, c.token) for c in calls)):
        batch.replies.add(code=reply.code.value[0], details=reply.details, response=reply.response)
    return batch


def _hash(credential: str) -> bytes:
    if len(credential) < credentials.SHORTEST:
        raise tasks.stranger()
    return credentials.digest(credential)
