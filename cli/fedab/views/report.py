"""Sections as HTML: a self-contained page, a part of another page, or a notebook's output."""

from collections.abc import Sequence
from functools import cache
from os import PathLike
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from fedab.views import figures
from fedab.views.figures import Truth
from fedab.views.result import of_result
from fedab.views.sections import Section, Sentence, Words
from fedab.views.terminal import number, safe
from fedab_common.errors import InvalidInput
from fedab_common.result import Result


def write_report(result: Result, path: str | PathLike[str], truth: Truth | None = None) -> None:
    """Writes a result's page to a file, and makes the folders on the way."""
    content = page(result, truth)
    try:
        target = Path(path).expanduser()
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(content, encoding="utf-8")
    except OSError as error:
        raise InvalidInput(
            f"The report {path} cannot be written: {error.strerror}. Give --report another path."
        ) from None


def page(result: Result, truth: Truth | None = None) -> str:
    """A result as one page, which has no scripts and loads nothing."""
    body = html(of_result(result, truth))
    return environment().get_template("report.html").render(name=result.experiment, body=body)


def halves(result: Result) -> tuple[Markup, Markup]:
    """A result's headline with its warnings, and the rest, for a page that has more between."""
    sections, opening = of_result(result), 1 + bool(result.warnings)
    return html(sections[:opening]), html(sections[opening:])


def html(sections: Sequence[Section], *, pictures: bool = True) -> Markup:
    """The sections for any page that has `report.css`.

    They hold no script and no inline style, so a strict content security policy admits them.
    """
    template = environment().get_template("sections.html")
    return Markup(template.render(sections=sections, pictures=pictures))


def notebook(sections: Sequence[Section]) -> str:
    """The sections with no pictures, since they take the notebook's own styles."""
    # Both classes keep a notebook's MathJax from reading $…$ in a name.
    return f'<div class="tex2jax_ignore mathjax_ignore">{html(sections, pictures=False)}</div>'


def _name(text: str) -> Markup:
    """Isolates a name, so that a right-to-left one cannot reorder the words around it."""
    return Markup("<bdi>{}</bdi>").format(safe(text))


def _words(words: Words) -> str:
    if isinstance(words, Sentence):
        return Markup.escape(words.words).format(*map(_name, words.names))
    return safe(words)


@cache
def environment() -> Environment:
    """The templates of `fedab.views`, with everything escaped unless it is `Markup`."""
    templates = Environment(
        loader=PackageLoader("fedab.views"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals.update(figures=figures, kind=lambda part: type(part).__name__)
    templates.filters.update(name=_name, sentence=_words, text=safe, number=number)
    return templates
