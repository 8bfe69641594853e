"""Progress bars on standard error, or plain lines where that is no terminal."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from typing import NamedTuple

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from fedab.views.terminal import console


class Bar(NamedTuple):
    """One progress bar. With no total, it only shows that work goes on."""

    label: str
    done: int
    total: int | None


@contextmanager
def live_bars() -> Iterator[Callable[[Sequence[Bar], Sequence[str], str], None]]:
    """Gives a function that redraws the progress bars.

    It takes the bars, a line for each thing that has ended, and the last bar's note. Without a
    terminal, each of those lines is printed once.
    """
    out = console(stderr=True)
    label = TextColumn("{task.description:<14}", markup=False)
    remark = TextColumn("{task.fields[note]}", style="dim", markup=False)
    progress = Progress(
        label, BarColumn(16), MofNCompleteColumn(), remark,
        console=out, refresh_per_second=4, disable=not out.is_terminal,
    )  # fmt: skip
    printed = 0

    def draw(bars: Sequence[Bar], ended: Sequence[str], note: str) -> None:
        nonlocal printed
        for _ in bars[len(progress.task_ids) :]:
            progress.add_task("", total=None, note="")
        for row, bar in zip_longest(progress.task_ids, bars):
            if bar is None:
                progress.remove_task(row)
            else:
                shown = note if bar is bars[-1] else ""
                progress.update(
                    row, description=bar.label, completed=bar.done, total=bar.total, note=shown
                )
        for line in () if out.is_terminal else ended[printed:]:
            out.print(line)
        printed = len(ended)

    with progress:
        yield draw
