"""What an arm's noise costs. The theorems named here are in docs/protocol/privacy.md."""

import math
from collections.abc import Callable, Sequence

from fedab_common.errors import InvalidInput
from fedab_common.plan import Channel, Noise
from fedab_common.privacy import additive, gaussian, laplace, renyi, shifts, tight
from fedab_common.privacy.mechanisms import Laplace, mechanism
from fedab_common.privacy.search import boundary
from fedab_common.privacy.validation import check_noise
from fedab_common.spec import Spec

_SMALLEST, _LARGEST = 1e-300, 1e15  # the range of ε that `price` searches

Certificate = Callable[[float], bool]


def certifies(spec: Spec, noise: Noise, *, devices: int, min_honest: int, epsilon: float) -> bool:
    """Whether the arm's sums are provably (epsilon, spec.privacy.noise_delta)-private.

    Raises InvalidInput if the noise is malformed.
    """
    check_noise(spec, noise, devices, min_honest)
    if not epsilon >= 0:
        raise InvalidInput(f"ε must be a number, and not below 0; found {epsilon}.")
    holds = certificate(spec, noise.channels, noise.accountant, noise.order, min_honest)
    promised = spec.privacy.epsilon
    return holds(min(epsilon, _LARGEST)) or (promised < epsilon and holds(promised))


def price(spec: Spec, noise: Noise, *, devices: int, min_honest: int) -> float:
    """A certified ε for the arm's sums at spec.privacy.noise_delta; ∞ if there is none.

    Raises InvalidInput if the noise is malformed.
    """
    check_noise(spec, noise, devices, min_honest)
    holds = certificate(spec, noise.channels, noise.accountant, noise.order, min_honest)
    enough = spec.privacy.epsilon
    while not holds(enough):
        enough = max(2 * enough, 1e-9)
        if enough > _LARGEST:
            return math.inf
    # A little above the boundary, so that another platform's libm also certifies this figure.
    least = boundary(holds, enough, min(_SMALLEST, enough))
    return min(least * (1 + 2.0**-30), enough)


def certificate(
    spec: Spec, channels: Sequence[Channel], accountant: str, order: float, honest: int
) -> Certificate:
    """Returns a test of whether the noise gives some ε. The noise must be well formed."""
    if isinstance(randomiser := mechanism(spec), Laplace):
        least = laplace.loss(spec, randomiser, channels, honest)
        return lambda epsilon: least <= epsilon
    if spec.mode.takes_reports:
        return _additive(spec, channels, None, 1)
    if spec.mode.masks_twice:
        peers, trustee = _tight(spec, channels, honest), coins_certificate(spec, channels)
        return lambda epsilon: peers(epsilon) and trustee(epsilon)
    if spec.privacy.mechanism != "pbm":
        return _additive(spec, channels, order if accountant == "renyi" else None, honest)
    if accountant == "renyi":
        return _renyi(spec, channels, order, honest)
    return _tight(spec, channels, honest)


def coins_certificate(spec: Spec, channels: Sequence[Channel]) -> Certificate:
    """Returns a test of whether the trustee's coins alone give some ε (Theorem D)."""
    return _gaussian(spec, [tight.coin_weight(c.m, c.theta, int(c.noise)) for c in channels])


def _tight(spec: Spec, channels: Sequence[Channel], honest: int) -> Certificate:
    """The test of an ε for PBM, by the closed-form bound (Theorem A)."""
    surprise = tight.surprise(spec.privacy.noise_delta, len(channels))
    return _gaussian(spec, [tight.weight(c.m, c.theta, honest, surprise) for c in channels])


def _gaussian(spec: Spec, weights: Sequence[float]) -> Certificate:
    mu, delta = shifts.joint(spec, weights), spec.privacy.noise_delta * (1 - tight.TAIL_SHARE)
    return lambda epsilon: gaussian.delta(mu, epsilon) <= delta


def _additive(
    spec: Spec, channels: Sequence[Channel], order: float | None, honest: int
) -> Certificate:
    """The test of an ε for additive noise (Theorem B)."""

    def holds(epsilon: float) -> bool:
        reduced = additive.reduce(spec, channels, honest, epsilon)
        if reduced is None:
            return False
        mu, left, delta = reduced
        if order is None:
            return gaussian.delta(mu, left) <= delta
        return order * mu * mu / 2 + gaussian.conversion_cost(order, delta) <= left

    return holds


def _renyi(spec: Spec, channels: Sequence[Channel], order: float, honest: int) -> Certificate:
    """The test of an ε for PBM, by Rényi divergence (Theorem C)."""
    total = math.fsum(renyi.certified(c.m, c.theta, honest, order) for c in channels)
    least = total + gaussian.conversion_cost(order, spec.privacy.noise_delta)
    return lambda epsilon: least <= epsilon
