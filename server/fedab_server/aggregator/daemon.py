"""Puts one replica of the aggregator together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path

from fedab_common import limits
from fedab_common.wire.connection import AsyncConnection
from fedab_server.aggregator.calls.analyst_service import AnalystService
from fedab_server.aggregator.calls.device_service import DeviceService
from fedab_server.aggregator.calls.long_poll import LongPolls
from fedab_server.aggregator.jobs.coordinator import Coordinator
from fedab_server.aggregator.jobs.pool import Pool
from fedab_server.aggregator.store import schema
from fedab_server.aggregator.trustee_link import TrusteeLink
from fedab_server.database import migrate
from fedab_server.database.transactions import Database
from fedab_server.serving.access import RateLimit, Secret, check_distinct
from fedab_server.serving.handlers import Routes
from fedab_server.serving.listener import Listener
from fedab_server.serving.server import Serving, serve
from fedab_server.serving.sources import SourceLimit


@dataclass(frozen=True, kw_only=True)
class Settings:
    listener: Listener
    database: str = field(repr=False)
    estimator: str
    ca: Path | None = None
    analyst_token: str | None = field(default=None, repr=False)
    estimator_token: str | None = field(default=None, repr=False)
    enrolment_key: str | None = field(default=None, repr=False)
    trustee: str | None = None
    trustee_token: str | None = field(default=None, repr=False)
    trustee_ca: Path | None = None
    workers: int = 0
    lease_seconds: float = 10.0
    max_devices: int = limits.MAX_DEVICES
    max_rate: int = 20_000
    source_calls: int | None = None
    source_enrolments: int | None = None
    trusted_proxies: tuple[str, ...] = ()


@asynccontextmanager
async def serve_aggregator(settings: Settings) -> AsyncIterator[Serving]:
    analyst = Secret("analyst token", settings.analyst_token)
    key = Secret("enrolment key", settings.enrolment_key)
    check_distinct(
        analyst,
        key,
        Secret("estimator token", settings.estimator_token),
        Secret("trustee token", settings.trustee_token),
    )
    settings.listener.check([analyst])
    sources = SourceLimit(
        settings.source_calls, settings.source_enrolments, settings.trusted_proxies
    )
    # Only a server with no credentials at all, for development, lets anyone enrol.
    open_to_all = analyst.digest is None and key.digest is None

    async with AsyncExitStack() as stack:
        estimator = AsyncConnection(
            settings.estimator, ca=settings.ca, insecure=settings.listener.insecure, patience=0
        )
        stack.push_async_callback(estimator.close)
        database = Database(settings.database, create=True)
        stack.callback(database.close)
        await asyncio.to_thread(migrate.upgrade, database, schema.MIGRATIONS)
        trustee_token = settings.trustee_token and settings.trustee_token.strip()
        trustee = TrusteeLink(
            settings.trustee,
            trustee_token,
            settings.trustee_ca or settings.ca,
            settings.listener.insecure,
        )
        if settings.trustee:
            trustee.connection()  # a malformed address or CA stops start-up
        pool = Pool(database, trustee, settings.workers)
        stack.push_async_callback(asyncio.to_thread, pool.close)
        long_polls = LongPolls()
        coordinator = Coordinator(database, pool, settings.lease_seconds, long_polls.release)

        routes = Routes(sources)
        DeviceService(
            database,
            lambda token: open_to_all or key.matches(token),
            RateLimit(settings.max_rate),
            settings.max_devices,
            coordinator.wake,
            long_polls,
        ).register(routes)
        token = settings.estimator_token and settings.estimator_token.strip()
        analysts = AnalystService(database, analyst, estimator, token, trustee, coordinator.wake)
        analysts.register(routes)
        stack.callback(analysts.close)

        serving = await stack.enter_async_context(
            serve(settings.listener, routes, probe=database.check)
        )
        background = asyncio.create_task(coordinator.run())
        try:
            yield serving
        finally:
            long_polls.close()
            coordinator.stop()
            await background
