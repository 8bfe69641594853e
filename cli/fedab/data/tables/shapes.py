"""What a table's column names say of its shape: a row for each person, event or group."""

import re
from collections.abc import Callable, Iterable

from fedab.data.tables.names import quote

_PERSON = (
    "user|visitor|person|customer|member|participant|respondent|subject|patient|player|shopper"
    "|subscriber|student|employee|buyer|guest|kunden?|nutzer|benutzer|utilisateur|usuario|cliente"
)
_STAND_IN = "device|client|cookie|browser|account|anonymous|anon|distinct|profile|install|unit"
_NO_PERSON = (
    "experiment|exp|test|variant|variation|arm|group|treatment|bucket|cohort|segment|campaign|ad"
    "|product|item|sku|category|brand|store|shop|country|region|city|page|plan|app|site|platform"
    "|source|channel|type|status|level|language|currency|project|flag|feature|version"
)
_ID = "(id|uid|uuid|guid)"
# From the surest name of a person's id to the least sure.
_ID_NAMES = (
    re.compile(rf"(.* )?({_PERSON}) ?(pseudo )?({_ID}|key|no|nr|number|hash)|uid"),
    re.compile(rf"(.* )?({_STAND_IN}) ?{_ID}"),
    re.compile(rf"{_PERSON}|cookie|e ?mail( address)?|user ?name"),
    re.compile(rf"(?!(.* )?({_NO_PERSON}) {_ID}$)(.* )?{_ID}|session"),
)
_KEY = re.compile(rf"(.* )?({_ID}|index)")
_HEAD_COUNT = re.compile(
    r"((n|num|number of|total|unique|exposed) )?(users|visitors|people|participants|subjects)"
    r"|(user|visitor) count|sample ?size"
)
_EVENT = re.compile(r"(event|action|activity|metric)( ?(name|type))?")
_MEASUREMENT = re.compile(
    r"(.* )?(latency|load|ms|ttfb|lcp|speed|rating|score|nps|csat|stars|age|rate|ratio|share"
    r"|avg|average|mean|median|percent|pct)( .*)?"
)
_TIME = re.compile(r"(.* )?(timestamp|ts|date|datetime)|.* at|(event )?(time|day)")
# A birthday, or the day of an export, does not say when a row happened.
_OF_ROW = "(?!(.* )?(birth|last|updated|modified|expires|expiry|end|ended|exported|loaded)( |$))"
_TIME_NAMES = (
    re.compile(r"(event )?(time ?stamp|ts|time|date ?time)( (utc|ms|us|micros|millis))?"),
    re.compile(rf"{_OF_ROW}((.* )?(time ?stamp|ts|time|date ?time)( .*)?|.* at|created|when)"),
    re.compile(rf"{_OF_ROW}(.* )?(date|day|dt|datum|zeit(stempel|punkt)?|fecha)( .*)?"),
)
_PERIOD = re.compile(r"((calendar|iso|year) )?(hour|week|month|period)( (start|of))?")
ANY_ID, ORDER_ID = 2, 3  # the ranks of names that several events may share
_EVENT_ID_NAMES = (
    re.compile(rf"(.* )?((insert|message|dedup|deduplication) ?{_ID}|event ?(uuid|guid))"),
    re.compile(rf"(.* )?(event|hit) ?({_ID}|key)"),
    re.compile(r"uuid|guid|id"),
    re.compile(rf"(.* )?(order|transaction|purchase|payment) ?({_ID}|no|nr|number)"),
)
_EXPERIMENT = re.compile(
    r"(.* )?((experiment|ab test|feature flag)( ?(id|key|name))?"
    r"|(exp|test|flag|feature) ?(id|key|name))|exp"
)

SUMMARY_ADVICE = (
    "fedab needs a row for each person, so export the rows behind these totals. With totals "
    "alone, `fedab plan SPEC --arm-sizes N,N --mean X` shows what such arms can detect in private."
)


def id_rank(name: str) -> int | None:
    """How surely a column names people: 0 is surest, and None is not at all."""
    return _rank(_ID_NAMES, name)


def is_key(name: str) -> bool:
    """Whether a column identifies anything, people or not."""
    return bool(_KEY.fullmatch(_words(name))) or id_rank(name) in (0, 1)


def is_head_count(name: str) -> bool:
    """Whether a column's name suggests a number of people, as in a table of totals."""
    return bool(_HEAD_COUNT.fullmatch(_words(name)))


def is_measurement(name: str) -> bool:
    """Whether a column's values are to be averaged, not added, so that a blank is no zero."""
    return bool(_MEASUREMENT.fullmatch(_words(name)))


def is_event(name: str) -> bool:
    """Whether a column's name suggests the kind of each event in a log, as event_name does."""
    return bool(_EVENT.fullmatch(_words(name)))


def is_time(name: str) -> bool:
    """Whether a column's name suggests any date or time, as created_at does."""
    return bool(_TIME.fullmatch(_words(name)))


def time_rank(name: str) -> int | None:
    """How surely a column says when a row happened, provided that its cells are times."""
    return _rank(_TIME_NAMES, name)


def is_period(name: str) -> bool:
    """Whether a column's name suggests the day, week or the like by which a report is grouped."""
    return time_rank(name) is not None or bool(_PERIOD.fullmatch(_words(name)))


def event_id_rank(name: str) -> int | None:
    """How surely a column tells one event from another."""
    return _rank(_EVENT_ID_NAMES, name)


def is_experiment(name: str) -> bool:
    """Whether a column's name suggests that it says which experiment a row belongs to."""
    return bool(_EXPERIMENT.fullmatch(_words(name)))


def ranked(names: Iterable[str], rank: Callable[[str], int | None]) -> list[str]:
    """The names that have a rank, the surest first."""
    ranks = {name: found for name in names if (found := rank(name)) is not None}
    return sorted(ranks, key=ranks.__getitem__)


def reveals_shape(name: str) -> bool:
    """Whether a column's name suggests an id, a time, a head count or an experiment.

    Such a column shows what a row stands for, so it is read even if nobody asked for it.
    """
    ranks = (id_rank(name), time_rank(name), event_id_rank(name))
    return ranks != (None,) * 3 or is_head_count(name) or is_experiment(name) or is_period(name)


def advice(names: Iterable[str], joinable: bool = False) -> str:
    """Returns advice for a table that lacks a column, from the names that it has; or ""."""
    names = list(names)
    ids = ranked(names, id_rank)
    person = quote(ids[0]) if ids else "COL"
    if heads := None if ids else next(filter(is_head_count, names), None):
        return f"With {quote(heads)}, this looks like a summary table. {SUMMARY_ADVICE}"
    if joinable:
        return f"If the files hold different columns, --id-column {person} joins them by person."
    if event := next(filter(is_event, names), None):
        return (
            f"With {quote(event)}, this looks like an event log. Give each metric a column of its "
            "own, with 1 or the amount in the rows of its event and blank in the others. Then "
            f"--id-column {person} makes one device of each person's rows."
        )
    return ""


def _rank(forms: Iterable[re.Pattern[str]], name: str) -> int | None:
    words = _words(name)
    return next((rank for rank, form in enumerate(forms) if form.fullmatch(words)), None)


def _words(name: str) -> str:
    """Splits a name into lower-case words: userId, user_id and "User ID" give "user id"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200])
    return " ".join(re.findall(r"[^\W_]+", spaced)).casefold()
