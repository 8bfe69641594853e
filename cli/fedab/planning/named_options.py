"""Numbers that an analyst gives by name, such as `--mean bought=6.5%`."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real

from fedab_common.errors import InvalidInput
from fedab_common.spec import Masks, Spec

Named = float | str | Mapping[str, float | str] | None  # a bare value serves for a single name


def from_flags(option: str, texts: Sequence[str] | None) -> Named:
    """A repeated flag's texts as one bare value, or as a mapping from NAME=VALUE pairs."""
    if not texts:
        return None
    if len(texts) == 1 and "=" not in texts[0]:
        return texts[0]
    pairs = {name.strip(): value for name, _, value in (text.rpartition("=") for text in texts)}
    if "" in pairs or len(pairs) < len(texts):
        raise InvalidInput(f"Write each --{option} as NAME=VALUE, and give each name once.")
    return pairs


def is_percentage(value: object) -> bool:
    """Whether the value is text such as "6.5%"."""
    return isinstance(value, str) and value.strip().endswith("%")


def number(what: str, value: object) -> float:
    """The value as a finite number, from a number or text such as "0.065" or "6.5%"."""
    try:
        if isinstance(value, Real | str):
            parsed = float(
                f"{str(value).strip()[:-1].strip()}e-2" if is_percentage(value) else value
            )
            if math.isfinite(parsed):
                return parsed
    except (ValueError, OverflowError):
        pass
    raise InvalidInput(f"The {what} must be a finite number, not {value!r}.")


def numbers(what: str, given: Named, names: Sequence[str]) -> dict[str, float]:
    """Like `by_name`, with each value as a number."""
    return {name: number(what, value) for name, value in by_name(what, given, names).items()}


def by_name(what: str, given: Named, names: Sequence[str]) -> Mapping[str, object]:
    """The given values by name. A name outside `names`, or an ambiguous bare value, is refused."""
    if given is None:
        return {}
    choices = ", ".join(map(repr, names))
    if not isinstance(given, Mapping):
        if len(names) > 1:
            raise InvalidInput(f"Say what the {what} belongs to, as NAME={given}: {choices}.")
        return {names[0]: given}
    for name in given:
        if name not in names:
            raise InvalidInput(f"A {what} is given for {name!r}, which is not among {choices}.")
    return given


def skipped(spec: Spec, given: Named) -> dict[str, float]:
    """By metric, the share of devices that has no value."""
    names = [metric.name for metric in spec.metrics if metric.skips]
    if given is not None and not names:
        raise InvalidInput('--skipped needs a metric with missing = "skip".')
    shares = numbers("skipped share", given, names)
    for name, share in shares.items():
        if not 0 <= share < 1:
            raise InvalidInput(
                f"The skipped share of {name!r} must be at least 0 and below 1, such as 0.7 or 70%."
            )
    return shares


def with_masks(spec: Spec, masks: Masks | None) -> Spec:
    """The spec in another mode. Planning needs no trustee's key."""
    return spec if masks is None else spec.with_masks(masks)
