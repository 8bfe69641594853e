"""An experiment's progress: in words, as a table, or as live bars."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich.cells import cell_len, set_cell_size

from fedab.views import figures, waves
from fedab.views.bars import Bar, live_bars
from fedab.views.terminal import safe
from fedab_common.secagg.step import STEP_TABLE, Step
from fedab_common.status import Status

COUNTS = ("enrolled", *(names.status_field for names in STEP_TABLE.values()))
STEPS = ("enrol", *(names.label for names in STEP_TABLE.values()))


def total(status: Status, count: str) -> int:
    """The sum over all arms of one field of `ArmStatus`, such as "enrolled"."""
    return sum(getattr(arm, count) for arm in status.arms)


def running(status: Status) -> bool:
    """Whether a wave is under way: the state is also "collecting" while the last is awaited."""
    return status.state == "collecting" and not status.can_collect


def summary(status: Status) -> str:
    """The experiment's state in a phrase, such as "enrolling, next wave in 5 s"."""
    if running(status):
        return f"wave {status.attempt}, {_step(status)}" if status.planned else _step(status)
    closed, left = status.state == "collecting", status.next_wave_seconds
    if status.next_look:
        return f"{status.state}, next wave at {status.next_look:,} devices"
    if left is None:
        return "closed, awaiting the last wave" if closed else status.state
    when = "when enough devices are ready" if left == 0 else f"in {figures.duration(left)}"
    return f"closed, next wave {when}" if closed else f"{status.state}, next wave {when}"


def _step(status: Status) -> str:
    if status.mode.takes_reports:
        return "checking reports with the trustee"
    if status.seconds_left is None:
        last = status.step == Step.REVEAL and not status.reason
        return "unmasking" if last else f"closing step {status.step}"
    missing = f"{figures.count(status.missing_shares, 'share')} missing, "
    return (
        f"step {status.step} of {len(Step)}, {missing if status.missing_shares else ''}"
        f"{figures.duration(status.seconds_left)} left"
    )


def counts(status: Status) -> dict[str, str]:
    """The `ArmStatus` fields to show, each with its label, in the order of the steps."""
    steps, cut = status.mode.among_peers, status.attempt > 0
    fields = (
        ("enrolled", "enrolled", True),
        ("invited", "invited", cut and status.planned),
        ("declined", "declined", total(status, "declined")),
        ("advertised", "roster", cut and steps),
        ("shared", "shared", cut and steps),
        ("uploaded", "uploaded", cut),
        (
            "reported",
            "survivors" if steps else "valid",
            total(status, "reported") != total(status, "uploaded"),
        ),
        ("revealed", "revealed", cut and steps),
        ("counted", "counted", cut),
    )
    return {field: word for field, word, shown in fields if shown}


def rollout(status: Status) -> str:
    """A sentence on the arm that all devices show, or on reduced traffic; otherwise empty."""
    if status.show:
        return f"Stopped: every device shows {status.show}."
    if status.traffic < 1 and not status.closed:
        return f"Traffic: {100 * status.traffic:g}% of new devices. The others see the control."
    return ""


def progress(status: Status) -> str:
    """A sentence on how many of the planned devices are counted, and in how many waves."""
    released = figures.count(sum(wave.state == "released" for wave in status.waves), "wave")
    counted = total(status, "counted")
    return f"{counted:,} of {status.planned:,} planned devices counted, in {released}."


def setbacks(status: Status, after: int = 0) -> list[tuple[str, str]]:
    """Pairs of a problem and its cause: waves lost after wave `after`, and a stalled step."""
    found = list(waves.lost([wave for wave in status.waves if wave.number > after]))
    if status.reason:  # the latest wave's, with the remedy
        told = found and status.reason.startswith(found[-1][1])
        found.append((found.pop()[0] if told else "", status.reason))
    if status.missing_shares and running(status):
        found.append(
            (
                f"Step {Step.REVEAL} lacks {figures.count(status.missing_shares, 'share')}.",
                "It stays open for survivors to come back. Ending it now would lose the wave.",
            )
        )
    return found


def columns(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Aligns text to the left and the remaining columns, of numbers, to the right."""
    cells = [[safe(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            set_cell_size(cell, width) if index < text_columns else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    )


def status_text(status: Status) -> str:
    """The text that `fedab experiment status` prints."""
    shown = counts(status)
    rows = [[arm.name, *(f"{getattr(arm, field):,}" for field in shown)] for arm in status.arms]
    lines = [f"{safe(status.name)}: {summary(status)}", columns([["arm", *shown.values()], *rows])]
    lines += filter(None, [safe(rollout(status))])
    if status.planned:
        lines.append(progress(status))
        if status.attempt:
            lines.append(f"The columns between enrolled and counted are of wave {status.attempt}.")
    lines += (safe(f"{what} {why}".strip()) for what, why in setbacks(status))
    return "\n".join(lines + [f"Warning: {safe(warning)}" for warning in status.warnings])


@contextmanager
def step_bars(
    devices: int | None, steps: Sequence[str] = STEPS
) -> Iterator[Callable[[Sequence[int], int, str], None]]:
    """Yields a function that draws, on standard error, how many devices have answered each step.

    That function takes a count for each of `steps`, the current step's index and a note. Without
    a terminal, it prints one line as each step ends.
    """
    with live_bars() as draw:

        def show(answered: Sequence[int], current: int, note: str) -> None:
            draw(*_steps(steps, answered, current, devices), note)

        yield show


@contextmanager
def live_status(devices: int | None = None) -> Iterator[Callable[[Status], None]]:
    """Yields a function that draws a status on standard error. `devices` is a local run's size."""
    with live_bars() as draw:

        def update(status: Status) -> None:
            # A local run has no deadline worth showing.
            timed = status.seconds_left is not None or status.next_wave_seconds is not None
            note = "" if devices and timed else summary(status)
            draw(*(_by_wave if status.planned else _by_step)(status, devices), note)

        yield update


def _by_step(status: Status, devices: int | None) -> tuple[list[Bar], list[str]]:
    answered = [total(status, count) for count in COUNTS]
    steps: Sequence[str] = STEPS
    if status.mode.takes_reports:
        steps, answered = ("enrol", "check reports"), [answered[0], total(status, "reported")]
    current = len(steps) if status.state == "released" else min(status.step, len(steps) - 1)
    return _steps(steps, answered, current, devices)


def _by_wave(status: Status, devices: int | None) -> tuple[list[Bar], list[str]]:
    bars = [
        Bar("enrolled", total(status, "enrolled"), devices or status.planned),
        Bar("counted", total(status, "counted"), devices or status.planned),
    ]
    if running(status):
        count = "reported" if status.mode.takes_reports else COUNTS[status.step]
        bars.append(Bar(f"wave {status.attempt}", total(status, count), total(status, "invited")))
    return bars, [
        f"wave {wave.number}: {wave.reported:,} of {wave.invited:,} devices counted"
        if wave.state == "released"
        else f"wave {wave.number}: {wave.state.replace('-', ' ')}"
        for wave in status.waves
        if wave.state != "running"
    ]


def _steps(
    steps: Sequence[str], answered: Sequence[int], current: int, devices: int | None
) -> tuple[list[Bar], list[str]]:
    totals = (answered[0] if current else devices, *answered)
    bars = [Bar(*row) for row in zip(steps[: current + 1], answered, totals, strict=False)]
    return bars, [f"{bar.label}: {bar.done:,} devices" for bar in bars[:current]]
