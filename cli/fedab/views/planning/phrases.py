"""What `plan` and `simulate` both say."""

from collections.abc import Callable, Sequence

from fedab.views import figures
from fedab.views.planning.sections import Section
from fedab_common.result import Guarantee
from fedab_common.spec import Analysis

ABSENT = "–"


def opening(name: str, privacy: Guarantee, analysis: Analysis) -> Section:
    sides = "two-sided" if analysis.alternative == "two-sided" else "one-sided"
    lines = [
        f"Privacy: ε = {figures.at_most(privacy.epsilon)}, δ = {figures.at_most(privacy.delta)} "
        f'for the whole experiment, with masks = "{privacy.masks}".',
        f"Intervals: {figures.percent(analysis.confidence)}, {sides}, {analysis.interval}, "
        f"for the {analysis.estimand.upper()}.",
    ]
    return Section(name, lines=lines)


def closing(warnings: Sequence[str]) -> list[Section]:
    return [Section(lines=[f"Warning: {warning}" for warning in warnings])] if warnings else []


def maybe(form: Callable[[float], str], value: float | None) -> str:
    return ABSENT if value is None else form(value)


def share(value: float | None) -> str:
    return maybe("{:.1%}".format, value)


def waves(count: int) -> str:
    return "1 wave" if count == 1 else f"{count:,} waves"
