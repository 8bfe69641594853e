"""Whose counts enter the sum. This is decided once, before any share is requested."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Mapping

import numpy as np

from fedab_common.errors import Aborted
from fedab_common.secagg.group import Group
from fedab_common.secagg.ring import Flags


def check_count(group: Group, survivors: Flags) -> None:
    count = np.count_nonzero(survivors)
    if count < group.min_survivors:
        raise Aborted(f"has {count:,} survivors and needs {group.min_survivors:,}")


def select(group: Group, shared: Flags, uploaded: Flags, rejected: Mapping[int, bytes]) -> Flags:
    """The survivors, by position. `rejected` holds the slots of uploaders who rejected shares.

    Raises `Aborted` unless unmasking is both safe and possible on the graph as it turned out.
    """
    ring = group.ring
    accusers: dict[int, set[int]] = defaultdict(set)
    for position, slots in rejected.items():
        for sender in ring.neighbours(position)[np.frombuffer(slots, np.bool_)].tolist():
            if shared[sender]:
                accusers[sender].add(position)

    survivors = uploaded.copy()
    _settle_disputes(survivors, accusers)
    _drop_stranded_holders(group, survivors, accusers)

    check_count(group, survivors)
    if not ring.connects(survivors):
        raise Aborted("has survivors in parts that share no masks, whose sums would show")
    holders = ring.count_neighbours(survivors)
    for sender, positions in accusers.items():
        holders[sender] -= np.count_nonzero(survivors[list(positions)])
    needed = survivors | (shared & (holders > 0))
    if lost := np.count_nonzero(needed & (holders < group.threshold)):
        raise Aborted(f"has {lost:,} devices with fewer than {group.threshold} neighbours left")
    return survivors


def _settle_disputes(survivors: Flags, accusers: Mapping[int, set[int]]) -> None:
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


def _drop_stranded_holders(
    group: Group, survivors: Flags, accusers: Mapping[int, set[int]]
) -> None:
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
