"""What the estimator's sentences and the views' have in common."""

from collections.abc import Sequence


def listed(parts: Sequence[str], last: str = "and") -> str:
    """The parts as a list in a sentence: "a, b and c", or with `last` in place of "and"."""
    return f" {last} ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
