"""What `plan` and `simulate` both say."""

from collections.abc import Callable, Sequence

from fedab.views import figures
from fedab.views.sections import Line, Section
from fedab_common.result import Guarantee
from fedab_common.spec import Analysis

ABSENT = "–"


def opening(name: str, privacy: Guarantee, analysis: Analysis) -> Section:
    """The privacy and the intervals that all the figures are for."""
    sides = "two-sided" if analysis.alternative == "two-sided" else "one-sided"
    lines = [
        f"Privacy: ε = {figures.at_most(privacy.epsilon)}, δ = {figures.at_most(privacy.delta)} "
        f'for the whole experiment, with masks = "{privacy.masks}".',
        f"Intervals: {figures.percent(analysis.confidence)}, {sides}, {analysis.interval}, "
        f"for the {analysis.estimand.upper()}.",
    ]
    return Section(name, *lines)


def closing(warnings: Sequence[str]) -> list[Section]:
    """A section with the warnings, if there are any."""
    return [Section("", *(Line(words, "warning") for words in warnings))] if warnings else []


def maybe(form: Callable[[float], str], value: float | None) -> str:
    """A value in this form, or a dash for None."""
    return ABSENT if value is None else form(value)


def share(value: float | None) -> str:
    """A fraction in percent, or a dash for None."""
    return maybe("{:.1%}".format, value)
