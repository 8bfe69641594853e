"""The dashboard's pages, built on the report's templates."""

from collections.abc import Sequence
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader
from markupsafe import Markup

from fedab.dashboard.watcher import Cached, WatchedExperiment
from fedab.views import report, status
from fedab_common.errors import Aborted, NotFound, OutOfStep
from fedab_common.result import Result
from fedab_common.status import Status


def listing(experiments: Cached[Sequence[Status]]) -> str:
    return _render("listing.html", experiments=experiments.value, notice=_notice(experiments))


def experiment(name: str, known: WatchedExperiment) -> str:
    result = known.result
    return _render(
        "experiment.html",
        name=name,
        status=known.status.value,
        result=result.value,
        body=_body(result, result.answered) if result.value else None,
        notice=_notice(known.status) or _result_notice(result),
    )


@cache
def stylesheet() -> str:
    return _render("dashboard.css")


@cache
def script() -> str:
    return files("fedab.dashboard").joinpath("live.js").read_text("utf-8")


@lru_cache(16)
def _body(result: Cached[Result], answered: float) -> tuple[Markup, ...]:
    """Drawn once for each answer."""
    assert result.value
    return tuple(report.render(part, result.value) for part in ("headline.html", "findings.html"))


def _notice(answer: Cached[Any]) -> tuple[str, str] | None:
    kept = "" if answer.value is None else " This is what it last said."
    if isinstance(answer.error, NotFound):
        return "There is no such experiment.", "It will appear here once it is created."
    if answer.error:
        return f"The server gives no answer.{kept}", str(answer.error)
    return (f"The server is slow to answer.{kept}", "") if answer.asking else None


def _result_notice(result: Cached[Result]) -> tuple[str, str] | None:
    kept = "" if result.value is None else " The report below may lack the latest waves."
    if isinstance(result.error, Aborted | OutOfStep):
        return "There is no result.", str(result.error)
    if result.error:
        return f"The result cannot be computed now.{kept}", str(result.error)
    return (f"The result is being computed.{kept}", "") if result.asking else None


def _render(template: str, **context: object) -> str:
    return _environment().get_template(template).render(context, statuses=status)


@cache
def _environment() -> Environment:
    loaders = [PackageLoader(package) for package in ("fedab.dashboard", "fedab.views")]
    return report.environment().overlay(loader=ChoiceLoader(loaders))
