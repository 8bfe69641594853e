"""A device trusts no number that it is sent."""

import math
from dataclasses import replace
from fractions import Fraction

import pytest

from fedab_client import InvalidInput, Policy
from fedab_common import encoding
from fedab_common.errors import Refused
from fedab_common.plan import rules
from fedab_common.spec import Spec
from fedab_common.wire import rpcs
from fedab_common.wire.v1.device_pb2 import Task
from tests.device.offline import enrolled_earlier, invite, joined, participant
from tests.support.system import ANY_CROWD, spec

SPEC = Spec.parse(spec())
ARM = rules.make_plan(SPEC, [1000, 1000]).arms[0]


def with_first_channel(**changes):
    first, *rest = ARM.noise.channels
    return replace(ARM, noise=replace(ARM.noise, channels=(replace(first, **changes), *rest)))


def test_the_servers_own_plan_passes():
    rules.check_arm(SPEC, ARM)


@pytest.mark.parametrize(
    ("forged", "cause"),
    [
        (with_first_channel(theta=ARM.noise.channels[0].theta * 1.01), "too little noise"),
        (with_first_channel(theta=math.nan), "malformed"),
        (replace(ARM, noise=replace(ARM.noise, modulus=2**10)), "malformed"),
        (replace(ARM, min_honest=ARM.min_honest + 1), "does not follow"),
        (replace(ARM, min_survivors=2), "does not follow"),
        (replace(ARM, threshold=ARM.threshold - 1), "too weak"),
        (replace(ARM, neighbours=10, threshold=10), "too weak"),
        (replace(ARM, neighbours=ARM.neighbours + 1), "graph is malformed"),
        (replace(ARM, threshold=0), "graph is malformed"),
    ],
)
def test_device_refuses_a_plan_that_gives_less_than_the_spec(forged, cause):
    with pytest.raises(Refused, match=cause):
        rules.check_arm(SPEC, forged)


def test_allowances_are_exact_and_round_toward_privacy():
    loose = Spec.parse(spec(aggregation={"max_dropout": 0.29, "max_colluding": 0.07}))
    assert rules.allowance(loose, 100) == (71, 64)
    assert rules.allowance(loose, 101) == (72, 64)


@pytest.mark.parametrize(
    "policy", [{"max_epsilon": 0.9}, {"max_delta": 1e-7}, {"min_colluding": 0.1}]
)
def test_device_declines_what_its_policy_forbids_and_spends_nothing(policy):
    device = participant(**policy)
    assert joined(device, "one").progress.state == "declined"
    assert device.spent().epsilon == 0


@pytest.mark.parametrize(
    ("aggregation", "cause"),
    [({}, "has no trustee"), ({"masks": "both", "trustee": "1d" * 32}, "has the trustee 1d1d")],
)
def test_a_device_that_pins_a_trustee_declines_an_experiment_without_it(aggregation, cause):
    metrics = [{"name": "x", "bounds": [0, 1], "missing": 0}]
    device = enrolled_earlier(
        participant(trustees=["AB" * 32]), aggregation=aggregation, metrics=metrics
    )
    device.record("test", {"x": 1})
    assert cause in invite(device).progress.reason
    assert device.spent().delta == 0


@pytest.mark.parametrize("pins", [["ab"], "trustee.key", [b"ab" * 32], None, 5])
def test_a_pin_that_is_no_key_is_refused(pins):
    with pytest.raises(InvalidInput, match="64 hexadecimal digits"):
        Policy(trustees=pins)


def test_one_pin_needs_no_list():
    assert Policy(trustees="AB" * 32) == Policy(trustees={"ab" * 32})


def test_budgets_add_exactly():
    device = participant(budget_epsilon=1)
    for name, epsilon in (("one", 0.1), ("two", 0.2), ("three", 0.7)):
        assert joined(device, name, epsilon=epsilon).message[0] is rpcs.ADVERTISE_KEYS
    assert device.spent().epsilon == 1
    assert device.spent().delta == Fraction(3, 10**6)
    assert (
        "already spent 1 of its budget of 1"
        in joined(device, "four", epsilon=1e-15).progress.reason
    )


def test_the_delta_budget_binds_too():
    device = participant(budget_delta=1.5e-6)
    joined(device, "one")
    assert "δ" in joined(device, "two").progress.reason


@pytest.mark.parametrize("limit", [math.nan, -1, math.inf])
def test_a_senseless_policy_is_refused(limit):
    with pytest.raises(InvalidInput, match="budget_epsilon"):
        Policy(budget_epsilon=limit)


@pytest.mark.parametrize("value", [None, math.nan])
def test_a_missing_value_follows_the_metrics_rule(value):
    assert "has not been recorded" in joined(participant(), "one", value).progress.reason
    ruled = Spec.parse(spec(metrics=[{"name": "x", "bounds": [0, 4], "missing": 1}]))
    assert encoding.encode(ruled, {"x": math.nan}) == encoding.encode(ruled, {}) == [-0.5, -0.5]


@pytest.mark.parametrize(
    ("value", "u"), [(-math.inf, -1), (-3, -1), (0.5, 0), (7, 1), (math.inf, 1)]
)
def test_values_are_clipped_to_the_bounds(value, u):
    assert encoding.encode(SPEC, {"x": value}) == [u, 2 * u * u - 1]


async def test_device_declines_a_crowd_that_is_too_small_and_gets_its_charge_back(system):
    devices = await system.populate(5)
    wary = await system.enrol("a", policy=replace(ANY_CROWD, min_honest=50))
    await system.collect()
    await system.step([*devices, wary])
    assert wary.spent().epsilon == 1
    for _ in range(2):
        assert "at least 50" in (await wary.step("test")).reason
    assert wary.spent().epsilon == 0
    assert (await system.finish(devices)).state == "released"
    assert devices[0].spent().epsilon == 1


async def test_device_never_draws_noise_twice_for_one_wave(system, drawn):
    devices = await system.populate(4)
    await system.collect()
    for _ in range(2):
        await system.step(devices)
    await devices[0].step("test")
    (sent, _), device = system.tap.sent(rpcs.UPLOAD_COUNTS)[0], devices[0]._participant
    task = [task for rpc, _, _, task in system.tap.calls if rpc is rpcs.GET_TASK][-1]
    device.record("test", {"x": 0})
    assert device.handle("test", device.begin_step("test"), task).message[1] == sent

    # A server that makes it forget the wave, and then starts the same one again.
    over = Task.Over(outcome=Task.Over.OUTCOME_ABORTED)
    device.handle("test", device.begin_step("test"), Task(collection=task.collection, over=over))
    again = device.handle(
        "test",
        device.begin_step("test"),
        Task(collection=task.collection, advertise=Task.Advertise()),
    )
    assert "already contributed" in again.progress.reason
    assert (len(drawn), device.spent().epsilon) == (1, 1)


def test_a_task_from_before_another_process_moved_on_is_ignored():
    device = participant()
    joined(device, "one", value=None)
    stale = device.begin_step("one")
    device.record("one", {"x": 1})
    invite(device, "one")
    assert device.handle("one", stale, Task(wait=Task.Wait())).step == 1
    assert device.progress("one").step == 1


async def test_forgetting_an_experiment_keeps_what_it_cost(system):
    devices = await system.populate(4)
    await system.collect()
    await system.finish(devices)
    devices[0].forget("test")
    assert (devices[0].arms(), devices[0].spent().epsilon) == ({}, 1)
