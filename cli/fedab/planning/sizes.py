"""Arm sizes and expected dropout, as `plan` and `simulate` take them."""

import math
from collections.abc import Iterable
from numbers import Integral

from fedab.planning import named_options
from fedab_common.errors import InvalidInput
from fedab_common.plan.rules import exact
from fedab_common.spec import Spec


def parse(text: str) -> list[int]:
    """Sizes from the command line: `5000,5000`, `5_000,5_000` or `5e3,5e3`."""
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = [math.nan]
    if not all(number.is_integer() for number in numbers):
        raise InvalidInput(
            f"--arm-sizes takes a whole number for each arm, such as 5000,5000, not {text!r}."
        )
    return [int(number) for number in numbers]


def checked(spec: Spec, devices: Iterable[int] | str) -> tuple[int, ...]:
    """The arm sizes, if there is a whole number above 0 for each arm."""
    if isinstance(devices, str):
        devices = parse(devices)
    sizes = tuple(devices) if isinstance(devices, Iterable) else (devices,)
    if len(sizes) != len(spec.arms):
        raise InvalidInput(
            f"The spec has {len(spec.arms)} arms, so devices needs {len(spec.arms)} sizes, not "
            f"{len(sizes)}. Give one for each arm, such as {','.join(['5000'] * len(spec.arms))}."
        )
    for name, size in zip(spec.arms, sizes, strict=True):
        if not isinstance(size, Integral) or size < 1:
            raise InvalidInput(
                f"Arm {name!r} needs a whole number of devices above 0, not {size!r}."
            )
    return tuple(map(int, sizes))


def split(spec: Spec, total: int) -> tuple[int, ...]:
    """Each arm's part of a total, by the spec's weights, rounded up."""
    return tuple(math.ceil(round(total * share, 6)) for share in spec.split)


def checked_dropout(spec: Spec, given: float | str) -> float:
    """The dropout as a number, if a wave of this spec can survive it."""
    dropout = named_options.number("dropout", given)
    if not 0 <= dropout < 1:
        raise InvalidInput(
            f"The dropout must be at least 0 and below 1, such as 0.1 or 10%, not {given}."
        )
    most = spec.aggregation.max_dropout
    if dropout > most and spec.mode.among_peers:
        raise InvalidInput(
            f"The dropout must be from 0 to the spec's max_dropout of {most:g}, not {dropout!r}: "
            "with more, a wave aborts."
        )
    return dropout


def counted(devices: int, dropout: float) -> int:
    """How many of these devices are left after the dropout."""
    return devices - math.floor(exact(dropout) * devices) if dropout else devices
