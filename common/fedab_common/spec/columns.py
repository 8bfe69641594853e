"""What an app can record, arranged so that a larger spec takes no longer to look up."""

import textwrap
from collections.abc import Sequence

from fedab_common.spec.fields import Combine
from fedab_common.spec.metrics import Metric, Segment


class Columns:
    def __init__(self, metrics: Sequence[Metric], segments: Sequence[Segment]) -> None:
        # By column: the keys of the combined values that it feeds, and how.
        self.numbers: dict[str, dict[str, Combine]] = {}
        for variable in (v for metric in metrics for v in metric.variables):
            self.numbers.setdefault(variable.column, {})[variable.key] = variable.combine
        # By segment: how it combines, and each listed text's place.
        self.segments: dict[str, tuple[Combine, dict[str | None, int]]] = {
            s.name: (s.combine, {text: s.index(text) for text in s.values}) for s in segments
        }
        names = ", ".join(map(repr, (*self.numbers, *self.segments)))
        self.names = textwrap.shorten(names, 300, placeholder=" and more")  # for messages
