"""Skipped values, segments and histograms: what they carry, and what they cost."""

import itertools
import math

import numpy as np
import pytest

from fedab_common import encoding, privacy
from fedab_common.errors import InvalidInput
from fedab_common.plan import rules
from fedab_common.privacy import shifts
from fedab_common.wire import convert
from tests.privacy import oracle

CUPED = {"name": "c", "bounds": [0, 1], "covariate": {"column": "d", "bounds": [0, 1]}}


def held(spec, values, block=-1):
    """One block's channels on the scale of [0, 1], with a row for each channel."""
    carried = np.array(list(encoding.encode_many(spec, values)))
    return (carried[encoding.blocks(spec)[block].place] + 1) / 2


def test_a_cells_sums_give_the_size_mean_and_variance_of_its_members():
    rng = np.random.default_rng(1)
    x, labels = rng.random(500), rng.choice([0, 1, 2, math.nan, 7, -1, 0.5], 500)
    x[::5] = math.nan
    spec = oracle.make_spec(metrics=[oracle.SKIP], segments=[oracle.segment(3)])
    cells = held(spec, {"k": x, "s": labels}).sum(axis=1).reshape(3, 3)
    members = [labels == 0, labels == 1, ~np.isin(labels, (0, 1))]
    for (up, down, spread), member in zip(cells, members, strict=True):
        own = x[member & ~np.isnan(x)]
        assert (up + down, up, up - spread / 4) == pytest.approx((len(own), own.sum(), own @ own))


@pytest.mark.parametrize("bounds", [(0, 10_000), (-2, 13), (-120, -3), (1e16, 1e16 + 2)])
def test_a_histogram_gives_the_exact_distribution_function_at_its_edges(bounds):
    spec = oracle.make_spec(metrics=[oracle.QUANTILE | {"bounds": bounds}])
    edges = np.array(encoding.blocks(spec)[0].edges)
    around = [edges, np.nextafter(edges, math.inf), np.nextafter(edges, -math.inf)]
    values = np.concatenate([*around, [-math.inf, math.inf]])
    buckets = held(spec, {"q": values})
    assert (buckets.sum(axis=0) == 1).all()
    below = [(values <= edge).sum() for edge in edges[1:-2]] + [(values < edges[-1]).sum()]
    assert buckets.sum(axis=1).cumsum().tolist() == [*below, len(values)]


def test_buckets_keep_small_whole_numbers_apart_and_a_tails_relative_precision():
    for high in (20, 100, 1000, 3000, 10_000):
        spec = oracle.make_spec(metrics=[oracle.QUANTILE | {"bounds": [0, high]}])
        edges = np.array(encoding.blocks(spec)[0].edges)
        assert set(range(21)) <= set(edges) and len(edges) <= 118
        tail = edges[edges >= high / 100]
        assert (tail[1:] / tail[:-1]).max() < 1.1 + 1e-9


@pytest.mark.parametrize("labels", [2, 4])
def test_no_change_of_value_or_segment_moves_cells_further_than_lemma_11(labels):
    spec = oracle.make_spec(metrics=[oracle.SKIP], segments=[oracle.segment(labels)])
    x, label = np.array(
        list(itertools.product([*np.linspace(0, 1, 21), math.nan], range(labels)))
    ).T
    rng = np.random.default_rng(2)
    for place, block in enumerate(encoding.blocks(spec)):
        carried = 2 * held(spec, {"k": x, "s": label}, place).T
        moves = (carried[:, None] - carried[None]) ** 2
        for weights in rng.random((100, len(block.terms))) ** 3:
            assert (moves @ weights).max() <= block.squared_shift(weights) * (1 + 1e-12)
        free = block.free_weights
        assert (moves @ free).max() == pytest.approx(block.squared_shift(free)) == 4


def test_a_segmentations_weight_is_its_share_and_is_split_between_means_and_cuped_outcomes():
    metrics = [oracle.MEAN, oracle.RATIO, oracle.QUANTILE, CUPED | {"weight": 3}]
    spec = oracle.make_spec(metrics=metrics, segments=[oracle.segment(3, weight=4)])
    blocks = encoding.blocks(spec)
    assert [block.metric.name for block in blocks] == ["x", "r", "q", "c", "x", "c"]
    assert [block.share for block in blocks] == pytest.approx([0.1, 0.1, 0.1, 0.3, 0.1, 0.3])
    assert shifts.joint(spec, shifts.free_shares(spec)) == pytest.approx(2)
    assert len(set(encoding.layout(spec))) == blocks[-1].place.stop


def noise_on_a_sum(spec, devices, place):
    """The standard deviation of the noise on a channel's sum, on the scale of [0, 1]."""
    channel = rules.make_plan(spec, [devices] * 2).arms[0].noise.channels[place]
    return math.sqrt(privacy.mechanism(spec).variance(channel, devices)) * devices / 2


@pytest.mark.parametrize("labels", [2, 50])
@pytest.mark.parametrize("masks", oracle.MODES)
def test_a_segments_mean_has_at_most_1_5_times_the_noise_of_an_experiment_on_it_alone(
    masks, labels
):
    size = 1000
    split = oracle.make_spec(masks=masks, segments=[oracle.segment(labels)])
    alone = oracle.make_spec(masks=masks, metrics=[oracle.MEAN, oracle.MEAN | {"name": "y"}])
    assert encoding.blocks(split)[1].share == encoding.blocks(alone)[0].share
    up, down = (noise_on_a_sum(split, size * labels, place) for place in (2, 3))
    # To first order, the noise in up/(up + down) is ((1 − x)·up's − x·down's)/size.
    worst = max(math.hypot((1 - x) * up, x * down) for x in np.linspace(0, 1, 11))
    assert 1.4 < worst / noise_on_a_sum(alone, size, 0) <= 1.5


@pytest.mark.parametrize("name", oracle.MECHANISMS)
@pytest.mark.parametrize("m", [None, 16])
def test_every_mechanism_plans_every_block_with_the_tight_accountant(name, m):
    metrics = [oracle.MEAN, oracle.SKIP, oracle.QUANTILE]
    spec = oracle.make_spec(metrics=metrics, segments=[oracle.segment(3)], mechanism=name, m=m)
    plan = rules.make_plan(spec, [200, 200])
    rules.check_arm(spec, plan.arms[0])
    assert plan.arms[0].noise.accountant == "tight" and 0.99 < plan.epsilon <= 1


@pytest.mark.parametrize(
    "tables",
    [{"metrics": [oracle.SKIP]}, {"metrics": [oracle.QUANTILE]}, {"segments": [oracle.segment(2)]}],
)
def test_the_renyi_accountant_refuses_them_by_name(tables):
    with pytest.raises(InvalidInput, match="default accountant"):
        rules.make_plan(oracle.make_spec(accountant="renyi", **tables), [100, 100])


def test_the_most_channels_fit_one_message_and_more_are_refused():
    def spec(metrics):
        named = [oracle.MEAN | {"name": chr(0x1F600 + i) * 128} for i in range(metrics)]
        return oracle.make_spec(metrics=named, masks="both", segments=[oracle.segment(99)])

    arm = rules.make_plan(spec(5), [30, 30]).arms[0]
    assert len(arm.noise.channels) == encoding.MAX_CHANNELS - 5
    assert convert.arm_plan_to_wire(arm).ByteSize() < 900_000
    with pytest.raises(InvalidInput, match="1,794 channels"):
        rules.make_plan(spec(6), [30, 30])
