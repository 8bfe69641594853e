"""What a wave does, fixed when its roster closes. An accountant prices it."""

from dataclasses import dataclass
from typing import Literal

# With x the outcome and y the denominator or covariate, both mapped to [−1, 1] as u and v, the
# terms carry u, 2u² − 1, v, 2v² − 1 and uv.
Term = Literal["x", "xx", "y", "yy", "xy"]


@dataclass(frozen=True, slots=True)
class Channel:
    """One summed count. For a value u in [−1, 1], a device's count has mean m(½ + θu)."""

    metric: str
    term: Term
    m: int
    theta: float
    noise: float = 0.0  # an additive mechanism's parameter for one device; 0 for PBM

    @property
    def moment(self) -> int:
        return len(self.term)


@dataclass(frozen=True, slots=True)
class Noise:
    """An arm's mechanism parameters, and which bound certifies them."""

    channels: tuple[Channel, ...]
    modulus: int  # a power of two, at most 2⁶³
    accountant: str  # "tight" or "renyi"; may differ from the spec's after a fallback
    order: float = 0.0  # the Rényi order at which the bound holds; a hint, never trusted


@dataclass(frozen=True, slots=True)
class ArmPlan:
    """One arm's masking group."""

    name: str
    devices: int  # the roster
    min_survivors: int  # with fewer uploads, the wave aborts
    min_honest: int  # survivors who are not colluding: only their noise is counted
    neighbours: int
    threshold: int
    noise: Noise


@dataclass(frozen=True, slots=True)
class Plan:
    """The arms' plans, in the spec's order. A treatment arm that nobody joined has none."""

    epsilon: float  # as recomputed for the worst arm; never above the spec's
    delta: float
    arms: tuple[ArmPlan, ...]

    def arm(self, name: str) -> ArmPlan | None:
        return next((arm for arm in self.arms if arm.name == name), None)
