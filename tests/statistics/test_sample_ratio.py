import numpy as np
import pytest
from scipy import stats

from fedab_server.sample_ratio import LEVEL, mismatch, p_value, watched_p_value
from tests.statistics.support import MEAN, spec_of


@pytest.mark.parametrize("arms", [2, 3, 4, 7, 32])
def test_p_value_is_pearsons(arms):
    rng = np.random.default_rng(arms)
    split = rng.dirichlet([20] * arms)
    counts = rng.multinomial(10_000, (split + 0.1 / arms) / 1.1)
    expected = stats.chisquare(counts, 10_000 * split).pvalue
    assert p_value(split.tolist(), counts.tolist()) == pytest.approx(expected, rel=1e-9)


def test_only_a_split_beyond_one_in_a_thousand_warns():
    assert mismatch(spec_of(), [5_160, 4_840]) is None
    assert "51.7%" in mismatch(spec_of(), [5_170, 4_830])
    assert mismatch(spec_of(weights=[5, 1]), [5_000, 1_000]) is None


def test_an_empty_arm_warns_but_an_empty_experiment_does_not():
    assert "b has 0" in mismatch(spec_of(), [30, 0])
    assert mismatch(spec_of(), [0, 0]) is None


@pytest.mark.parametrize("total", [5, 50, 500, 4_000])
def test_a_tiny_arm_raises_no_more_false_alarms_than_the_level(total):
    counts = np.arange(min(total, 60) + 1)
    alarms = [p_value((0.999, 0.001), (total - k, k)) < LEVEL for k in counts.tolist()]
    assert 0 < stats.binom.pmf(counts[alarms], total, 0.001).sum() <= LEVEL


def test_watching_an_open_experiment_does_not_multiply_false_alarms():
    counts = np.random.default_rng(0).binomial(100, 0.3, (300, 100)).cumsum(axis=1).tolist()

    def alarms(test):
        looks = ([(n, 100 * k - n) for k, n in enumerate(row, 1)] for row in counts)
        return np.mean([any(test((0.3, 0.7), look) < 0.05 for look in row) for row in looks])

    assert alarms(watched_p_value) <= 0.05 < 0.25 < alarms(p_value)
    spec = spec_of(MEAN | {"missing": 0}, waves={"devices": 10_000})
    assert mismatch(spec, [5_170, 4_830]) is None
    assert "52.5%" in mismatch(spec, [5_250, 4_750])
