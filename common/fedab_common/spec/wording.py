"""pydantic's findings about a spec, in the words of someone who writes TOML."""

import difflib
from collections.abc import Mapping

from pydantic import BaseModel, ValidationError

Tables = Mapping[str, type[BaseModel]]  # by key; the top level's is ""


def explain(error: ValidationError, tables: Tables) -> str:
    """Words up to eight of pydantic's errors, each with the key at fault."""
    details = error.errors()
    problems = []
    for detail in details:
        location = detail["loc"]
        # pydantic also calls a list too short when its entries were refused.
        if detail["type"] == "too_short" and any(
            other["loc"][:-1][: len(location)] == location for other in details
        ):
            continue
        where = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in location)[1:]
        if detail["type"] == "extra_forbidden":
            problem = _unknown_key([part for part in location if isinstance(part, str)], tables)
        elif detail["type"] == "missing":
            problem = "is required"
        elif detail["type"] == "value_error":
            problem = detail["msg"].removeprefix("Value error, ")
        else:
            expected = detail["msg"].replace("Input should", "must").replace("Tuple", "the list")
            problem = f"{expected.replace('tuple', 'list')} (found {detail['input']!r:.60})"
        problems.append(f"{where}: {problem}." if where else f"{problem}.")
    return " ".join(problems[:8])


def _unknown_key(path: list[str], tables: Tables) -> str:
    known = list(tables[path[-2] if len(path) > 1 else ""].model_fields)
    if close := difflib.get_close_matches(path[-1].lower(), known, n=1):
        return f"unknown key; the nearest known one is {close[0]!r}"
    return f"unknown key; the keys here are {', '.join(known)}"
