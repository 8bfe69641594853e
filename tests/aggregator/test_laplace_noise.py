"""The Laplace noise in sums that went through real devices and servers.

A histogram gives one wave 2,006 independent draws. Each test falsely alarms under once in 10⁶.
"""

import numpy as np
import pytest

from fedab_common import encoding, privacy
from fedab_common.errors import InvalidInput
from fedab_common.spec import Spec
from fedab_common.wire import convert
from fedab_common.wire.v1 import trustee_pb2
from fedab_server.aggregator.trustee_link import TrusteeLink
from tests.aggregator.test_with_trustee import with_trustee
from tests.support.system import running, spec

EDGES = [edge / 1001 for edge in range(1, 1001)]
TABLES = {
    "privacy": {"epsilon": 1, "delta": 1e-6, "mechanism": "laplace"},
    "metrics": [{"name": "x", "bounds": [0, 1], "missing": 0, "quantile": 0.5, "buckets": EDGES}],
}
ONE_DRAW = 2 * 2**2  # the variance of a bucket's count of devices, whose L1 sensitivity is 2


def assert_noise(released, aggregation, reporters, draws):
    parsed = Spec.parse(spec(aggregation=aggregation, **TABLES))
    coder, carried = privacy.mechanism(parsed), encoding.encode(parsed, {"x": 1.0})
    [wave] = convert.release_from_wire(released.release).waves
    assert released.result.privacy.mechanism == "laplace"
    errors = []
    for totals in wave.totals:
        noise = wave.plan.arm(totals.name).noise
        assert totals.reported == reporters
        for channel, total, truth in zip(noise.channels, totals.sums, carried, strict=True):
            errors.append(coder.decode(channel, total, reporters, noise.modulus) - truth)
    planned = coder.variance(channel, reporters)
    assert planned * (reporters / 2) ** 2 == pytest.approx(draws * ONE_DRAW, rel=0.002)
    fits = [0.72 < np.mean(np.square(errors)) * off**2 / planned < 1.3 for off in (0.7, 1, 1.3)]
    assert fits == [False, True, False]


@pytest.mark.parametrize("survivors", [6, 3], ids=["no dropouts", "the most dropouts"])
@pytest.mark.slow
async def test_sums_among_peers_have_the_planned_variance(tmp_path, survivors):
    aggregation = {"max_dropout": 0.5, "max_colluding": 0}
    async with running(str(tmp_path / "fedab.db")) as system:
        devices = await system.populate(6, aggregation=aggregation, **TABLES)
        await system.collect()
        await system.step(devices)
        await system.step(devices)
        await system.finish(devices[: 2 * survivors])
        assert_noise(await system.release(), aggregation, survivors, draws=survivors / 3)


@pytest.mark.parametrize("kind", ["full", "compact"])
@pytest.mark.slow
async def test_sums_of_reports_have_the_noise_of_both_servers(tmp_path, kind):
    async with with_trustee(tmp_path, str(tmp_path / "fedab.db"), kind=kind, **TABLES) as system:
        for arm in "abab":
            await (await system.enrol(arm)).step("test")
        await system.collect()
        await system.settled()
        assert_noise(await system.release(), {"masks": "trustee"}, 2, draws=2)


async def test_create_names_a_trustee_that_is_too_old(tmp_path, monkeypatch):
    def as_released(self, spec, rpc, request):
        key = bytes.fromhex(spec.aggregation.trustee)
        return trustee_pb2.GetKeyResponse(public_key=key, takes_compact_reports=True)

    monkeypatch.setattr(TrusteeLink, "call", as_released)
    with pytest.raises(InvalidInput, match='too old for mechanism = "laplace"'):
        async with with_trustee(tmp_path, str(tmp_path / "fedab.db"), kind="compact", **TABLES):
            pass
