"""The noise that a server adds to an arm's sums, once a wave."""

from dataclasses import replace

from fedab_common.errors import InvalidInput
from fedab_common.plan import Noise
from fedab_common.privacy import sampling
from fedab_common.privacy.accounting import coins_certificate
from fedab_common.privacy.calibration import report_noise
from fedab_common.privacy.calibration.pbm import with_coins
from fedab_common.privacy.validation import check_channels
from fedab_common.spec import Spec


def server_noise(spec: Spec, noise: Noise) -> list[int]:
    """One fresh draw for each channel, symmetric about 0, and enough for (ε, δ) by itself.

    The amount that the plan states is never used. With masks = "trustee" the spec alone sets it,
    and with "both" the spec and the plan's m and θ (Theorem D). Among peers no server adds any.
    Raises InvalidInput if the channels are malformed, or need more noise than can be drawn.
    """
    if not spec.mode.has_trustee:
        return [0] * len(noise.channels)
    if spec.mode.takes_reports:
        laws = (sampling.DiscreteGaussian(channel.noise) for channel in report_noise(spec).channels)
        return [sampling.draw(law) for law in laws]
    check_channels(spec, [replace(channel, noise=2.0) for channel in noise.channels])
    channels = with_coins(spec, noise.channels)
    if not channels or not coins_certificate(spec, channels)(spec.privacy.epsilon):
        raise InvalidInput("The plan needs more noise than a trustee can add. Check its m and θ.")
    coins = (int(channel.noise) for channel in channels)
    return [sampling.draw(sampling.Binomial(count, 1, 1)) - count // 2 for count in coins]
