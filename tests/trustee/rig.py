"""A real trustee on loopback, and an aggregator's side of it that a test can bend."""

import secrets
from collections.abc import Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from fedab_common import privacy
from fedab_common.spec import Spec
from fedab_common.trustee import keys, reports
from fedab_common.trustee.binding import bind, key_hash
from fedab_common.trustee.report_sum import ReportSum
from fedab_common.wire.address import Address
from fedab_common.wire.connection import AsyncConnection
from fedab_common.wire.rpcs import ADD_CHUNK, OPEN_SUM
from fedab_common.wire.v1 import trustee_pb2 as wire
from fedab_server.serving.listener import Listener
from fedab_server.trustee.custody import make_key, read_key
from fedab_server.trustee.daemon import serve_trustee

TOKEN = "the-aggregators-token-at-the-trustee"

_X = {"column": "x", "bounds": [0, 1], "missing": 0}
_Y, _SKIP = _X | {"column": "y"}, {"missing": "skip"}
EVERY_KIND = {
    "metrics": [
        _X | {"name": "mean"},
        _Y | {"name": "median", "quantile": 0.5, "buckets": [0.25, 0.5, 0.75]},
        _X | {"name": "skipped mean"} | _SKIP,
        _X | {"name": "ratio", "denominator": _Y},
        _Y | {"name": "cuped", "covariate": _X},
        _X | {"name": "threshold", "above": 0.25},
        _Y | {"name": "skipped threshold", "above": 0.6} | _SKIP,
        _X | {"name": "skipped p90", "quantile": 0.9, "buckets": [0.5]} | _SKIP,
    ],
    "segments": [{"name": "s", "values": ["p", "q"]}, {"name": "t", "values": ["r"]}],
}


@dataclass
class Remote:
    address: str
    key: str  # public, in hexadecimal
    connection: AsyncConnection
    private: X25519PrivateKey  # for a test that plays the trustee's operator
    reload: Callable[[], None]

    async def add(self, request):
        return await self.connection.call(ADD_CHUNK, request, TOKEN)

    async def open(self, request):
        return await self.connection.call(OPEN_SUM, request, TOKEN)


@asynccontextmanager
async def running_trustee(
    folder, database=None, *, key="trustee.secret", mark=None, token=TOKEN, aggregators=None
):
    """Makes the key and the database in `folder`, or starts again on those that are there."""
    database = database or str(folder / "trustee.db")
    public = make_key(folder / key, database)
    listener = Listener(Address.parse("127.0.0.1:0"))
    async with serve_trustee(listener, database, folder / key, token, mark, aggregators) as serving:
        connection = AsyncConnection(str(serving.address), patience=0)
        try:
            yield Remote(
                str(serving.address),
                public.hex(),
                connection,
                read_key(folder / key),
                serving.reload,
            )
        finally:
            await connection.close()


def spec_text(key, masks="trustee", epsilon=1.0, reports="full", **changes):
    table = {
        "name": "shop",
        "arms": ["a", "b"],
        "privacy": {"epsilon": epsilon, "delta": 1e-6},
        "aggregation": {"masks": masks, "trustee": key, "reports": reports},
        "metrics": [{"name": "x", "bounds": [0, 1], "missing": 0}],
    }
    return Spec.parse(table | changes).to_json()


@dataclass(frozen=True)
class Experiment:
    text: str
    verification_key: bytes

    @classmethod
    def at(cls, key, **settings):
        return cls(spec_text(key, **settings), secrets.token_bytes(keys.KEY_BYTES))

    @property
    def binding(self):
        return bind(self.text, key_hash(self.verification_key))

    @property
    def spec(self):
        return self.binding.spec

    def but(self, **changes):
        return replace(self, **changes)

    def report(self, x, arm="a", report_id=None):
        measurement = reports.measure(self.spec, {"x": x})
        return reports.make(self.binding, arm, report_id or new_id(), measurement)

    def message(self, arm="a", wave=1, plan=b""):
        wave = wave if isinstance(wave, bytes) else wave.to_bytes(16, "big")
        return wire.Sum(
            spec=self.text, verification_key=self.verification_key, wave=wave, arm=arm, plan=plan
        )

    def sum(self, arm="a", wave=1):
        return ReportSum(self.message(arm, wave))

    def mean(self, sums, counted):
        """Of x."""
        noise = privacy.report_noise(self.spec)
        decode = privacy.mechanism(self.spec).decode
        return (decode(noise.channels[0], sums[0], counted, noise.modulus) + 1) / 2


def new_id():
    return secrets.token_bytes(keys.ID_BYTES)


async def statuses(trustee, total, stored, number=0):
    return list((await trustee.add(total.ask(number, stored))).verdicts)


async def collect(trustee, total, stored, chunk_size=None):
    """What an honest aggregator does with an arm's reports. Gives the sums, and who counted."""
    size, tallies = chunk_size or total.chunk_size, []
    for number, start in enumerate(range(0, len(stored), size)):
        chunk = stored[start : start + size]
        tallies.append(total.tally(chunk, await trustee.add(total.ask(number, chunk))))
    counted = sum(tally.counted for tally in tallies)
    term = total.add([tally.term for tally in tallies])
    return total.release(term, await trustee.open(total.opening(counted))), counted
