"""The spec that `fedab init` writes."""

import json
import math
import re
import tomllib
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from jinja2 import Environment, PackageLoader, StrictUndefined

from fedab.views.terminal import safe
from fedab_common import limits
from fedab_common.errors import InvalidInput
from fedab_common.spec import Spec

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from fedab.data import Survey

_CONTROL = re.compile(
    r"(?i)(?<![a-z])(control|ctrl|baseline|placebo|holdout|original|old|none?|no)(?![a-z])"
)
_IDENTIFIER = re.compile(r"(?i:(^|[\W_]|user|device|customer)(id|uid|index)$)|[a-z]I[Dd]$")


@dataclass(frozen=True, slots=True)
class DraftMetric:
    name: str
    bounds: tuple[float, float]
    gaps: int = 0  # rows with no value


@dataclass(frozen=True, slots=True)
class Draft:
    name: str
    arms: list[str]
    metrics: list[DraftMetric]
    sizes: list[int] = field(default_factory=list)  # empty unless drafted from a file
    skipped: dict[str, str] = field(default_factory=dict)

    def toml(self) -> str:
        """The spec's text, checked to be valid."""
        environment = Environment(
            loader=PackageLoader("fedab.views"),
            undefined=StrictUndefined,
            trim_blocks=True,
            keep_trailing_newline=True,
        )
        environment.filters["toml"] = _toml
        text = environment.get_template("spec.toml.jinja").render(draft=self)
        try:
            Spec.parse(tomllib.loads(text))
        except InvalidInput as error:
            raise InvalidInput(
                f"No spec can be made from these names and values. {error}"
            ) from None
        return text

    def advice(self) -> list[str]:
        if not self.sizes:
            return ["Edit its arms and metrics."]
        rows = dict(zip(self.arms, self.sizes, strict=True))
        listed = ", ".join(f"{arm} ({size:,})" for arm, size in rows.items())
        return [
            f"Arms and rows: {listed}. The first is the control; check that it is right.",
            *(
                f"Arm {arm} has very few rows. If it is a typing mistake, take it out of `arms`."
                for arm, size in rows.items()
                if size < 10 and 20 * size < max(self.sizes)
            ),
            f"Metrics: {', '.join(metric.name for metric in self.metrics)}.",
            "The bounds were read off the data. For a private result, choose your own.",
        ]


def example(name: str) -> Draft:
    return Draft(_name(name), ["control", "treatment"], [DraftMetric("converted", (0, 1))])


def from_survey(name: str, survey: "Survey", control: str | None, chosen: bool) -> Draft:
    """`chosen` says that the user named the metrics, so that none is to be passed over."""
    skipped = dict(survey.skipped)
    metrics: list[DraftMetric] = []
    for column, values in survey.values.items():
        present = values[values == values]
        if not chosen and (reason := _why_no_metric(column, present, len(metrics))):
            skipped[column] = reason
        else:
            low, high = present.min(initial=0), present.max(initial=0)
            bounds = (-_round_up(-low), _round_up(high)) if low or high else (0, 1)
            metrics.append(DraftMetric(column, bounds, len(values) - len(present)))
    if not metrics:
        raise InvalidInput(
            "No column of the data looks like a metric. Name one with --metric, "
            "which also shows what is wrong with it."
        )
    arms = _control_first(list(survey.arms), control)
    return Draft(_name(name), arms, metrics, [survey.arms[arm] for arm in arms], skipped)


def _why_no_metric(column: str, values: "NDArray[np.float64]", taken: int) -> str | None:
    steps = values[1:] - values[:-1]
    if _IDENTIFIER.search(column) or (len(values) > 10 and (steps == 1).all()):
        return "an identifier"
    if values.min() == values.max():
        return "constant"
    return "too many metrics" if taken == limits.MAX_METRICS else None


def _control_first(arms: list[str], control: str | None) -> list[str]:
    arms = sorted(arms, key=lambda arm: (not _CONTROL.search(arm), arm.casefold()))
    if control is None:
        return arms
    if not any(arm.casefold() == control.casefold() for arm in arms):
        raise InvalidInput(
            f"The data has no arm {control!r}. Give --control one of {', '.join(map(repr, arms))}."
        )
    return sorted(arms, key=lambda arm: arm.casefold() != control.casefold())


def _round_up(x: float) -> float:
    """To 1, 2 or 5 times a power of ten, so that a bound does not repeat one person's value."""
    if x == 0:
        return 0.0
    power = math.floor(math.log10(x))
    return next(bound for k in (1, 2, 5, 10) if (bound := float(f"{k}e{power}")) >= x)


def _name(stem: str) -> str:
    return safe(stem).replace("\n", " ")[: limits.MAX_NAME_LENGTH].strip() or "experiment"


def _toml(value: str | float | list[str] | tuple[float, float]) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str):
        # TOML reads JSON's escapes, but unlike JSON it forbids a bare DEL.
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return str(int(value)) if value == int(value) and abs(value) < 1e15 else f"{value:g}"
