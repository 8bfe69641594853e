"""Real devices whose aggregator is the test: it says what it likes, and keeps all that it gets."""

import math
import os
import statistics

import numpy as np
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from scipy.optimize import brentq
from scipy.stats import norm

from fedab_client import AsyncDevice, Policy
from fedab_common.plan import rules
from fedab_common.secagg import device as protocol
from fedab_common.secagg import keys, shamir
from fedab_common.secagg.group import WORD, Group
from fedab_common.trustee.binding import key_hash
from fedab_common.trustee.mask_sum import MaskSum
from fedab_common.wire import convert, rpcs
from fedab_common.wire.v1.device_pb2 import EnrolResponse, Task

ROSTER = 14  # enough for a default policy; the graph is complete

# Many metrics give many draws of noise from few devices.
COLUMNS = [f"x{number}" for number in range(64)]
WIDE = [{"name": name, "bounds": [0, 1], "missing": 0} for name in COLUMNS]
SUMS = 6


def assert_full_noise(errors):
    """`errors` are those of SUMS sums of u, in each of WIDE's metrics, at ε = 1 and δ = 10⁻⁶.

    The yardstick is a trusted server's Gaussian. With 384 draws, the right noise fails this once
    in 10⁶, and noise that is 30% short passes once in 10⁶.
    """
    shift = brentq(
        lambda mu: norm.cdf(mu / 2 - 1 / mu) - math.e * norm.cdf(-mu / 2 - 1 / mu) - 1e-6, 0.1, 1
    )
    needed = 2 * math.sqrt(len(COLUMNS)) / shift
    if len(errors) != SUMS * len(COLUMNS):
        raise ValueError("The stated chances need that many draws.")
    assert 0.825 < statistics.pstdev(errors, mu=0) / needed < 1.5


def errors_of(channels, sums, modulus, devices, ones):
    """In each metric's sum of u, when `ones` of the devices hold 1 and the others 0."""
    errors = []
    for channel, total in zip(channels[::2], sums[::2], strict=True):
        signed = (total + modulus // 2) % modulus - modulus // 2
        errors.append((signed / channel.m - devices / 2) / channel.theta - (2 * ones - devices))
    return errors


class Victim:
    """Holds 1 in every column, and pins the trustee."""

    def __init__(self, experiment, pin):
        self.experiment, self.sent, self._task = experiment, [], None
        self.device = AsyncDevice(self, state=None, policy=Policy(trustees=[pin]))

    @classmethod
    async def enrolled(cls, experiment, trustee):
        victim = cls(experiment, trustee.key)
        await victim.device.enrol("shop")
        victim.device.record("shop", dict.fromkeys(victim.device_columns, 1))
        return victim

    @property
    def device_columns(self):
        return [metric["name"] for metric in self.device.spec("shop")["metrics"]]

    async def call(self, rpc, request, token, _try_seconds=0.0):
        if rpc is rpcs.GET_SPEC:
            return rpc.response(spec=self.experiment.text)
        if rpc is rpcs.ENROL:
            hashed = key_hash(self.experiment.verification_key)
            return EnrolResponse(arm="a", spec=self.experiment.text, verification_key_hash=hashed)
        if rpc is rpcs.GET_TASK:
            return self._task
        if rpc not in (rpcs.DECLINE, rpcs.GET_ROLLOUT):  # which carry nothing of its own
            self.sent.append(request)
        return rpc.response()

    async def report(self):
        await self.device.step("shop")
        return self.sent[-1].report

    async def answer(self, wave, **task):
        self._task = Task(collection=wave, **task)
        await self.device.step("shop")
        return self.sent[-1] if self.sent else None


class Wave:
    """With masks = "both": one arm's plan and ring, in which the test seats whom it likes."""

    def __init__(self, experiment):
        self.experiment, self.id = experiment, os.urandom(16)
        self.plan = rules.make_plan(experiment.spec, [ROSTER, ROSTER]).arms[0]
        self.plan_bytes = convert.arm_plan_to_wire(self.plan).SerializeToString()
        self.group = Group.of(
            self.plan, keys.context(self.id, "a", experiment.text, self.plan_bytes)
        )

    def sum(self):
        return MaskSum(self.experiment.message("a", self.id, self.plan_bytes))

    def neighbours(self, position):
        return self.group.ring.neighbours(position).tolist()

    def keys_for(self, position, adverts):
        return b"".join(
            adverts[p].seal_key + adverts[p].mask_key for p in self.neighbours(position)
        )

    def box(self, sender, receiver, sealed, size=keys.SEALED_BYTES):
        start = size * self.neighbours(sender).index(receiver)
        return sealed[start : start + size]

    async def share(self, victim, position, adverts):
        keys_ = self.keys_for(position, adverts)
        task = Task.Share(plan=self.plan_bytes, position=position, neighbour_keys=keys_)
        return await victim.answer(self.id, share=task)

    async def upload(self, victim, position, shared):
        mail = [self.box(p, position, shared[p].sealed) for p in self.neighbours(position)]
        task = Task.Upload(present=b"\x01" * len(mail), mail=b"".join(mail))
        return await victim.answer(self.id, upload=task)

    def without_self_mask(self, masked, seed_shares):
        """`seed_shares` are in the order of the device's slots."""
        shares = np.frombuffer(b"".join(seed_shares), shamir.ELEMENT).reshape(1, ROSTER - 1, -1)
        seed = shamir.combine(shares, np.ones((1, ROSTER - 1), bool)).astype(shamir.ELEMENT)
        mask = keys.self_mask(self.group.context, seed.tobytes(), self.group.channels)
        return np.frombuffer(masked, WORD) - np.frombuffer(mask, WORD)

    async def surround(self, victim):
        """Invents all of its neighbours. Gives its upload with no peer's mask, and its item."""
        group, others = self.group, range(1, ROSTER)
        adverts = [await victim.answer(self.id, advertise=Task.Advertise())]
        adverts += [protocol.advertise(os.urandom) for _ in others]
        shared = [await self.share(victim, 0, adverts)]
        for p in others:
            shared.append(
                protocol.share(adverts[p], group, p, self.keys_for(p, adverts), os.urandom)
            )
        upload = await self.upload(victim, 0, shared)

        seed_shares, pair_masks = [], []
        for p in self.neighbours(0):
            opener = ChaCha20Poly1305(self.box(p, 0, shared[p].box_keys, keys.KEY_BYTES))
            opened = opener.decrypt(bytes(12), self.box(0, p, shared[0].sealed), None)
            seed_shares.append(opened[: keys.SECRET_BYTES])
            agreement = keys.Agreement(group.context, keys.mask_key(adverts[p].key_secret), p)
            pair_masks.append(agreement.pair_mask(0, adverts[0].mask_key, group.channels))
        bare = self.without_self_mask(upload.masked, seed_shares) - group.add(pair_masks)
        return group.reduce(bare).tolist(), upload.for_trustee
