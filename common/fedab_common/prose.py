"""What the estimator's sentences and the views' have in common."""

from collections.abc import Sequence


def listed(parts: Sequence[str], last: str = "and") -> str:
    """The parts as a list in a sentence: "a, b and c", or with `last` in place of "and"."""
    return f" {last} ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))


def amount(x: float, rate: bool) -> str:
    """A difference to three digits, in points if it is one between rates."""
    rounded = float(f"{100 * x if rate else x:.3g}")
    return f"{rounded:,.12g}{' points' if rate else ''}"
