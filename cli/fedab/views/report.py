"""A result as one self-contained web page."""

import math
from functools import cache
from os import PathLike
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from fedab.views import figures, findings
from fedab.views.axis import Axis
from fedab.views.figures import Figures, Truth
from fedab.views.terminal import number, safe
from fedab_common.errors import InvalidInput
from fedab_common.result import Result


def write_report(result: Result, path: str | PathLike[str], truth: Truth | None = None) -> None:
    """Writes the page, which has no scripts and loads nothing."""
    page = render("report.html", result, truth)
    try:
        target = Path(path).expanduser()
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InvalidInput(
            f"The report {path} cannot be written: {error.strerror}. Give --report another path."
        ) from None


def render(template: str, result: Result, truth: Truth | None = None) -> str:
    known = truth or {}
    metrics = [(metric, _axis(metric, known)) for metric in figures.by_metric(result)]
    return _environment().get_template(template).render(result=result, metrics=metrics, truth=known)


def _axis(metric: Figures, truth: Truth) -> Axis:
    points = []
    for effect in metric.effects:
        lower, upper = effect.lower, effect.upper
        # An open end lies at the metric's bounds, and would squeeze the rest into a corner.
        if metric.side == "greater":
            upper = 2 * effect.estimate - lower
        elif metric.side == "less":
            lower = 2 * effect.estimate - upper
        points += [lower, upper, truth.get((effect.metric, effect.arm), 0.0)]
    return Axis.around(points)


def _name(text: str) -> Markup:
    """Isolated, so that a right-to-left name cannot reorder the words and numbers around it."""
    return Markup("<bdi>{}</bdi>").format(safe(text))


def _sentence(sentence: findings.Sentence) -> Markup:
    return Markup(sentence.words).format(*map(_name, sentence.names))


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("fedab.views"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(figures=figures, findings=findings, exp=math.exp)
    environment.filters.update(name=_name, sentence=_sentence, text=safe, number=number)
    return environment
