"""Measures the database's bytes a device, and holds the guide's table to them. Run it with -s."""

import asyncio
import re
from contextlib import closing

import pytest

from fedab_common.credentials import digest, new_token
from fedab_common.wire import rpcs
from fedab_server.database.transactions import Database
from tests.deploy.guide import TEXT
from tests.support.system import KEY, running
from tests.trustee.rig import TOKEN, Experiment, running_trustee

pytestmark = pytest.mark.chaos

DEVICES, BATCH = 20_000, 250
METRICS = [{"name": "x", "bounds": [0, 1], "missing": 0}]
SIZE = {
    "sqlite": "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size",
    "postgresql": "SELECT pg_database_size(current_database())",
}


def size(location):
    with closing(Database(location)) as database, database.read() as connection:
        return connection.exec_driver_sql(SIZE[connection.dialect.name]).scalar()


async def send_all(system, rpc, requests):
    calls = [
        {"method": rpc.method, "token": token, "request": request.SerializeToString()}
        for token, request in requests
    ]
    for start in range(0, len(calls), BATCH):
        batch = rpcs.BATCH.request(calls=calls[start : start + BATCH])
        replies = (await system.link.call(rpcs.BATCH, batch, None)).replies
        assert not any(reply.code for reply in replies), replies[0].details


async def test_the_guides_figures_cover_what_is_stored(tmp_path, any_database):
    credentials = [new_token() for _ in range(DEVICES)]
    async with (
        running_trustee(tmp_path) as trustee,
        running(any_database, trustee=trustee.address, trustee_token=TOKEN) as system,
    ):
        aggregation = {"masks": "trustee", "trustee": trustee.key}
        await system.create(aggregation=aggregation, metrics=METRICS, assignment="server")
        sizes = [await asyncio.to_thread(size, any_database)]
        enrolments = (
            (KEY, rpcs.ENROL.request(experiment="test", credential_hash=digest(credential)))
            for credential in credentials
        )
        await send_all(system, rpcs.ENROL, enrolments)
        sizes.append(await asyncio.to_thread(size, any_database))
        # Only a wave verifies a report, so one will do for all.
        report = Experiment.at(trustee.key).report(1)
        for version in (1, 2):
            request = rpcs.SEND_REPORT.request(experiment="test", version=version, report=report)
            await send_all(system, rpcs.SEND_REPORT, ((each, request) for each in credentials))
        sizes.append(await asyncio.to_thread(size, any_database))
    column = any_database.startswith("postgresql")
    for row, grown in [("an enrolled", sizes[1] - sizes[0]), ("its report", sizes[2] - sizes[1])]:
        print(f"{row}: {grown / DEVICES:,.0f} bytes")
        stated = re.search(rf"^\| {row}.*?\| ([\d,]+) \| ([\d,]+) \|", TEXT, re.M)[1 + column]
        assert grown / DEVICES <= int(stated.replace(",", ""))
