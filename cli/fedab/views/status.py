"""An experiment's progress: as a table, or as live bars."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich.cells import cell_len, set_cell_size
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from fedab.views.terminal import console, safe
from fedab_common.status import Status

COUNTS = ("enrolled", "advertised", "shared", "reported", "revealed")
STEPS = ("enrol", "advertise keys", "send shares", "upload counts", "reveal shares")


def summary(status: Status) -> str:
    if status.state != "collecting":
        return status.state
    if status.seconds_left is not None:
        return f"step {status.step} of 4, {status.seconds_left:,.0f} s left"
    return "unmasking" if status.step == 4 and not status.reason else f"closing step {status.step}"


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
    rows = [[arm.name, *(f"{getattr(arm, count):,}" for count in COUNTS)] for arm in status.arms]
    lines = [f"{safe(status.name)}: {summary(status)}", columns([["arm", *COUNTS], *rows])]
    if status.reason:
        lines.append(safe(status.reason))
    return "\n".join(lines + [f"Warning: {safe(warning)}" for warning in status.warnings])


@contextmanager
def step_bars(devices: int | None) -> Iterator[Callable[[Sequence[int], int, str], None]]:
    """Shows how many have answered each step, on standard error.

    The function takes those five counts, the current step and a note. Where there is no
    terminal, it prints one line as each step is passed.
    """
    out = console(stderr=True)
    description = TextColumn("{task.description:<14}", markup=False)
    note = TextColumn("{task.fields[note]}", style="dim", markup=False)
    bars = Progress(
        description, BarColumn(16), MofNCompleteColumn(), note,
        console=out, refresh_per_second=4, disable=not out.is_terminal,
    )  # fmt: skip
    rows = [bars.add_task(step, total=None, visible=False, note="") for step in STEPS]
    passed = 0

    def show(answered: Sequence[int], current: int, text: str) -> None:
        nonlocal passed
        enrolling = answered[0] if current else devices
        for step, (row, total) in enumerate(zip(rows, (enrolling, *answered), strict=False)):
            shown = text if step == min(current, 4) else ""
            bars.update(
                row, completed=answered[step], total=total, visible=step <= current, note=shown
            )
        while passed < current and not out.is_terminal:
            out.print(f"{STEPS[passed]}: {answered[passed]:,} devices")
            passed += 1

    with bars:
        yield show


@contextmanager
def live_status(devices: int | None = None) -> Iterator[Callable[[Status], None]]:
    with step_bars(devices) as show:

        def update(status: Status) -> None:
            answered = [sum(getattr(arm, count) for arm in status.arms) for count in COUNTS]
            # A local run has no deadline worth showing.
            note = "" if devices and status.seconds_left else summary(status)
            show(answered, 5 if status.state == "released" else status.step, note)

        yield update
