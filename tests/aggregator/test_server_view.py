"""Takes all that a server received and stored in a real collection, and tries to use it."""

from contextlib import closing

import numpy as np
import pytest
from scipy import stats
from sqlalchemy import select

from fedab_common.errors import OutOfStep
from fedab_common.secagg import keys, shamir
from fedab_common.secagg.ring import Ring
from fedab_common.wire import rpcs
from fedab_common.wire.v1 import plan_pb2
from fedab_server.aggregator.store import schema
from fedab_server.database.transactions import Database


class View:
    """One arm, from the server's records alone. It trusts no label on a share: it reconstructs
    from whatever was revealed, and sees which advertised value the outcome opens."""

    def __init__(self, tap, late_uploads, arm):
        self.seat = {}
        for rpc, _, token, task in tap.calls:
            if rpc is rpcs.GET_TASK and task.HasField("share"):
                plan = plan_pb2.ArmPlan.FromString(task.share.plan)
                if plan.name == arm:
                    self.seat[token], self.plan = task.share.position, plan
        self.ring = Ring(self.plan.devices, self.plan.neighbours)
        self.adverts = self.by_position(tap.sent(rpcs.ADVERTISE_KEYS))
        self.shared = self.by_position(tap.sent(rpcs.SEND_SHARES))
        self.counted = self.by_position(tap.sent(rpcs.UPLOAD_COUNTS))
        self.uploads = self.counted | self.by_position(late_uploads)
        self.reveals = self.by_position(tap.sent(rpcs.REVEAL_SHARES))
        self.context = next(iter(self.shared.values())).context
        self.seeds, self.mask_keys = {}, {}
        for position, advert in self.adverts.items():
            shares, held = self.shares_of(position)
            secret = shamir.combine(shares[None], held[None]).tobytes()
            if keys.commitment(secret) == advert.commitment:
                self.seeds[position] = secret
            if keys.public(keys.mask_key(secret)) == advert.mask_key:
                self.mask_keys[position] = keys.mask_key(secret)

    def by_position(self, sent):
        return {self.seat[token]: request for request, token in sent if token in self.seat}

    def shares_of(self, position):
        shares = np.zeros((self.ring.degree, 16), "<u2")
        for slot, holder in enumerate(self.ring.neighbours(position)):
            if holder in self.reveals:
                shares[slot] = np.frombuffer(self.reveals[holder].shares, "<u2").reshape(-1, 16)[
                    -1 - slot
                ]
        return shares, shares.any(axis=1)

    def stripped(self, position):
        """The upload, less every mask that the recovered secrets give."""
        value = np.frombuffer(self.uploads[position].masked, "<u8").copy()
        if position in self.seeds:
            value -= np.frombuffer(keys.self_mask(self.context, self.seeds[position], 2), "<u8")
        for other in set(self.ring.neighbours(position).tolist()) & set(self.shared):
            known, peer = (position, other) if position in self.mask_keys else (other, position)
            if known in self.mask_keys:
                agreement = keys.Agreement(self.context, self.mask_keys[known], known)
                mask = np.frombuffer(
                    agreement.pair_mask(peer, self.adverts[peer].mask_key, 2), "<u8"
                )
                value = value - mask if position < other else value + mask
        return value % np.uint64(self.plan.modulus)


@pytest.mark.parametrize("per_arm", [25, pytest.param(80, marks=pytest.mark.slow)])
async def test_server_cannot_recover_any_devices_count(system, drawn, per_arm):
    """False alarms: 1e-6 from the uniformity test, and about n/M² from chance equality."""
    devices = await system.populate(per_arm)
    await system.collect()
    await system.step(devices)
    secrets = [d._participant._storage._state.experiments["test"].wave.protocol for d in devices]
    await system.step(devices)

    # The hardest case: uploads that reach the server just after it has given up on their senders.
    late = []

    async def hold_back(rpc, request, token):
        if rpc is rpcs.UPLOAD_COUNTS:
            late.append((request, token))
            raise OutOfStep

    system.tap.meddle = hold_back
    for device in devices[:6]:
        await device.step("test")
    system.tap.meddle = None
    await system.step(devices[6:])
    for request, token in late:
        with pytest.raises(OutOfStep):
            await system.link.call(rpcs.UPLOAD_COUNTS, request, token)
    for device in devices[8:]:
        await device.step("test")
    with closing(Database(system.database)) as database, database.read() as connection:
        rows = {t.name: connection.execute(select(t)).all() for t in schema.metadata.sorted_tables}
    assert (await system.step([])).state == "released"

    # The store holds nothing beyond what crossed the wire, and neither holds a secret or a count.
    wire = [
        m.SerializeToString()
        for _, request, _, response in system.tap.calls
        for m in (request, response)
    ]
    stored = [
        cell for table in rows.values() for row in table for cell in row if isinstance(cell, bytes)
    ]
    everything = b"".join(wire + stored)
    assert all(row.body[:16] in b"".join(wire) for row in rows["messages"])
    assert not any(
        s in everything
        for state in secrets
        for s in (state.seed, state.key_secret, state.seal_private)
    )
    assert not any(np.array(counts, "<u8").tobytes() in everything for counts in drawn.values())

    fractions = []
    for arm, sums in zip("ab", await system.released_sums(), strict=True):
        view = View(system.tap, late, arm)
        # All shares of a device lie on one polynomial, so all are of one kind: the right one.
        assert set(view.seeds) == set(view.counted)
        assert set(view.mask_keys) == set(view.shared) - set(view.counted)
        assert len(view.mask_keys) == 3
        for position, upload in view.uploads.items():
            assert view.stripped(position).tolist() != drawn[upload.masked]
            fractions.extend(
                (view.stripped(position) - np.uint64(drawn[upload.masked]))
                % view.plan.modulus
                / view.plan.modulus
            )
        # The stripping is complete: what is left cancels in the sum, and only there.
        assert (sum(map(view.stripped, view.counted)) % view.plan.modulus).tolist() == sums
    assert stats.kstest(fractions, "uniform").pvalue > 1e-6
