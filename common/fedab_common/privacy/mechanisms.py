"""How a value in [−1, 1] becomes a noisy count, and how a sum of counts becomes a mean."""

import math
from abc import ABC, abstractmethod
from secrets import randbits
from typing import ClassVar, overload

import numpy as np
from numpy.typing import NDArray

from fedab_common.errors import InvalidInput
from fedab_common.plan import Channel
from fedab_common.privacy import sampling
from fedab_common.spec import MechanismName, Spec

WRAP_PROBABILITY = 2.0**-64  # that a channel's sum of additive noise wraps around the modulus
MAX_SCALE = 2.0**46  # of Laplace noise, in counts
_PEERS_SENSITIVITY = 2.0**24  # the counts by which a device may move all sums, under Laplace noise
_GRID = 53  # a value is cut, towards zero, to a multiple of 2⁻⁵³


class Mechanism(ABC):
    """A local randomiser whose counts have mean m(½ + θu) and are summed in Z_M."""

    name: ClassVar[MechanismName]  # the law of the noise; a trustee can make it not the spec's

    def device_noise(self, channel: Channel) -> float:
        """The parameter of the additive noise in one device's count; 0 if it adds none."""
        return 0.0

    def server_variance(self, channel: Channel) -> float:
        """The variance of all that the servers add to one sum of counts."""
        return 0.0

    def fourth_cumulant(self, channel: Channel, reporters: int) -> float:
        """The fourth cumulant of the noise in the decoded mean; 0 for noise that is near normal."""
        return 0.0

    @abstractmethod
    def sample(self, channel: Channel, u: float) -> int:
        """One device's count, exact and from cryptographic randomness. It may be negative."""

    @abstractmethod
    def variance(self, channel: Channel, reporters: int) -> float:
        """An upper bound on the noise variance of the decoded mean."""

    @abstractmethod
    def tail(self, channel: Channel, reporters: int, probability: float) -> float:
        """Bounds how far too high the decoded mean is, except with this probability.

        The same holds for too low. Wrap-around is included.
        """

    @abstractmethod
    def span(self, channel: Channel, devices: int) -> int:
        """The width of the range of these devices' sum. The modulus must be above it."""

    @overload
    def decode(self, channel: Channel, total: int, reporters: int, modulus: int) -> float: ...

    @overload
    def decode(
        self, channel: Channel, total: NDArray[np.int64], reporters: int, modulus: int
    ) -> NDArray[np.float64]: ...

    def decode(
        self, channel: Channel, total: int | NDArray[np.int64], reporters: int, modulus: int
    ) -> float | NDArray[np.float64]:
        """The unbiased estimate of the mean of u, from the sum in Z_M; elementwise on arrays."""
        full = int(reporters) * channel.m
        # Take the residue nearest to full/2. The modulus itself may not fit an int64; half does.
        wrap = (total > (full + modulus - 1) // 2) * (modulus // 2)
        return (total - wrap - wrap - full // 2 - full % 2 / 2) / (full * channel.theta)


class PoissonBinomial(Mechanism):
    """The count is Binomial(m, ½ + θu). A trustee adds `noise` fair coins to a sum, less half."""

    name = "pbm"

    def server_variance(self, channel: Channel) -> float:
        """The variance of the trustee's fair coins; 0 without a trustee."""
        return channel.noise / 4

    def sample(self, channel: Channel, u: float) -> int:
        """Draws Binomial(m, ½ + θu) exactly."""
        top, bottom = channel.theta.as_integer_ratio()
        half, move = bottom << (_GRID - 1), top * _on_grid(u)
        return sampling.draw(sampling.Binomial(channel.m, half + move, half - move))

    def variance(self, channel: Channel, reporters: int) -> float:
        """Bounds the decoded mean's noise variance, by taking every trial as a fair coin."""
        trials = float(reporters) * channel.m
        return (1 + channel.noise / trials) / (4 * channel.theta**2 * trials)

    def tail(self, channel: Channel, reporters: int, probability: float) -> float:
        """Bounds the decoded mean's error on one side, except with this probability."""
        # Hoeffding's inequality, over all the trials.
        return math.sqrt(2 * self.variance(channel, reporters) * _surprise(probability))

    def span(self, channel: Channel, devices: int) -> int:
        """The number of trials and coins, which the width of a sum's range cannot exceed."""
        return devices * channel.m + int(channel.noise)


class Additive(Mechanism):
    """The count is m(1 + u)/2, rounded up or down at random without bias, plus symmetric noise."""

    _variance_per_unit = 1.0

    @abstractmethod
    def _noise(self, parameter: float) -> int: ...

    def _tail_scale(self, channel: Channel) -> float:
        """The c in log E exp(λ·noise) ≤ λ²·variance/(2(1 − cλ))."""
        return 0.0

    def sample(self, channel: Channel, u: float) -> int:
        """Rounds m(1 + u)/2 at random, and adds one device's noise."""
        return rounded(channel.m, u, randbits(_GRID + 1)) + self._noise(channel.noise)

    def device_noise(self, channel: Channel) -> float:
        """The parameter of one device's noise, which is the channel's `noise`."""
        return channel.noise

    def variance(self, channel: Channel, reporters: int) -> float:
        """Bounds the decoded mean's variance from the noise and the rounding."""
        return self._sum_variance(channel, reporters) / (reporters * (channel.m / 2)) ** 2

    def tail(self, channel: Channel, reporters: int, probability: float) -> float:
        """Bounds the decoded mean's error on one side, except with this probability."""
        if 0 < probability <= WRAP_PROBABILITY:
            return math.inf
        deviation = self._deviation(channel, reporters, probability - WRAP_PROBABILITY)
        return deviation / (reporters * channel.m / 2)

    def span(self, channel: Channel, devices: int) -> int:
        """The range of the rounded counts' sum, with room for the noise on both sides."""
        margin = math.ceil(self._deviation(channel, devices, WRAP_PROBABILITY / 2))
        return devices * channel.m + 2 * margin

    def parameter(self, variance: float) -> float:
        """The smallest `Channel.noise` for which one device's noise has this nominal variance."""
        return variance

    def _sum_variance(self, channel: Channel, reporters: int) -> float:
        each = self.device_noise(channel) * self._variance_per_unit + 0.25
        return reporters * each + self.server_variance(channel)

    def _deviation(self, channel: Channel, reporters: int, probability: float) -> float:
        surprise = _surprise(probability)
        spread = math.sqrt(2 * self._sum_variance(channel, reporters) * surprise)
        return spread + self._tail_scale(channel) * surprise


class DiscreteGaussian(Additive):
    """The noise has mass proportional to exp(−k²/(2·noise)): `noise` is σ²."""

    name = "discrete-gaussian"

    def _noise(self, parameter: float) -> int:
        return sampling.draw(sampling.DiscreteGaussian(parameter))


class Skellam(Additive):
    """The noise is the difference of two Poisson(noise/2): `noise` is its variance."""

    name = "skellam"

    def _tail_scale(self, channel: Channel) -> float:
        return 1 / 3

    def _noise(self, parameter: float) -> int:
        law = sampling.Poisson(parameter / 2)
        return sampling.draw(law) - sampling.draw(law)


class Binomial(Additive):
    """The noise is Binomial(noise, ½) − noise/2, where `noise` is an even integer."""

    name = "binomial"
    _variance_per_unit = 0.25

    def parameter(self, variance: float) -> float:
        """The smallest even number of fair coins with at least this variance."""
        return 2.0 * math.ceil(2 * variance)

    def _noise(self, parameter: float) -> int:
        return sampling.draw(sampling.Binomial(int(parameter), 1, 1)) - int(parameter) // 2


class Reported(Additive):
    """A device only rounds. Each of two servers adds a discrete Gaussian with σ² = `noise`."""

    name: ClassVar[MechanismName] = "discrete-gaussian"

    def device_noise(self, channel: Channel) -> float:
        """Always 0: a device that reports adds no noise."""
        return 0.0

    def server_variance(self, channel: Channel) -> float:
        """The variance of both servers' noise together."""
        return 2 * channel.noise

    def server_noise(self, channel: Channel) -> int:
        """Draws one server's noise for a sum."""
        return sampling.draw(sampling.DiscreteGaussian(channel.noise))

    def _noise(self, parameter: float) -> int:
        return 0


class Laplace(Additive):
    """A sum's noise is the difference of two Pólya draws: at shape 1, discrete Laplace noise."""

    name: ClassVar[MechanismName] = "laplace"

    @abstractmethod
    def scale(self, channel: Channel) -> float:
        """The t for which one source's noise on a sum has mass proportional to exp(−|k|/t)."""

    @abstractmethod
    def shape(self, channel: Channel, reporters: int) -> float:
        """The Pólya shape of all the noise in a sum: how many whole Laplace draws it amounts to."""

    def fourth_cumulant(self, channel: Channel, reporters: int) -> float:
        """The exact fourth cumulant of the Laplace noise in the decoded mean (Lemma 15)."""
        if not (scale := self.scale(channel)):
            return 0.0
        whole = 2 * math.exp(-1 / scale) / math.expm1(-1 / scale) ** 2  # one draw's variance
        of_sum = self.shape(channel, reporters) * (whole + 3 * whole**2)
        return of_sum / (reporters * (channel.m / 2)) ** 4

    def _sum_variance(self, channel: Channel, reporters: int) -> float:
        # 2t² is above one draw's variance by less than ⅙, and serves the tail bound (Lemma 15).
        return self.shape(channel, reporters) * 2 * self.scale(channel) ** 2 + reporters / 4

    def _tail_scale(self, channel: Channel) -> float:
        return self.scale(channel)


class PeersLaplace(Laplace):
    """Each device adds a part of the noise, with shape `noise`.

    The scale follows from ε, and is that of every channel. A channel's m sets its part of ε.
    """

    def __init__(self, epsilon: float) -> None:
        self.common_scale = min(_PEERS_SENSITIVITY / epsilon, MAX_SCALE)

    def scale(self, channel: Channel) -> float:
        """The scale that all channels have."""
        return self.common_scale

    def shape(self, channel: Channel, reporters: int) -> float:
        """The sum of the shapes of the devices' parts."""
        return reporters * channel.noise

    def _noise(self, parameter: float) -> int:
        return sampling.draw_laplace(self.common_scale, parameter)


class ReportedLaplace(Laplace, Reported):
    """A device only rounds. Each of two servers adds discrete Laplace noise of scale `noise`."""

    def scale(self, channel: Channel) -> float:
        """The channel's `noise`."""
        return channel.noise

    def shape(self, channel: Channel, reporters: int) -> float:
        """Always 2: one whole draw from each server."""
        return 2.0

    def server_variance(self, channel: Channel) -> float:
        """Bounds the variance of both servers' noise together."""
        return self._sum_variance(channel, 0)

    def server_noise(self, channel: Channel) -> int:
        """Draws one server's Laplace noise for a sum."""
        return sampling.draw_laplace(channel.noise)


_MECHANISMS = {
    law.name: law for law in (PoissonBinomial(), DiscreteGaussian(), Skellam(), Binomial())
}


def mechanism(spec: Spec) -> Mechanism:
    """Returns the mechanism that a spec's devices use: its own, or `Reported` for reports."""
    if spec.mode.takes_reports:
        return reported(spec)
    if spec.privacy.mechanism == "laplace":
        return PeersLaplace(spec.privacy.epsilon)
    return _MECHANISMS[spec.privacy.mechanism]


def reported(spec: Spec) -> Reported:
    """Returns the mechanism of a spec with masks = "trustee"."""
    return ReportedLaplace() if spec.privacy.mechanism == "laplace" else Reported()


def report_bits(spec: Spec) -> int:
    """The bits in each count of a report: with masks = "trustee", m = 2^bits − 1.

    A large ε has so little noise that coarser rounding would show beside it.
    """
    return 12 + sum(spec.privacy.epsilon > step for step in (3, 6, 12, 24))


def rounded(m: int, u: float, chance: int) -> int:
    """m(1 + u)/2, rounded without bias if `chance` is uniform below 2⁵⁴."""
    return (m * ((1 << _GRID) + _on_grid(u)) + chance) >> (_GRID + 1)


def _on_grid(u: float) -> int:
    # The message leaves the value out: it is the device's secret.
    if not -1 <= u <= 1:
        raise InvalidInput(
            "A channel's value is not a number in [−1, 1]. Encode the outcome first."
        )
    return int(math.ldexp(u, _GRID))


def _surprise(probability: float) -> float:
    if not 0 < probability <= 1:
        raise InvalidInput(f"A tail probability must be above 0 and at most 1, not {probability}.")
    return -math.log(probability)
