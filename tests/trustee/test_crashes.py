"""The trustee's process is killed inside each call, at each moment that matters."""

import signal
from contextlib import closing, contextmanager

import pytest
from sqlalchemy import func, select

from fedab_common.errors import Unavailable
from fedab_common.trustee.sums import ItemStatus
from fedab_common.wire.connection import Connection
from fedab_common.wire.rpcs import ADD_CHUNK, OPEN_SUM
from fedab_server.database.transactions import Database
from fedab_server.trustee import schema
from fedab_server.trustee.custody import make_key
from tests.chaos.processes import Process
from tests.trustee.dying import MOMENTS
from tests.trustee.rig import Experiment

pytestmark = pytest.mark.chaos


@contextmanager
def started(key, database, moment):
    settings = {"FEDAB_KEY": key, "FEDAB_DATABASE": database, "FEDAB_LISTEN": "127.0.0.1:0"}
    settings |= {"FEDAB_LOG_LEVEL": "error", "DIE_AT": moment}
    process = Process.python("tests.trustee.dying", [], settings)
    try:
        process.await_output("is listening on")
        with closing(Connection(process.output.split()[-1], patience=0)) as connection:
            yield process, lambda rpc, request: connection.call(rpc, request, None)
    finally:
        process.clean_up()


def test_no_kill_spends_an_id_twice_loses_a_report_or_gives_a_second_noise(tmp_path, any_database):
    key = tmp_path / "key"
    experiment = Experiment.at(make_key(key, any_database).hex(), epsilon=10_000.0)
    total = experiment.sum()
    chunks = [[experiment.report(x) for x in (1, 1, 0)] for _ in MOMENTS]

    def killed(moment, rpc, request):
        with started(key, any_database, moment) as (process, call):
            with pytest.raises(Unavailable):
                call(rpc, request)
            assert process.wait() == -signal.SIGKILL

    def stored(column):
        with closing(Database(any_database)) as database, database.read() as connection:
            return connection.execute(select(column)).scalar()

    for number, moment in enumerate(MOMENTS):
        killed(moment, ADD_CHUNK, total.ask(number, chunks[number]))
        assert stored(func.count(schema.spent.c.id)) == 3 * number
    with started(key, any_database, "never") as (_, call):
        tallies = [total.tally(c, call(ADD_CHUNK, total.ask(n, c))) for n, c in enumerate(chunks)]
    assert [tally.counted for tally in tallies] == [3, 3, 3]

    shares = []
    for moment in MOMENTS:
        killed(moment, OPEN_SUM, total.opening(9))
        shares.append(stored(schema.sums.c.share))
    with started(key, any_database, "never") as (_, call):
        opened = call(OPEN_SUM, total.opening(9))
        again = call(ADD_CHUNK, experiment.sum(wave=2).ask(0, chunks[0]))
    assert shares == [None, opened.share, opened.share]
    assert set(again.verdicts) == {ItemStatus.SPENT}
    sums = total.release(total.add([tally.term for tally in tallies]), opened)
    assert experiment.mean(sums, 9) == pytest.approx(6 / 9, abs=0.01)
