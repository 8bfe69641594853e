"""A result as one self-contained web page, or as a part of another."""

import math
from functools import cache
from os import PathLike
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from fedab.views import assumptions, figures, findings, histogram, segments, summary, waves
from fedab.views.axis import Axis
from fedab.views.figures import Figures, Truth
from fedab.views.sentence import Sentence
from fedab.views.terminal import number, safe
from fedab_common.errors import InvalidInput
from fedab_common.result import Effect, Result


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


def render(template: str, result: Result, truth: Truth | None = None) -> Markup:
    """`headline.html` and `findings.html` are the report's body, for any page with `report.css`.

    They hold no script and no inline style, so a strict content security policy admits them.
    """
    known = truth or {}
    metrics = [(metric, _axis(metric, known)) for metric in figures.by_metric(result)]
    page = environment().get_template(template)
    return Markup(page.render(result=result, metrics=metrics, truth=known))


def _axis(metric: Figures, truth: Truth) -> Axis:
    points: list[float] = []
    for effect in metric.effects:
        points += metric.drawn(effect.estimate, effect)
        points += truth.get((effect.metric, effect.arm), 0.0), _tolerated(effect)
    return Axis.around(points, metric.unit.scale)


def _tolerated(effect: Effect) -> float:
    """The guardrail as a difference; 0 without one."""
    return (effect.guardrail or 0.0) * (-1 if effect.goal == "higher" else 1)


def _name(text: str) -> Markup:
    """Isolated, so that a right-to-left name cannot reorder the words and numbers around it."""
    return Markup("<bdi>{}</bdi>").format(safe(text))


def _sentence(sentence: Sentence) -> Markup:
    return Markup(sentence.words).format(*map(_name, sentence.names))


@cache
def environment() -> Environment:
    templates = Environment(
        loader=PackageLoader("fedab.views"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals.update(
        assumptions=assumptions,
        figures=figures,
        findings=findings,
        histogram=histogram,
        segments=segments,
        summary=summary,
        waves=waves,
        tolerated=_tolerated,
        exp=math.exp,
    )
    templates.filters.update(name=_name, sentence=_sentence, text=safe, number=number)
    return templates
