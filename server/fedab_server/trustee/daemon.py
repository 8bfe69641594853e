"""Puts one replica of the trustee together."""

import asyncio
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, closing
from pathlib import Path

from fedab_common import limits
from fedab_common.trustee import keys
from fedab_common.wire import rpcs
from fedab_common.wire.rpcs import Request, Response, Rpc
from fedab_server.database import migrate
from fedab_server.database.transactions import Database
from fedab_server.serving.access import Reloadable
from fedab_server.serving.handlers import Routes
from fedab_server.serving.listener import Listener
from fedab_server.serving.server import Serving, serve
from fedab_server.trustee.aggregators import Aggregator, Aggregators
from fedab_server.trustee.custody import Custody, read_key
from fedab_server.trustee.rule import Trustee
from fedab_server.trustee.schema import MIGRATIONS

_THREADS = 2  # one computes while the other waits for the disk; more would only take memory
_MAX_REQUEST_BYTES = 3 * limits.MAX_MESSAGE_BYTES  # a spec, a plan and a chunk


@asynccontextmanager
async def serve_trustee(
    listener: Listener,
    location: str,
    key: Path,
    token: str | None,
    mark: Path | None = None,
    aggregators: Path | None = None,
) -> AsyncIterator[Serving]:
    callers = Reloadable(lambda: Aggregators(token, aggregators))
    listener.check(callers.current.required)
    private, routes = read_key(key), Routes()

    def add(rpc: Rpc[Request, Response], work: Callable[[Request, Aggregator], Response]) -> None:
        async def answer(request: Request, token: str) -> Response:
            caller = callers.current.identify(token)
            return await asyncio.wrap_future(threads.submit(work, request, caller))

        routes.add(rpc, answer)

    with closing(Database(location)) as database, ThreadPoolExecutor(_THREADS) as threads:
        await asyncio.to_thread(migrate.upgrade, database, MIGRATIONS)
        store = Custody(database, keys.public(private), mark or key.with_name(f"{key.name}.mark"))
        await asyncio.to_thread(store.check)
        trustee = Trustee(private, store)
        add(rpcs.GET_KEY, trustee.get_key)
        add(rpcs.ADD_CHUNK, trustee.add_chunk)
        add(rpcs.OPEN_SUM, trustee.open_sum)
        async with serve(
            listener,
            routes,
            probe=store.check,
            reload=callers.reload,
            max_request_bytes=_MAX_REQUEST_BYTES,
        ) as serving:
            yield serving
