"""Whether the arms' sizes fit the intended split. Enrolment is public, so this costs no privacy."""

import math
from collections.abc import Sequence

from fedab_common.spec import Spec

LEVEL = 0.001
_MIN_EXPECTED = 5  # below this, the χ² approximation raises false alarms
_PRIOR_DEVICES = 200  # a mismatch is looked for most keenly at a few points of the split


def mismatch(spec: Spec, enrolled: Sequence[int]) -> str | None:
    """A warning if chance would give so uneven a split less than once in a thousand times."""
    total = sum(enrolled)
    test = watched_p_value if spec.waves else p_value
    if total == 0 or test(spec.split, enrolled) >= LEVEL:
        return None
    arms = "; ".join(
        f"{name} has {count:,}, {count / total:.1%} against {share:.1%} intended"
        for name, count, share in zip(spec.arms, enrolled, spec.split, strict=True)
    )
    return (
        f"Sample-ratio mismatch: the arms' sizes are too uneven to be chance ({arms}). "
        "Check the assignment and the spec's weights before trusting the result."
    )


def p_value(split: Sequence[float], enrolled: Sequence[int]) -> float:
    """Pearson's test; where an arm's expected size is tiny, a Chernoff bound on each arm."""
    total = sum(enrolled)
    pairs = list(zip(enrolled, split, strict=True))
    if total * min(split) >= _MIN_EXPECTED:
        statistic = sum((count - total * share) ** 2 / (total * share) for count, share in pairs)
        return _chi_square_tail(statistic, len(pairs) - 1)
    surprise = max(
        _surprise(count, total * share) + _surprise(total - count, total * (1 - share))
        for count, share in pairs
    )
    return min(1.0, 2 * len(pairs) * math.exp(-surprise))


def watched_p_value(split: Sequence[float], enrolled: Sequence[int]) -> float:
    """A p-value for the split that holds however often it is looked at while devices enrol.

    The likelihood of a Dirichlet mixture of splits, over the intended split's, is a martingale
    with mean 1. By Ville's inequality it ever passes 1/p with a chance of at most p.
    """
    log_ratio = math.lgamma(_PRIOR_DEVICES) - math.lgamma(_PRIOR_DEVICES + sum(enrolled))
    for count, share in zip(enrolled, split, strict=True):
        prior = _PRIOR_DEVICES * share
        log_ratio += math.lgamma(prior + count) - math.lgamma(prior) - count * math.log(share)
    return math.exp(-max(log_ratio, 0))


def _surprise(count: int, expected: float) -> float:
    return count * math.log(count / max(expected, 1e-300)) if count else 0.0


def _chi_square_tail(statistic: float, freedom: int) -> float:
    """The χ² tail by its finite series, so that the aggregator needs no SciPy."""
    half = statistic / 2
    if half == 0:
        return 1.0
    tail = math.erfc(math.sqrt(half)) if freedom % 2 else 0.0
    for step in range(freedom // 2):
        power = step + freedom % 2 / 2
        tail += math.exp(power * math.log(half) - half - math.lgamma(power + 1))
    return min(1.0, tail)
