"""Puts one replica of the aggregator together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path

from fedab_common import limits
from fedab_common.errors import InvalidInput
from fedab_common.wire.connection import AsyncConnection
from fedab_server.aggregator.calls.analyst_service import AnalystService, Credentials
from fedab_server.aggregator.calls.analysts import Analysts
from fedab_server.aggregator.calls.device_service import DeviceService
from fedab_server.aggregator.calls.long_poll import LongPolls
from fedab_server.aggregator.jobs.coordinator import Coordinator
from fedab_server.aggregator.jobs.erasure import keep_erasing
from fedab_server.aggregator.jobs.monitor import watch_reports, watch_trustees
from fedab_server.aggregator.jobs.pool import Pool
from fedab_server.aggregator.store import schema
from fedab_server.aggregator.trustee_link import KnownTrustee, TrusteeLink
from fedab_server.aggregator.waves.outages import Heartbeat
from fedab_server.database import migrate
from fedab_server.database.transactions import Database
from fedab_server.serving.access import RateLimit, Reloadable, Secret, check_distinct
from fedab_server.serving.handlers import Routes
from fedab_server.serving.listener import Listener
from fedab_server.serving.server import Serving, serve
from fedab_server.serving.sources import SourceLimit


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A token or key may be @FILE, which a reload reads again."""

    listener: Listener
    database: str = field(repr=False)
    estimator: str
    ca: Path | None = None
    analyst_token: str | None = field(default=None, repr=False)
    reader_token: str | None = field(default=None, repr=False)
    analysts: Path | None = None
    estimator_token: str | None = field(default=None, repr=False)
    enrolment_key: str | None = field(default=None, repr=False)
    trustee: str | None = None
    trustee_token: str | None = field(default=None, repr=False)
    trustee_ca: Path | None = None
    trustees: Path | None = None
    workers: int = 0
    lease_seconds: float = 10.0
    max_devices: int = limits.MAX_DEVICES
    max_rate: int = 20_000
    source_calls: int | None = None
    source_enrolments: int | None = None
    trusted_proxies: tuple[str, ...] = ()
    erase_after_days: float | None = None
    drain_seconds: float = 0.0


def _read_credentials(settings: Settings) -> Credentials:
    analysts = Analysts(settings.analyst_token, settings.reader_token, settings.analysts)
    key = Secret("enrolment key", settings.enrolment_key)
    estimator = Secret("estimator token", settings.estimator_token, sent=True)
    token = Secret("trustee token", settings.trustee_token, sent=True)
    insecure, ca = settings.listener.insecure, settings.trustee_ca or settings.ca
    default = KnownTrustee("", settings.trustee, token, ca, insecure) if settings.trustee else None
    link = TrusteeLink.read(default, settings.trustees, insecure)
    for sent in (token, *(trustee.secret for trustee in link.trustees)):
        check_distinct(*analysts.secrets, key, estimator, sent)
    return Credentials(analysts, key, estimator, link)


@asynccontextmanager
async def serve_aggregator(settings: Settings) -> AsyncIterator[Serving]:
    credentials = Reloadable(lambda: _read_credentials(settings))
    settings.listener.check(credentials.current.analysts.required)
    if settings.erase_after_days is not None and not settings.erase_after_days >= 0:
        raise InvalidInput("--erase-after-days must be a number of days, from 0.")
    sources = SourceLimit(
        settings.source_calls, settings.source_enrolments, settings.trusted_proxies
    )

    def trustees() -> TrusteeLink:
        return credentials.current.trustees

    async with AsyncExitStack() as stack:
        estimator = AsyncConnection(
            settings.estimator,
            ca=settings.ca,
            insecure=settings.listener.insecure,
            patience=0,
            largest_response=limits.MAX_RELEASE_BYTES,
        )
        stack.push_async_callback(estimator.close)
        database = Database(settings.database, create=True)
        stack.callback(database.close)
        await asyncio.to_thread(migrate.upgrade, database, schema.MIGRATIONS)
        pool = Pool(database, trustees, settings.workers)
        stack.push_async_callback(asyncio.to_thread, pool.close)
        long_polls, heartbeat = LongPolls(), Heartbeat(database)
        coordinator = Coordinator(
            database, heartbeat, pool, settings.lease_seconds, long_polls.release
        )

        routes = Routes(sources)
        DeviceService(
            database,
            heartbeat,
            lambda token: credentials.current.is_enrolment_key(token),
            RateLimit(settings.max_rate),
            settings.max_devices,
            coordinator.wake,
            long_polls,
        ).register(routes)
        analysts = AnalystService(database, credentials, estimator, coordinator.wake)
        analysts.register(routes)
        stack.callback(analysts.close)

        serving = await stack.enter_async_context(
            serve(settings.listener, routes, probe=database.check, reload=credentials.reload)
        )
        if settings.erase_after_days is not None:
            erasing = asyncio.create_task(keep_erasing(database, settings.erase_after_days))
            stack.callback(erasing.cancel)
        if settings.listener.metrics:
            for gauge in (watch_trustees(trustees), watch_reports(database)):
                stack.callback(asyncio.create_task(gauge).cancel)
        background = asyncio.create_task(coordinator.run())
        try:
            yield serving
            await serving.drain(settings.drain_seconds)
        finally:
            long_polls.close()
            coordinator.stop()
            await background
