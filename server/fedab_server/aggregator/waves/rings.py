"""An arm's ring as the stored answers show it: who has answered, and who disputes whom."""

import numpy as np
from sqlalchemy import Connection

from fedab_common.secagg import server, survivors
from fedab_common.secagg.group import Group
from fedab_common.secagg.ring import Flags
from fedab_common.secagg.step import Step
from fedab_server.aggregator.store import queue, receipts, ring_positions
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.mail import FROM_DEVICES
from fedab_server.aggregator.store.ring_positions import Seats
from fedab_server.aggregator.store.waves import Wave

_UPLOADS_AT_ONCE = 5_000


def answered(connection: Connection, wave: Wave, arm: int, ring: Seats) -> Flags:
    """By position, who has answered the present step."""
    return np.isin(ring["device"], receipts.answered(connection, wave, wave.step, arm))


def accusers(connection: Connection, wave: Wave, group: Group, ring: Seats) -> survivors.Accusers:
    rejected = {}
    for start, stop in queue.ranges(len(ring), _UPLOADS_AT_ONCE):
        devices = ring["device"][start:stop].tolist()
        uploads = FROM_DEVICES.get(connection, wave.id, Step.UPLOAD, devices)
        for position, device in enumerate(devices, start):
            if 1 in (slots := server.rejections(group, uploads.get(device, b""))):
                rejected[position] = slots
    return survivors.accusers_of(group.ring, ring["shared"], rejected)


def missing_shares(connection: Connection, experiment: Experiment, wave: Wave) -> int:
    """How many more shares step 4 needs, over all arms."""
    total = 0
    for arm, planned in experiment.planned.items():
        ring, group = ring_positions.load(connection, wave.id, arm), planned.group
        missing = survivors.missing_shares(
            group,
            ring["shared"],
            ring["survivor"],
            accusers(connection, wave, group, ring),
            answered(connection, wave, arm, ring),
        )
        total += int(missing.sum())
    return total
