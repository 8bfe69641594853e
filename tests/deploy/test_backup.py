"""The guide's commands to back up and restore an aggregator."""

import asyncio
import os
import subprocess
import sys
from pathlib import Path

import pytest

from fedab_common.errors import NotFound
from fedab_common.wire.address import Address
from fedab_server.serving.listener import Listener
from tests.deploy.guide import example
from tests.support import postgres
from tests.support.system import running


@pytest.mark.slow
async def test_a_live_backup_keeps_results_and_lets_enrolled_devices_finish(
    any_database, tmp_path, request
):
    kind, restored, tools = "SQLite", any_database, Path(sys.executable).parent
    if any_database.startswith("postgresql"):
        kind, tools = "PostgreSQL", postgres.binaries()
        restored = request.getfixturevalue("shared_postgres").new_database()
    variables = {"DATABASE": any_database, "EMPTY_DATABASE": restored}
    variables["PATH"] = f"{tools}:{os.environ['PATH']}"

    async def follow(step):
        command = ["bash", "-ec", example("bash", f"# {step} {kind}")]
        await asyncio.to_thread(subprocess.run, command, cwd=tmp_path, env=variables, check=True)

    async with running(any_database) as before:
        counted = await before.populate(4, "released")
        await before.collect("released")
        await before.finish(counted, "released")
        release, waiting = await before.release("released"), await before.populate(4)
        await follow("Back up")
        await before.create("later")
    await follow("Restore")
    async with running(restored, listener=Listener(Address.parse(before.address))) as after:
        assert await after.release("released") == release
        with pytest.raises(NotFound):
            await after.status("later")
        await after.create("new")
        await after.collect()
        assert [arm.counted for arm in (await after.finish(waiting)).arms] == [4, 4]
        await before.tap.close()
