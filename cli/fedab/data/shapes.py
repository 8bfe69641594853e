"""What a table's column names say of its shape: a row for each person, event or group."""

import re
from collections.abc import Iterable

from fedab.data.names import quote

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

SUMMARY_ADVICE = (
    "fedab needs a row for each person, so export the rows behind these totals. With totals "
    "alone, `fedab plan SPEC --devices N,N --mean X` shows what such arms can detect in private."
)


def id_rank(name: str) -> int | None:
    """How surely a column names people: 0 is surest, and None is not at all."""
    words = _words(name)
    return next((rank for rank, form in enumerate(_ID_NAMES) if form.fullmatch(words)), None)


def is_key(name: str) -> bool:
    """Whether a column identifies anything, people or not."""
    return bool(_KEY.fullmatch(_words(name))) or id_rank(name) in (0, 1)


def is_head_count(name: str) -> bool:
    return bool(_HEAD_COUNT.fullmatch(_words(name)))


def is_measurement(name: str) -> bool:
    """Whether a column's values are to be averaged, not added, so that a blank is no zero."""
    return bool(_MEASUREMENT.fullmatch(_words(name)))


def is_event(name: str) -> bool:
    return bool(_EVENT.fullmatch(_words(name)))


def is_time(name: str) -> bool:
    return bool(_TIME.fullmatch(_words(name)))


def is_telling(name: str) -> bool:
    return id_rank(name) is not None or is_head_count(name)


def advice(names: Iterable[str]) -> str:
    """For a table that lacks a column, what its other columns suggest; or nothing."""
    names = list(names)
    ranks = {name: rank for name in names if (rank := id_rank(name)) is not None}
    if heads := None if ranks else next(filter(is_head_count, names), None):
        return f"With {quote(heads)}, this looks like a summary table. {SUMMARY_ADVICE}"
    if event := next(filter(is_event, names), None):
        person = quote(min(ranks, key=ranks.__getitem__)) if ranks else "COL"
        return (
            f"With {quote(event)}, this looks like an event log. Give each metric a column of its "
            "own, with 1 or the amount in the rows of its event and blank in the others. Then "
            f"--id-column {person} makes one device of each person's rows."
        )
    return ""


def _words(name: str) -> str:
    """userId, user_id and "User ID" as "user id"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200])
    return " ".join(re.findall(r"[^\W_]+", spaced)).casefold()
