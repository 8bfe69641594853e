"""AnalystService: checks the token, and runs one transaction off the event loop."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from sqlalchemy import Connection

from fedab_common.errors import AccessDenied, FedabError, Unavailable
from fedab_common.wire import rpcs
from fedab_common.wire.connection import CALL_SECONDS, AsyncConnection
from fedab_common.wire.rpcs import Request
from fedab_common.wire.v1 import analyst_pb2 as pb
from fedab_server.aggregator.calls import admin
from fedab_server.aggregator.calls.analysts import Analysts
from fedab_server.aggregator.calls.audit import AuditLog
from fedab_server.aggregator.trustee_link import TrusteeLink
from fedab_server.database.transactions import Database
from fedab_server.serving.access import Reloadable, Secret
from fedab_server.serving.handlers import Routes

In = TypeVar("In")
Out = TypeVar("Out")
Operation = Callable[[Connection, In], Out]

_ESTIMATE_SECONDS = CALL_SECONDS - 5  # so that the analyst is still there to be told why


@dataclass(frozen=True)
class Credentials:
    """All that the aggregator checks or sends."""

    analysts: Analysts
    enrolment: Secret
    estimator: Secret
    trustees: TrusteeLink

    def is_enrolment_key(self, token: str) -> bool:
        """Only a server with no credentials at all, for development, lets anyone enrol."""
        is_open = self.analysts.admits_anyone and not self.enrolment.digests
        return is_open or self.enrolment.matches(token)


class AnalystService:
    def __init__(
        self,
        database: Database,
        credentials: Reloadable[Credentials],
        estimator: AsyncConnection,
        wake: Callable[[], None],
    ) -> None:
        self._database = database
        self._credentials = credentials
        self._estimator = estimator
        self._wake = wake
        # Its own threads, so that a status call never queues behind devices' writes.
        self._threads = ThreadPoolExecutor(4)

    def register(self, routes: Routes) -> None:
        served: dict[rpcs.Rpc[Any, Any], Any] = {
            **{rpc: self._reading(operation) for rpc, operation in admin.READING.items()},
            **{rpc: self._writing(operation) for rpc, operation in admin.WRITING.items()},
            rpcs.CREATE_EXPERIMENT: self._create,
            rpcs.GET_RESULT: self._get_result,
        }
        audit = AuditLog(lambda token: self._credentials.current.analysts.identify(token))
        for rpc, answer in served.items():
            routes.add(rpc, audit.watching(rpc, answer))

    def close(self) -> None:
        self._threads.shutdown()

    def _reading(
        self, operation: Operation[Request, Out]
    ) -> Callable[[Request, str], Awaitable[Out]]:
        async def answer(request: Request, token: str) -> Out:
            self._credentials.current.analysts.identify(token)
            return await self._run(self._database.read, operation, request)

        return answer

    def _writing(
        self, operation: Operation[Request, Out]
    ) -> Callable[[Request, str], Awaitable[Out]]:
        async def answer(request: Request, token: str) -> Out:
            self._credentials.current.analysts.require_writer(token)
            response = await self._run(self._database.write, operation, request)
            self._wake()
            return response

        return answer

    async def _run(
        self,
        transaction: Callable[[], AbstractContextManager[Connection]],
        operation: Operation[In, Out],
        request: In,
    ) -> Out:
        def run() -> Out:
            with transaction() as connection:
                return operation(connection, request)

        return await asyncio.wrap_future(self._threads.submit(run))

    async def _create(self, request: pb.CreateExperimentRequest, token: str) -> pb.Status:
        self._credentials.current.analysts.require_writer(token)
        spec = admin.deployable(request)
        if spec.aggregation.trustee:
            with suppress(Unavailable):  # devices can enrol and report meanwhile
                await asyncio.to_thread(self._credentials.current.trustees.check, spec)
        return await self._run(self._database.write, admin.create, (spec, request))

    async def _get_result(self, request: pb.GetResultRequest, token: str) -> pb.GetResultResponse:
        release = await self._reading(admin.estimate_request)(request, token)
        own_token = self._credentials.current.estimator.token
        try:
            result = await self._estimator.call(
                rpcs.ESTIMATE, release, own_token, _ESTIMATE_SECONDS
            )
        except Unavailable as error:
            raise Unavailable(
                f"The sums are safely stored, but the estimator is down or busy. {error}"
            ) from None
        except AccessDenied:
            raise FedabError(
                "The sums are safely stored, but the estimator refused the aggregator. Give both "
                "the same --estimator-token."
            ) from None
        if request.result_only:
            return pb.GetResultResponse(result=result)
        return pb.GetResultResponse(
            result=result, plan=release.plan, totals=release.totals, release=release.release
        )
