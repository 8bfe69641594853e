"""The dashboard's pages, built on the report's templates."""

from collections.abc import Sequence
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader
from markupsafe import Markup

from fedab.dashboard.watcher import Cached, Summary, has_sums
from fedab.views import report, status
from fedab_common.errors import Aborted, AccessDenied, NotFound, OutOfStep
from fedab_common.result import Result
from fedab_common.status import Status


def listing(experiments: Cached[Sequence[Status]], summaries: Sequence[Cached[Summary]]) -> str:
    """The page that lists the experiments, each with the summary of its result."""
    notice = _notice(experiments)
    return _render("listing.html", experiments=experiments.value, results=summaries, notice=notice)


def experiment(name: str, known: Cached[Status], result: Cached[Result]) -> str:
    """The page of one experiment: its result, if there is one, and its progress."""
    return _render(
        "experiment.html",
        name=name,
        status=known.value,
        result=result.value,
        error=result.error,
        body=_body(result, result.answered) if result.value else None,
        notice=_notice(known),
    )


@cache
def stylesheet() -> str:
    """The CSS of every page, which includes the report's."""
    return _render("dashboard.css")


@cache
def script() -> str:
    """The JavaScript that keeps an open page current."""
    return files("fedab.dashboard").joinpath("live.js").read_text("utf-8")


@lru_cache(16)
def _body(result: Cached[Result], answered: float) -> tuple[Markup, ...]:
    """A result's HTML. `answered` is in the cache's key, so each answer is rendered once."""
    assert result.value
    return report.halves(result.value)


def _notice(answer: Cached[Any]) -> tuple[str, str] | None:
    kept = "" if answer.value is None else " This is what it last said."
    if isinstance(answer.error, NotFound):
        return "There is no such experiment.", "It will appear here once it is created."
    if isinstance(answer.error, AccessDenied):
        return "The dashboard is locked out.", str(answer.error)
    if answer.error:
        return f"The server gives no answer.{kept}", str(answer.error)
    return (f"The server is slow to answer.{kept}", "") if answer.late else None


def _absence(subject: str, status: Status, error: Exception | None) -> str:
    """A sentence on why no result is shown."""
    if has_sums(status) and not isinstance(error, Aborted | OutOfStep):
        return f"The result {'cannot be computed now' if error else 'is being computed'}."
    ended = status.state in ("aborted", "cancelled")
    return subject + (" has no result." if ended else " has no result yet.")


def _other_warnings(lines: Sequence[str], told: Sequence[str]) -> list[str]:
    """The warnings that are not yet `told`. Counts after a colon may differ between two copies."""
    topics = {line.partition(":")[0] for line in told}
    return [line for line in lines if line.partition(":")[0] not in topics]


def _render(template: str, **context: object) -> str:
    helpers = {"statuses": status, "absence": _absence, "other_warnings": _other_warnings}
    return _environment().get_template(template).render(context | helpers)


@cache
def _environment() -> Environment:
    loaders = [PackageLoader(package) for package in ("fedab.dashboard", "fedab.views")]
    return report.environment().overlay(loader=ChoiceLoader(loaders))
