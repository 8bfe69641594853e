"""A result's cost as waves pile up. Work is counted, not timed."""

import asyncio
import threading
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

from fedab_common.caches import Cache
from fedab_common.encoding import blocks
from fedab_common.errors import Unavailable
from fedab_common.wire import rpcs
from fedab_common.wire.connection import AsyncConnection
from fedab_common.wire.v1 import estimator_pb2, result_pb2
from fedab_server import estimator
from fedab_server.statistics import Arms, Boundary, asymptotic, sequential
from tests.statistics.support import binary, on_the_wire, release_of, repeated, result_of, spec_of
from tests.support.system import ANY_PORT

GOAL = {"name": "x", "bounds": [0, 1], "missing": 0, "goal": "higher"}


def segmented(values, **tables):
    return spec_of(GOAL, segments=[{"name": "c", "values": list("abcdefghij"[:values])}], **tables)


def arm(size, values=2):
    return binary(size // 3, size) | {"c": np.arange(size) % values * 1.0}


@pytest.fixture
def forget(monkeypatch):
    return lambda: monkeypatch.setattr(sequential, "_remembered", Cache())


def calls(module, name, action):
    with patch.object(module, name, wraps=getattr(module, name)) as spy:
        return action(), spy.call_count


def test_a_new_wave_costs_one_wave_and_gives_what_a_fresh_estimator_would(forget):
    spec, rng = segmented(2, waves={"devices": 20_000}), np.random.default_rng(0)
    due = rng.integers(480, 520, (12, 2))
    waves = [[arm(n - rng.integers(9)) for n in pair] for pair in due]
    whole = release_of(spec, waves, due=due.tolist())

    def respond(looks):
        release = on_the_wire(replace(whole, waves=whole.waves[:looks]))
        return estimator.respond(
            estimator_pb2.EstimateRequest(spec=spec.to_json(), release=release)
        )

    _, boundaries = calls(sequential, "_advance", lambda: respond(2))
    respond(11)
    (warm, steps), opened = calls(
        estimator, "open_wave", lambda: calls(sequential, "_advance", lambda: respond(12))
    )
    assert opened == 1 and 0 < steps <= 2 * boundaries  # at the second look, some are alike
    forget()
    cold, all_steps = calls(sequential, "_advance", lambda: respond(12))
    assert cold == warm and all_steps == 11 * steps


def test_a_remembered_boundary_serves_no_other_looks(forget):
    shares, kept = np.arange(1, 6) / 5, np.sqrt(np.arange(5) / np.arange(1, 6))
    others = [
        (shares, kept * 0.9),
        (shares / 2, kept),
        (shares, kept, True),
        (shares[:3], kept[:3]),
    ]
    for other in others:
        forget()
        fresh = Boundary(*other).nominal(0.025)
        forget()
        Boundary(shares[:4], kept[:4]), Boundary(shares, kept)
        assert np.array_equal(Boundary(*other).nominal(0.025), fresh)


def test_a_segments_values_cost_no_further_comparisons():
    def comparisons(values):
        spec = segmented(values)
        release = release_of(spec, [[arm(3_000, values)] * 2])
        return calls(asymptotic, "student", lambda: result_of(spec, release))[1]

    assert comparisons(10) == comparisons(2)


@pytest.mark.parametrize("interval", ["sequential", "finite-sample"])
def test_values_compared_together_have_the_intervals_that_they_have_alone(interval):
    spec = segmented(2, waves={"devices": 30_000}, analysis={"interval": interval})
    people = {"x": np.tile([0.0, 1.0], 3), "c": np.repeat([0.0, 1.0, 2.0], 2)}
    chances = np.outer([0.9, 0.08, 0.02], [0.8, 0.2]).ravel()
    waves = [[(n, chances)] * 2 for n in (8_000, 500, 6_000)]
    arms = Arms(
        spec, spec.analysis, repeated(spec, people, waves, np.random.default_rng(0), 4), False
    )
    together = arms.compare_cells(blocks(spec)[1], "b")
    for cell, effect in enumerate(together.effect().split(3)):
        alone = arms.compare(blocks(spec)[1], "b", cell)
        assert np.array(effect) == pytest.approx(np.array(alone.effect()), abs=1e-4)
        assert np.split(together.p_value(), 3, 1)[cell] == pytest.approx(alone.p_value(), rel=0.01)


async def test_calls_that_were_given_up_do_not_pile_up_and_do_not_blame_tls():
    begun, go_on = [], threading.Event()

    def slowly(request):
        begun.append(request.spec)
        assert request.spec == "other" or go_on.wait(60)
        return result_pb2.Result(experiment=request.spec)

    async with estimator.serve_estimator(ANY_PORT, None) as served:
        link = AsyncConnection(str(served.address), patience=0)

        def ask(spec, seconds=0.0):
            return link.call(rpcs.ESTIMATE, estimator_pb2.EstimateRequest(spec=spec), None, seconds)

        with patch.object(estimator, "respond", slowly):
            first = asyncio.ensure_future(ask("slow"))
            while not begun:
                await asyncio.sleep(0.01)
            for _ in range(3):
                with pytest.raises(Unavailable, match="no answer in time") as failure:
                    await ask("slow", 0.05)
            assert "TLS" not in str(failure.value)
            assert (await ask("other")).experiment == "other"
            assert begun == ["slow", "other"]
            go_on.set()
            assert (await first).experiment == "slow"
        await link.close()
