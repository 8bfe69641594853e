"""What `plan` says of running the experiment: its arms, who is counted, and the parameters."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from fedab.views import figures
from fedab.views.planning.phrases import ABSENT, share
from fedab.views.sections import Section, Table
from fedab.views.terminal import number

if TYPE_CHECKING:
    from fedab.planning.records import Sizing, Turnout

_SPANS = (("days", 86_400), ("h", 3_600), ("min", 60), ("s", 1))


def arms(sizing: "Sizing") -> Section:
    """Each arm's size, and how many of a wave may drop out or collude."""
    columns = {"devices": [arm.devices for arm in sizing.arms]}
    if sizing.waves > 1:
        columns["in a wave"] = [arm.roster for arm in sizing.arms]
    lines = []
    if sizing.privacy.mode.among_peers:
        columns["may drop out"] = [arm.roster - arm.min_survivors for arm in sizing.arms]
        columns["may collude"] = [arm.colluders for arm in sizing.arms]
        lines.append("Dropouts and colluders are counted in each wave's roster.")
    if sizing.planned:
        lines.append(
            f"For {figures.count(sizing.waves, 'wave')}, set [waves] devices = {sizing.planned}."
        )
    counts = zip(sizing.arms, *columns.values(), strict=True)
    rows = [[arm.name, *map(number, row)] for arm, *row in counts]
    return Section("Arms", Table(["arm", *columns], *rows), *lines)


def turnout(sizing: "Sizing") -> Iterator[Section]:
    """The share that each mode would count, if the devices' visits were described."""
    if not sizing.turnout:
        return
    heads = ["masks", "step", "counted", "dropout", "at best", "takes"]
    lines = [
        f"A wave aborts if its dropout passes max_dropout, which is "
        f"{figures.percent(sizing.privacy.max_dropout)}. At best, none does.",
        "With a trustee, a device counts as of its last visit.",
    ]
    yield Section("Who is counted", Table(heads, *map(_turnout, sizing.turnout)), *lines)


def parameters(sizing: "Sizing") -> list[Section]:
    """The masking graph and every channel's noise, for `--parameters`."""
    privacy = sizing.privacy
    graphs = [["arm", "min honest", "neighbours", "threshold", "modulus"]]
    channels = [["arm", "metric", "term", "m", "θ", "noise"]]
    for arm in sizing.arms:
        counts = map(number, (arm.min_honest, arm.neighbours, arm.threshold))
        graphs.append([arm.name, *counts, f"2^{arm.modulus.bit_length() - 1}"])
        channels += (
            [arm.name, c.metric, c.term, *map(number, (c.m, c.theta, c.noise))]
            for c in arm.channels
        )
    method = f"The mechanism is {privacy.mechanism}, with the {privacy.accountant} accountant."
    return [Section("Parameters", Table(*graphs), method), Section("Channels", Table(*channels))]


def _turnout(row: "Turnout") -> list[str]:
    steps = row.step_seconds or ()
    lengths = steps[:1] if len(set(steps)) == 1 else steps
    return [
        ", ".join(row.masks),
        ", ".join(map(_duration, lengths)) or ABSENT,
        *map(share, (row.counted, row.dropout, row.counted_at_best)),
        _duration(row.seconds),
    ]


def _duration(seconds: float) -> str:
    name, size = next((span for span in _SPANS if seconds >= span[1]), _SPANS[-1])
    amount = number(seconds / size, 3)
    return "1 day" if (amount, name) == ("1", "days") else f"{amount} {name}"
