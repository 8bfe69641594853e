"""What a wave does, fixed when its roster closes. An accountant prices it."""

from dataclasses import dataclass

Term = str  # names a channel within its metric, such as "x" or "xx"; `encoding` declares them


@dataclass(frozen=True, slots=True)
class Channel:
    """One summed count. For a value u in [−1, 1], a device's count has mean m(½ + θu)."""

    metric: str
    term: Term
    m: int
    theta: float
    # Among peers, an additive mechanism's parameter for one device, and 0 for PBM. With masks =
    # "both", the trustee's fair coins; with "trustee", the σ² that each server adds to a sum.
    # For Laplace noise, the shape of a device's part among peers, and its scale with "trustee".
    noise: float = 0.0

    @property
    def moment(self) -> int:
        """2 if the channel holds a square or a product, and otherwise 1."""
        return 2 if self.term.endswith(("xx", "yy", "xy", "spread")) else 1


@dataclass(frozen=True, slots=True)
class Noise:
    """An arm's mechanism parameters, and which bound certifies them."""

    channels: tuple[Channel, ...]
    modulus: int  # a power of two, at most 2⁶³
    accountant: str  # "tight" or "renyi"; may differ from the spec's after a fallback
    order: float = 0.0  # the Rényi order at which the bound holds; a hint, never trusted


@dataclass(frozen=True, slots=True)
class ArmPlan:
    """One arm's masking group. With masks = "trustee", the last three counts are 0."""

    name: str
    devices: int  # the roster
    min_survivors: int  # with fewer uploads, the wave aborts
    min_honest: int  # survivors who are not colluding: only their noise is counted
    neighbours: int
    threshold: int
    noise: Noise


@dataclass(frozen=True, slots=True)
class Plan:
    """The arms' plans, in the spec's order. An arm that nobody joined has none."""

    epsilon: float  # as recomputed for the worst arm; never above the spec's
    delta: float
    arms: tuple[ArmPlan, ...]

    def arm(self, name: str) -> ArmPlan | None:
        """Returns the plan of the arm with this name; None if it has none."""
        return next((arm for arm in self.arms if arm.name == name), None)
