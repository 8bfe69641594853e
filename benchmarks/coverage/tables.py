"""Cells as Markdown tables, and what they come to."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from benchmarks.coverage.measuring import Cells, coverage, failures, target

Column = Callable[[Cells], str]


def span(*kinds: str, masks: str | None = None, **wanted: str) -> Column:
    """The lowest and highest cell, in percent, among those that give an interval at all."""

    def column(found: Cells) -> str:
        values = [
            100 * coverage(key, tally)
            for key, tally in found.items()
            if key.what in kinds
            and (tally.given or key.what == "empty segment")
            and masks in (None, key.setting.masks)
            and all(getattr(key, field) == value for field, value in wanted.items())
        ]
        return _range(values, 1)

    return column


def widths(found: Cells) -> str:
    """The last look's sequential interval over the fixed one, on the same sums."""
    ratios = [
        tally.width / found[key._replace(interval="asymptotic")].width
        for key, tally in found.items()
        if (key.what, key.interval) == ("effect", "sequential") and tally.known
    ]
    return _range(ratios, 2)


def table(by: str, found: Cells, columns: Mapping[str, Column]) -> Iterator[str]:
    yield f"\n| {'outcome' if by == 'case' else 'waves'} | {' | '.join(columns)} |"
    yield "|---" * (len(columns) + 1) + "|"
    for name in dict.fromkeys(getattr(key, by) for key in found):
        own = {key: tally for key, tally in found.items() if getattr(key, by) == name}
        yield f"| {name} | {' | '.join(column(own) for column in columns.values())} |"


def by_looks(*kinds: str) -> dict[str, Column]:
    return {
        f"{kind}, {label}": span(kind, interval=interval)
        for kind in kinds
        for label, interval in (("one look", "asymptotic"), ("all looks", "sequential"))
    }


def _range(values: Sequence[float], decimals: int) -> str:
    ends = dict.fromkeys(f"{end(values):.{decimals}f}" for end in (min, max)) if values else "–"
    return "–".join(ends)


def verdict(found: Cells, again: Cells) -> Iterator[str]:
    checks = [tally for key, tally in found.items() if key.what == "set aside"]
    low = [key for key, tally in found.items() if coverage(key, tally) < target(key)]
    failed = {*failures(found), *failures(again)}
    yield (
        f"\n{len(found) - len(checks):,} cells; {len(low)} below target, {len(failed)} by more "
        f"than chance explains. Of the {sum(tally.repeats for tally in checks):,} noisiest sums, "
        f"{sum(tally.missed for tally in checks)} were set aside."
    )
    lifts = [t for key, t in found.items() if key.what == "lift" and t.given >= 0.1 * t.repeats]
    if lifts:
        worst = min(1 - tally.missed / tally.given for tally in lifts)
        yield f"Where a tenth or more of the lifts are shown, at least {worst:.1%} of those cover."
    for key in low:
        figure = f"{coverage(key, found[key]):.2%}, then {coverage(key, again[key]):.2%} afresh"
        yield f"{'FAILS' if key in failed else 'low'} {figure}: {', '.join(map(str, key))}"
