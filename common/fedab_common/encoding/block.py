"""The one interface through which a statistic declares its channels."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from fedab_common.errors import InvalidInput
from fedab_common.plan import Term
from fedab_common.spec import Metric, Segment, Variable

Floats = NDArray[np.float64]
Value = TypeVar("Value", float, Floats)  # one device's, or many devices'


class Span(NamedTuple):
    """The part of [−1, 1] in which a channel's mean over the devices can lie."""

    low: float
    high: float

    @property
    def least_square(self) -> float:
        """The smallest square of any number in the span."""
        return max(self.low, -self.high, 0.0) ** 2

    @property
    def fraction(self) -> "Span":
        """This span, mapped from [−1, 1] to [0, 1]."""
        return Span((self.low + 1) / 2, (self.high + 1) / 2)


@dataclass(frozen=True)
class Block(ABC):
    """Channels that move together when a device's input changes, and so are priced together.

    A channel's weight w says that moving its value by Δ is a Gaussian shift of √w·Δ. Under Laplace
    noise, it says that the move costs w·|Δ| of ε.
    """

    metric: Metric
    share: float  # of the budget; a spec's blocks add up to 1
    start: int  # the place of its first channel in an upload
    segment: Segment | None = None
    number: int = 0  # the place of `segment` among the spec's

    @property
    def place(self) -> slice:
        """The slice of an upload that holds this block's channels."""
        return slice(self.start, self.start + len(self.terms))

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """The variables whose values `carry` takes, in order."""
        return self.metric.variables[:1] if self.segment else self.metric.variables

    @property
    @abstractmethod
    def terms(self) -> tuple[Term, ...]:
        """The names of the block's channels. No two channels of one metric have the same."""

    def members(self, cell: int = 0) -> Sequence[int]:
        """The places of the channels that together count a cell's devices that have a value."""
        return range(self.start, self.place.stop)

    @abstractmethod
    def carry(self, values: Sequence[Value], label: Value) -> Iterable[Value]:
        """Each channel's value, from the clipped variables (NaN if skipped) and segment index."""

    @abstractmethod
    def squared_shift(self, weights: Sequence[float]) -> float:
        """A bound on Σ wΔ², over every pair of one device's inputs."""

    @property
    @abstractmethod
    def free_weights(self) -> Sequence[float]:
        """The weights that calibration aims at. Their squared shift is 4, as a mean's alone is."""

    @abstractmethod
    def l1_shift(self, weights: Sequence[float]) -> float:
        """A bound on Σ w|Δ|, over every pair of one device's inputs. The weights are above 0."""

    @property
    @abstractmethod
    def l1_weights(self) -> Sequence[float]:
        """The weights that Laplace noise aims at. Their L1 shift is 2, as a mean's alone is."""

    def split_weights(self, mean_share: float) -> Sequence[float]:
        """Each channel's part of the block's budget, for an accountant that adds channels up."""
        raise InvalidInput(
            'accountant = "renyi" prices no segments, quantiles or missing = "skip". '
            "Use the default accountant."
        )

    @abstractmethod
    def contradiction(self, spans: Sequence[Span]) -> str | None:
        """Why no set of inputs has its channels' means within these spans; None if one may."""


def to_unit(value: Value, bounds: tuple[float, float]) -> Value:
    """Maps a value inside the bounds to [−1, 1]. Rounding cannot leave that range."""
    low, high = bounds
    return 2 * ((value - low) / (high - low)) - 1


def from_unit(u: Floats, bounds: tuple[float, float]) -> Floats:
    """Maps values on the scale of [−1, 1] back to the unit of these bounds."""
    low, high = bounds
    return low + (high - low) / 2 * (u + 1)


def expand(u: Value, v: Value | None = None) -> tuple[Value, ...]:
    """The moments of one or two values in [−1, 1], each mapped to that range too."""
    if v is None:
        return u, 2 * u * u - 1
    return u, 2 * u * u - 1, v, 2 * v * v - 1, u * v


def only(member: object, value: Value) -> Value:
    """Returns `value` for a member, and for any other device −1, which stands for nothing."""
    if isinstance(value, np.ndarray):
        return np.where(np.asarray(member), value, -1.0)
    return value if member else -1.0


def miscount(fractions: Sequence[Span], *, everyone: bool) -> str | None:
    """Says why fractions of the devices that exclude each other are impossible, or None.

    With `everyone`, they must also cover all devices.
    """
    if sum(span.low for span in fractions) > 1:
        return "they count more devices than there are"
    if everyone and sum(span.high for span in fractions) < 1:
        return "they count fewer devices than there are"
    return None
