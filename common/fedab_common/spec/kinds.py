"""The kinds of metric. The encoding, the estimator, the planner and the views ask these."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Protocol

import numpy as np

from fedab_common.spec.fields import MetricKind
from fedab_common.spec.variables import Variable

Level = Any  # a float, or an array of them


class People(Protocol):
    """Anything that a metric can be taken of: a file's rows, a distribution, a simulated arm."""

    def mean(self, variable: Variable) -> Level:
        """The mean that they report for a variable, among those who have a value."""

    def quantile(self, variable: Variable, share: float) -> Level:
        """The reported value at or below which this share of them lies."""


class Definition(Protocol):
    """The parts of a `Metric` that a kind reads."""

    @property
    def variables(self) -> Sequence[Variable]:
        """The outcome, then the denominator or covariate if there is one."""

    @property
    def quantile(self) -> float | None:
        """Which quantile is measured, such as 0.5; None for any other kind."""


class Mean:
    """A plain mean. The other kinds inherit from it, and override what differs."""

    name: ClassVar[MetricKind] = "mean"
    # What a device sends: the moments of one value or of two, or a histogram.
    sends: ClassVar[Literal["moments", "pair", "histogram"]] = "moments"
    # An average of one number a device. Segments can split it, and from 0 to 1 it is a rate.
    is_average: ClassVar[bool] = True
    whose_bounds: ClassVar[str] = "bounds"  # empty if they tell a reader nothing
    explanation: ClassVar[str] = ""

    def level(self, metric: Definition, people: People) -> Level:
        """The metric's true value among these people; NaN where it has none."""
        return people.mean(metric.variables[0])

    def extremes(self, metric: Definition) -> tuple[float, float]:
        """The least and the greatest level that the metric can have."""
        return metric.variables[0].bounds

    def is_rate(self, bounds: tuple[float, float] | None) -> bool:
        """Whether a level reads as a percentage, and a difference as points."""
        return self.is_average and bounds == (0, 1)

    def word(self, rate: bool) -> str:
        """The statistic's short name, for a column's head."""
        return self.name if not self.is_average else "rate" if rate else "mean"

    def statistic(self, rate: bool, parameter: float | None) -> str:
        """The statistic's full name. `parameter` is the metric's `above` or `quantile`."""
        return self.word(rate)


class Threshold(Mean):
    """The share of devices whose value is above a threshold: the mean of an `Indicator`."""

    name = "threshold"
    whose_bounds = ""

    def statistic(self, rate: bool, parameter: float | None) -> str:
        """Names the statistic with its threshold, such as "share above 30"."""
        return f"share above {parameter:,.10g}"


class Cuped(Mean):
    """A mean that is adjusted by a covariate from before the experiment."""

    name = "cuped"
    sends = "pair"
    explanation = "CUPED takes out the variation that a value from before the experiment explains."

    def statistic(self, rate: bool, parameter: float | None) -> str:
        """Names the statistic as a "CUPED-adjusted" mean or rate."""
        return f"CUPED-adjusted {self.word(rate)}"


class Ratio(Mean):
    """The mean of one variable divided by the mean of another."""

    name = "ratio"
    sends = "pair"
    is_average = False
    whose_bounds = "numerator’s bounds"
    explanation = (
        "A ratio divides one total by another, such as all clicks by all views, so active "
        "devices weigh more."
    )

    def level(self, metric: Definition, people: People) -> Level:
        """The ratio of these people's two means; NaN if the denominator's is 0."""
        top, bottom = map(people.mean, metric.variables)
        return top / np.where(bottom > 0, bottom, np.nan)

    def extremes(self, metric: Definition) -> tuple[float, float]:
        """The least and the greatest ratio that the two variables' bounds allow."""
        tops, bottoms = (variable.bounds for variable in metric.variables)
        corners = [top / max(bottom, 1e-200) for top in tops for bottom in bottoms]
        return min(corners), max(corners)

    def statistic(self, rate: bool, parameter: float | None) -> str:
        """Names the statistic "ratio of means"."""
        return "ratio of means"


class Quantile(Mean):
    """A quantile of one variable, which is read from a private histogram."""

    name = "quantile"
    sends = "histogram"
    is_average = False

    def level(self, metric: Definition, people: People) -> Level:
        """The metric's quantile among these people."""
        assert metric.quantile
        return people.quantile(metric.variables[0], metric.quantile)

    def statistic(self, rate: bool, parameter: float | None) -> str:
        """Names the statistic "median", or a percentile such as "90th percentile"."""
        assert parameter
        if parameter == 0.5:
            return "median"
        rank = f"{100 * parameter:.14g}"
        endings = {} if rank in ("11", "12", "13") else {"1": "st", "2": "nd", "3": "rd"}
        return f"{rank}{endings.get(rank[-1], 'th')} percentile"


Kind = Mean
KINDS: dict[str, Kind] = {kind.name: kind() for kind in (Mean, Threshold, Cuped, Ratio, Quantile)}
