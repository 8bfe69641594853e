"""AnalystService: checks the token, and runs one transaction off the event loop."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from typing import TypeVar

from sqlalchemy import Connection

from fedab_common.errors import AccessDenied, FedabError, Unavailable
from fedab_common.wire import rpcs
from fedab_common.wire.connection import AsyncConnection
from fedab_common.wire.rpcs import Request
from fedab_common.wire.v1 import analyst_pb2 as pb
from fedab_server.aggregator.calls import admin
from fedab_server.aggregator.trustee_link import TrusteeLink
from fedab_server.database.transactions import Database
from fedab_server.serving.access import Secret
from fedab_server.serving.handlers import Routes

In = TypeVar("In")
Out = TypeVar("Out")
Operation = Callable[[Connection, In], Out]


class AnalystService:
    def __init__(
        self,
        database: Database,
        secret: Secret,
        estimator: AsyncConnection,
        estimator_token: str | None,
        trustee: TrusteeLink,
        wake: Callable[[], None],
    ) -> None:
        self._database = database
        self._secret = secret
        self._estimator = estimator
        self._estimator_token = estimator_token
        self._trustee = trustee
        self._wake = wake
        # Its own threads, so that a status call never queues behind devices' writes.
        self._threads = ThreadPoolExecutor(4)

    def register(self, routes: Routes) -> None:
        for rpc, operation in admin.READING.items():
            routes.add(rpc, self._reading(operation))
        for rpc, operation in admin.WRITING.items():
            routes.add(rpc, self._writing(operation))
        routes.add(rpcs.CREATE_EXPERIMENT, self._create)
        routes.add(rpcs.GET_RESULT, self._get_result)

    def close(self) -> None:
        self._threads.shutdown()

    def _reading(
        self, operation: Operation[Request, Out]
    ) -> Callable[[Request, str], Awaitable[Out]]:
        return lambda request, token: self._run(self._database.read, operation, request, token)

    def _writing(
        self, operation: Operation[Request, Out]
    ) -> Callable[[Request, str], Awaitable[Out]]:
        async def answer(request: Request, token: str) -> Out:
            response = await self._run(self._database.write, operation, request, token)
            self._wake()
            return response

        return answer

    async def _run(
        self,
        transaction: Callable[[], AbstractContextManager[Connection]],
        operation: Operation[In, Out],
        request: In,
        token: str,
    ) -> Out:
        self._secret.require(token)

        def run() -> Out:
            with transaction() as connection:
                return operation(connection, request)

        return await asyncio.wrap_future(self._threads.submit(run))

    async def _create(self, request: pb.CreateExperimentRequest, token: str) -> pb.Status:
        self._secret.require(token)
        spec = admin.deployable(request)
        if spec.aggregation.trustee:
            with suppress(Unavailable):  # devices can enrol and report meanwhile
                await asyncio.to_thread(self._trustee.check_key, spec)
        return await self._run(self._database.write, admin.create, (spec, request), token)

    async def _get_result(self, request: pb.GetResultRequest, token: str) -> pb.GetResultResponse:
        release = await self._run(self._database.read, admin.estimate_request, request, token)
        try:
            result = await self._estimator.call(rpcs.ESTIMATE, release, self._estimator_token)
        except Unavailable as error:
            raise Unavailable(
                f"The sums are safely stored, but the estimator is down. {error}"
            ) from None
        except AccessDenied:
            raise FedabError(
                "The sums are safely stored, but the estimator refused the aggregator. Give both "
                "the same --estimator-token."
            ) from None
        return pb.GetResultResponse(
            result=result, plan=release.plan, totals=release.totals, release=release.release
        )
