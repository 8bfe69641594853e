"""What it costs to tell N(0, 1) from N(μ, 1), directly or through a Rényi bound."""

import math

from fedab_common.privacy.search import boundary

MAX_ORDER = 2.0**15
_MIN_ORDER = 1.001
_PAPER_MAX_ORDER = 128.0
_ROUNDING = 2.0**-36  # relative; erfc and exp are good to about 2⁻⁴² on the range used


def delta(mu: float, epsilon: float) -> float:
    """An upper bound on Φ(μ/2 − ε/μ) − e^ε Φ(−μ/2 − ε/μ)."""
    near, far = epsilon / mu - mu / 2, epsilon / mu + mu / 2
    first = math.erfc(near / math.sqrt(2)) / 2
    density = math.exp(-near * near / 2) / math.sqrt(2 * math.pi)
    if mu < 2.0**-10:
        # The two terms would cancel. Their difference is E(1 − e^−μ(Z − near))₊ ≤ μ·E(Z − near)₊.
        return mu * (density - near * first + density * _ROUNDING) + 1e-300
    # e^ε φ(far) = φ(near), and Φ(−x) ≥ φ(x)/(x + 1/x): the second form cannot overflow.
    second = (
        math.exp(epsilon) * math.erfc(far / math.sqrt(2)) / 2
        if far < 37
        else density / (far + 1 / far)
    )
    return first * (1 + _ROUNDING) - second * (1 - _ROUNDING) + 1e-300


def largest_shift(epsilon: float, target_delta: float) -> float:
    """The largest μ that is (ε, δ)-indistinguishable; 10⁻³⁰ if it is smaller than that."""
    return boundary(lambda mu: delta(mu, epsilon) <= target_delta, 1e-30, 1e4)


def conversion_cost(order: float, target_delta: float) -> float:
    """The term that, added to a Rényi divergence of this order, gives ε (Lemma 7)."""
    gain = math.log1p(-1 / order)
    loss = -math.log(target_delta * order) / (order - 1)
    return gain + loss + _ROUNDING * (abs(gain) + abs(loss) + 1 / (order - 1))


def best_order(epsilon: float, target_delta: float) -> float:
    """The Rényi order that admits the least Gaussian noise.

    The paper searches orders up to 128. So does this, to give its figures, unless a higher
    order saves a tenth of the noise.
    """

    def room(order: float) -> float:
        return (epsilon - conversion_cost(order, target_delta)) / order

    span = (MAX_ORDER - 1) / (_MIN_ORDER - 1)
    orders = (min(1 + (_MIN_ORDER - 1) * span ** (i / 512), MAX_ORDER) for i in range(513))
    best = max(orders, key=room)
    if best > _PAPER_MAX_ORDER and room(_PAPER_MAX_ORDER) > 0.81 * room(best):
        return _PAPER_MAX_ORDER
    return best
