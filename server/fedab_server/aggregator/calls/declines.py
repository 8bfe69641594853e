"""Takes a device's word that it will not answer the open step, which then need not wait for it."""

from collections import Counter

from sqlalchemy import Connection

from fedab_common.secagg.step import Step
from fedab_server.aggregator.calls import answers
from fedab_server.aggregator.store import experiments, members, receipts, waves
from fedab_server.aggregator.store.waves import State


def accept(connection: Connection, name: str, declines: list[tuple[bytes, bytes]]) -> bool:
    """Whether that closed the step. Each is a credential's hash and a wave's nonce.

    One that comes too late, or twice, or from a device that is not asked, changes nothing.
    """
    experiment = experiments.get(connection, name, lock=True)
    wave = experiment.wave
    if wave is None or wave.state != State.OPEN or wave.step == Step.REVEAL:
        return False
    hashes = [hashed for hashed, nonce in declines if nonce == wave.nonce]
    senders = members.find(connection, experiment.id, hashes).values()
    awaited = answers.asked(connection, experiment, wave, senders)
    awaited -= receipts.find(connection, wave, wave.step, senders).keys()
    awaited -= receipts.declined(connection, wave, awaited)
    receipts.add_declines(connection, wave, awaited)
    by_arm = Counter(member.arm for member in senders if member.device in awaited)
    waves.count(connection, wave, by_arm, "declined")
    return bool(awaited) and answers.close_if_complete(connection, experiment, wave, len(awaited))
