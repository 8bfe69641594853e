"""Real devices and the real server side, joined in memory."""

import random
from dataclasses import dataclass, field

import numpy as np

from fedab_common.secagg import device, server, survivors
from fedab_common.secagg.group import Group
from fedab_common.secagg.ring import Arc, Ring


def make_group(size, degree, threshold, min_survivors=2, modulus=2**40, channels=2):
    return Group(bytes(32), Ring(size, degree), threshold, min_survivors, modulus, channels)


@dataclass
class Round:
    """One arm's wave. `vanish` maps a position to the first step that it misses."""

    group: Group
    counts: list
    vanish: dict = field(default_factory=dict)
    seed: int = 0
    arc_length: int = 7

    def __post_init__(self):
        size = self.group.ring.size
        self.random = random.Random(self.seed).randbytes
        self.states = [device.advertise(self.random) for _ in range(size)]
        self.adverts = [
            server.accept_keys(s.seal_key, s.mask_key, s.commitment) for s in self.states
        ]
        self.sealed, self.uploads, self.reveals = ([None] * size for _ in range(3))
        self.asked = {}

    def arcs(self):
        ring = self.group.ring
        for start in range(0, ring.size, self.arc_length):
            yield Arc(ring, start, min(start + self.arc_length, ring.size))

    def flags(self, arc):
        return self.shared[arc.positions], self.survivors[arc.positions]

    def _routed(self, step, route, messages):
        for arc in self.arcs():
            inboxes = route(arc, [messages[p] for p in arc.positions])
            for position, inbox in zip(arc.own.tolist(), inboxes, strict=True):
                if self.vanish.get(position, 5) > step:
                    yield position, inbox

    def share(self):
        for p, keys in self._routed(2, server.route_keys, self.adverts):
            self.states[p] = device.share(self.states[p], self.group, p, keys, self.random)
            self.sealed[p] = server.accept_shares(self.group, self.states[p].sealed)
        return self

    def upload(self):
        def route(arc, sealed):
            return server.route_mail(self.group, arc, sealed)

        for p, (present, mail) in self._routed(3, route, self.sealed):
            state = self.states[p] = device.upload(self.states[p], present, mail, self.counts[p])
            self.uploads[p] = server.accept_upload(self.group, state.masked, state.rejected)
        return self

    def reveal(self):
        self.shared = np.array([m is not None for m in self.sealed])
        uploaded = np.array([m is not None for m in self.uploads])
        rejected = {p: server.rejections(self.group, u) for p, u in enumerate(self.uploads) if u}
        self.accusers = survivors.accusers_of(self.group.ring, self.shared, rejected)
        self.survivors = survivors.select(self.group, uploaded, self.accusers)
        survivors.check(self.group, self.shared, self.survivors, self.accusers)

        def route(arc, uploads):
            return server.ask(self.group, arc, *self.flags(arc), uploads)

        for p, asks in self._routed(4, route, self.uploads):
            if self.survivors[p]:
                self.asked[p] = asks
                self.states[p] = device.reveal(self.states[p], asks)
                self.reveals[p] = server.accept_reveal(self.group, self.states[p].shares)
        return self

    def unmask(self):
        terms = []
        for arc in self.arcs():
            sent = [
                [m[p] for p in arc.positions] for m in (self.adverts, self.uploads, self.reveals)
            ]
            terms.append(server.unmask(self.group, arc, *self.flags(arc), *sent).term.tobytes())
        return self.group.reduce(self.group.add(terms)).tolist()

    def run(self):
        return self.share().upload().reveal().unmask()

    def plain_sum(self, positions):
        return [sum(self.counts[p][c] for p in positions) for c in range(self.group.channels)]
