"""Whose counts enter the sum. This is decided once, before any share is requested."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Mapping

import numpy as np

from fedab_common.errors import Aborted, Cause
from fedab_common.secagg.group import Group
from fedab_common.secagg.ring import Flags, Indexes, Ring

Accusers = Mapping[int, set[int]]  # for a sender's position, those of the uploaders who rejected it


def check_count(group: Group, survivors: Flags) -> None:
    """Raises `Aborted` if fewer devices are left than the plan needs."""
    count = np.count_nonzero(survivors)
    if count < group.min_survivors:
        raise Aborted(
            f"has {count:,} survivors and needs {group.min_survivors:,}", Cause.TOO_MANY_DROPOUTS
        )


def accusers_of(ring: Ring, shared: Flags, rejected: Mapping[int, bytes]) -> Accusers:
    """Maps each sender whose box was rejected to the positions that rejected it.

    `rejected` holds, by position, the slots that each uploader rejected.
    """
    accusers: dict[int, set[int]] = defaultdict(set)
    for position, slots in rejected.items():
        for sender in ring.neighbours(position)[np.frombuffer(slots, np.bool_)].tolist():
            if shared[sender]:
                accusers[sender].add(position)
    return dict(accusers)


def garblers(group: Group, survivors: Flags, accusers: Accusers, colluders: int) -> list[int]:
    """Finds the left-out senders whose boxes more neighbours rejected than can be colluders.

    Only survivors bear witness. A device that rejects every box is left out itself.
    """
    proof = max(min(colluders + 1, group.threshold), 2)
    return [
        sender
        for sender, positions in accusers.items()
        if not survivors[sender] and np.count_nonzero(survivors[list(positions)]) >= proof
    ]


def select(group: Group, uploaded: Flags, accusers: Accusers) -> Flags:
    """The survivors, by position: the uploaders, less those left out over disputes."""
    survivors = uploaded.copy()
    _settle_disputes(survivors, accusers)
    _drop_stranded_holders(group, survivors, accusers)
    return survivors


def check(group: Group, shared: Flags, survivors: Flags, accusers: Accusers) -> None:
    """Raises `Aborted` unless unmasking is safe and possible on the graph as it turned out."""
    check_count(group, survivors)
    if not group.ring.connects(survivors):
        raise Aborted(
            "has survivors in parts that share no masks, whose sums would show",
            Cause.TOO_MANY_DROPOUTS,
        )
    if lost := np.count_nonzero(missing_shares(group, shared, survivors, accusers, survivors)):
        raise Aborted(
            f"has {lost:,} devices with fewer than {group.threshold} neighbours left",
            Cause.TOO_MANY_DROPOUTS,
        )


def missing_shares(
    group: Group, shared: Flags, survivors: Flags, accusers: Accusers, revealed: Flags
) -> Indexes:
    """For each position, how many more shares of its secret it would take to remove its masks."""

    def holders(among: Flags) -> Indexes:
        counts = group.ring.count_neighbours(among)
        for sender, positions in accusers.items():
            counts[sender] -= np.count_nonzero(among[list(positions)])
        return counts

    needed = survivors | (shared & (holders(survivors) > 0))
    missing: Indexes = np.maximum(group.threshold - holders(revealed), 0) * needed
    return missing


def _settle_disputes(survivors: Flags, accusers: Accusers) -> None:
    """Leaves out one party to each dispute, since only one of the two masked with the other.

    The server cannot tell who is at fault. Taking the most quarrelsome device first removes both
    one that garbles its shares for everyone and one that accuses everyone.
    """
    opponents: dict[int, set[int]] = defaultdict(set)
    for sender, positions in accusers.items():
        for position in positions:
            if survivors[sender]:
                opponents[sender].add(position)
                opponents[position].add(sender)
    accusations = Counter({sender: len(positions) for sender, positions in accusers.items()})
    queue = [(-len(others), -accusations[device], device) for device, others in opponents.items()]
    heapq.heapify(queue)
    while queue:
        disputes, tiebreak, device = heapq.heappop(queue)
        if len(opponents[device]) == -disputes:
            survivors[device] = False
            for other in opponents.pop(device):
                opponents[other].remove(device)
        elif opponents[device]:
            heapq.heappush(queue, (-len(opponents[device]), tiebreak, device))


def _drop_stranded_holders(group: Group, survivors: Flags, accusers: Accusers) -> None:
    """Leaves out the few who masked with a device whose key too few can help to recover."""
    changed = True
    while changed:
        changed = False
        for sender, positions in accusers.items():
            if not survivors[sender]:
                neighbours = group.ring.neighbours(sender).tolist()
                holders = [n for n in neighbours if survivors[n] and n not in positions]
                if 0 < len(holders) < group.threshold:
                    survivors[holders] = False
                    changed = True
