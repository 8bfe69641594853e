"""A key never works with a database that has forgotten what the key helped with."""

import os
import shutil
import sqlite3
from contextlib import closing

import pytest

from fedab_common.errors import InvalidInput, Unavailable
from fedab_common.trustee.sums import ItemStatus
from fedab_common.wire.address import Address
from fedab_server.serving.listener import Listener
from fedab_server.trustee.custody import make_key, read_key
from fedab_server.trustee.daemon import serve_trustee
from tests.trustee.rig import Experiment, collect, running_trustee, statuses


def copy(source, target):
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


async def start(database, key, mark=None):
    listener = Listener(Address.parse("127.0.0.1:0"))
    async with serve_trustee(listener, str(database), key, None, mark):
        pass


def test_making_the_key_again_changes_nothing(tmp_path):
    key, database = tmp_path / "key", str(tmp_path / "db")
    assert make_key(key, database) == make_key(key, database)
    assert os.name != "posix" or key.stat().st_mode & 0o077 == 0
    with pytest.raises(InvalidInput, match="Name another file"):
        make_key(key, database, replace=True)
    with pytest.raises(InvalidInput, match="pass --replace"):
        make_key(tmp_path / "mistyped", database)
    with pytest.raises(InvalidInput, match="Cannot write the key"):
        make_key(tmp_path / "absent/key", database, replace=True)
    assert make_key(key, database) == read_key(key).public_key().public_bytes_raw()


@pytest.mark.parametrize("content", [b"", b"ab" * 32, b"-----BEGIN PRIVATE KEY-----\n\xff"])
def test_a_file_that_is_no_key_is_named(tmp_path, content):
    (tmp_path / "key").write_bytes(content)
    with pytest.raises(InvalidInput, match="is not a trustee's key"):
        read_key(tmp_path / "key")


async def test_a_key_whose_database_was_lost_does_not_start_afresh(tmp_path):
    make_key(tmp_path / "key", str(tmp_path / "db"))
    (tmp_path / "empty").touch()
    with pytest.raises(Unavailable, match="does not belong to its key"):
        await start(tmp_path / "empty", tmp_path / "key")
    with pytest.raises(InvalidInput, match="does not belong to its key"):
        make_key(tmp_path / "key", str(tmp_path / "empty"))


async def test_a_database_that_was_set_back_is_refused_running_and_at_start(tmp_path):
    async with running_trustee(tmp_path) as trustee:
        experiment = Experiment.at(trustee.key)
        stored = [experiment.report(1), experiment.report(0)]
        copy(tmp_path / "trustee.db", tmp_path / "backup")
        await collect(trustee, experiment.sum(), stored)
        copy(tmp_path / "backup", tmp_path / "trustee.db")
        with pytest.raises(Unavailable, match="set back"):
            await collect(trustee, experiment.sum(), stored[1:])
    with pytest.raises(Unavailable, match="knows of 0 replies, and 2 were given"):
        await start(tmp_path / "trustee.db", tmp_path / "trustee.secret")

    make_key(tmp_path / "next", str(tmp_path / "trustee.db"), replace=True)
    async with running_trustee(tmp_path, key="next", mark=tmp_path / "trustee.secret.mark") as new:
        with pytest.raises(InvalidInput, match="names another trustee"):
            await collect(new, experiment.sum(), stored[1:])
        later = Experiment.at(new.key)
        assert await statuses(new, later.sum(), [later.report(1)]) == [ItemStatus.COUNTED]


async def test_a_restore_cannot_unspend_the_ids_of_a_sum_that_was_never_opened(tmp_path):
    async with running_trustee(tmp_path) as trustee:
        experiment = Experiment.at(trustee.key)
        stored = [experiment.report(1)]
        copy(tmp_path / "trustee.db", tmp_path / "backup")
        assert await statuses(trustee, experiment.sum(), stored) == [ItemStatus.COUNTED]
        copy(tmp_path / "backup", tmp_path / "trustee.db")
        with pytest.raises(Unavailable, match="set back"):
            await statuses(trustee, experiment.sum(wave=2), stored)
    with pytest.raises(Unavailable, match="set back"):
        await start(tmp_path / "trustee.db", tmp_path / "trustee.secret")


async def test_a_backup_that_holds_every_reply_carries_on(tmp_path):
    async with running_trustee(tmp_path) as trustee:
        experiment = Experiment.at(trustee.key)
        old, new = experiment.report(1), experiment.report(1)
        await collect(trustee, experiment.sum(), [old])
        copy(tmp_path / "trustee.db", tmp_path / "backup")
    shutil.move(tmp_path / "backup", tmp_path / "trustee.db")
    async with running_trustee(tmp_path) as trustee:
        found = await statuses(trustee, experiment.sum(wave=2), [old, new])
    assert found == [ItemStatus.SPENT, ItemStatus.COUNTED]


async def test_a_replica_with_the_replaced_key_stops_helping(tmp_path):
    async with running_trustee(tmp_path) as trustee:
        experiment = Experiment.at(trustee.key)
        make_key(tmp_path / "next", str(tmp_path / "trustee.db"), replace=True)
        with pytest.raises(Unavailable, match="does not belong to its key"):
            await statuses(trustee, experiment.sum(), [experiment.report(1)])


@pytest.mark.parametrize("reply", ["statuses", "share"])
async def test_no_reply_leaves_until_the_mark_has_it(tmp_path, reply):
    mark = tmp_path / "mark"
    async with running_trustee(tmp_path, mark=mark) as trustee:
        experiment = Experiment.at(trustee.key)
        call, request = {
            "statuses": (trustee.add, experiment.sum().ask(0, [experiment.report(1)])),
            "share": (trustee.open, experiment.sum().opening(0)),
        }[reply]
        mark.unlink()
        mark.mkdir()
        for _ in range(2):
            with pytest.raises(Unavailable, match="cannot write its mark"):
                await call(request)
        mark.rmdir()
        await call(request)
        assert mark.read_text() == f"{trustee.key} 1\n"
    with pytest.raises(InvalidInput, match="Name a writable file with --mark"):
        await start(tmp_path / "trustee.db", tmp_path / "trustee.secret", tmp_path / "no/mark")
