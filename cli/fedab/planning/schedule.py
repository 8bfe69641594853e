"""How devices that arrive in parts become waves, for `plan`, `simulate` and `run` alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from numbers import Integral
from operator import add, sub

import numpy as np

from fedab.planning.sizes import counted
from fedab_common import limits
from fedab_common.errors import InvalidInput
from fedab_common.plan import Noise, Plan
from fedab_common.plan.rules import allowance, make_plan
from fedab_common.privacy import calibrate
from fedab_common.spec import Spec, Waves
from fedab_server import sample_ratio

Sizes = tuple[int, ...]  # one for each arm
Shares = tuple[Fraction, ...]  # of the devices that have arrived by the end of each part


@dataclass(frozen=True)
class PlannedWave:
    """One wave: which arrivals it takes, and each arm's roster and counted devices."""

    parts: range  # of the arrivals; several if it had to wait for devices
    roster: Sizes
    counted: Sizes
    due: Sizes  # those of the roster that were on no earlier one


def checked(waves: int | None) -> int | None:
    """The number of waves, if it is a whole number within the limits."""
    if waves is not None and not (isinstance(waves, Integral) and 1 <= waves <= limits.MAX_LOOKS):
        raise InvalidInput(
            f"waves must be a whole number from 1 to {limits.MAX_LOOKS:,}, not {waves!r}."
        )
    return waves and int(waves)


def equal_parts(parts: int) -> Shares:
    """The shares at which so many equal parts end."""
    return tuple(Fraction(part + 1, parts) for part in range(parts))


def arranged(spec: Spec, waves: int | None) -> tuple[Spec, Shares]:
    """The spec and its looks' shares. `--waves` with another number replaces them by equal ones."""
    if spec.looks and waves not in (None, len(spec.looks)):
        spec = with_looks(spec, waves)
    return spec, spec.looks or equal_parts(waves or 1)


def with_looks(spec: Spec, looks: int | tuple[float, ...] | None) -> Spec:
    """A spec that has `[waves]`, with other `looks`."""
    assert spec.waves
    return spec.model_copy(update={"waves": spec.waves.model_copy(update={"looks": looks})})


def replaced_looks(written: Spec, waves: int | None) -> Iterator[str]:
    """A warning if `--waves` overrides the spec's own looks."""
    if written.looks and waves not in (None, len(written.looks)):
        yield f"--waves replaces the spec's {len(written.looks):,} looks by {waves:,} equal ones."


def with_waves(spec: Spec, planned: int) -> Spec:
    """The spec as it would be with `[waves] devices = planned`. It needs no `missing` rules."""
    analysis, waves = spec.analysis, spec.waves or Waves(devices=1)
    if "interval" not in analysis.model_fields_set:
        analysis = analysis.changed(interval="sequential")
    waves = waves.model_copy(update={"devices": planned})
    return spec.model_copy(update={"waves": waves, "analysis": analysis})


def in_parts(sizes: Sizes, shares: Shares) -> list[Sizes]:
    """Each arm's devices in each part, where they arrive evenly."""
    so_far = [
        [size * s.numerator // s.denominator for size in sizes] for s in (Fraction(), *shares)
    ]
    return [tuple(map(sub, after, before)) for before, after in pairwise(so_far)]


def cut(
    spec: Spec,
    arrivals: Sequence[Sizes],
    dropout: float | Sequence[float] = 0.0,
    returning: Sequence[float] | None = None,
) -> list[PlannedWave]:
    """The waves that these arrivals make.

    A wave waits until every arm has its floor, so the last few devices may not be counted.
    `dropout` is one share or each arm's, and `returning` their share that is in the next wave.
    """
    waves, first, taken = [], 0, (0,) * len(spec.arms)
    ready = back = taken
    dropouts = np.broadcast_to(dropout, len(taken)).tolist()
    for part, arrived in enumerate(arrivals):
        ready = tuple(map(add, ready, arrived))
        # Dropouts are rounded over all waves together, so that small waves have their share.
        kept = tuple(
            counted(before + size, own) - counted(before, own)
            for before, size, own in zip(taken, ready, dropouts, strict=True)
        )
        if min(ready) >= floor(spec) and all(kept):
            waves.append(
                PlannedWave(range(first, part + 1), ready, kept, tuple(map(sub, ready, back)))
            )
            taken = tuple(map(add, taken, ready))
            back = tuple(np.rint(np.subtract(ready, kept) * (returning or 0)).astype(int).tolist())
            first, ready = part + 1, back
    if not waves:
        size, name = min(zip(ready, spec.arms, strict=True))
        remedy = ", or lower min_devices" if spec.min_devices else ""
        raise InvalidInput(
            f"Arm {name!r} is too small: its size is {size:,}, and a wave needs {floor(spec):,} "
            f"in every arm. Give more devices{remedy}."
        )
    return waves


def floor(spec: Spec) -> int:
    """The fewest devices that a wave needs in every arm."""
    return max(spec.min_devices, 2)


def total(waves: Sequence[PlannedWave]) -> Sizes:
    """Each arm's counted devices."""
    return tuple(map(sum, zip(*(wave.counted for wave in waves), strict=True)))


def smallest_plan(spec: Spec, waves: Sequence[PlannedWave]) -> Plan:
    """The plan for each arm's smallest roster, which allows the fewest dropouts and colluders."""
    return make_plan(spec, list(map(min, zip(*(wave.roster for wave in waves), strict=True))))


@lru_cache(maxsize=1024)
def noise_for(spec: Spec, roster: int) -> Noise:
    """One arm's noise in one wave: that part of its plan, without the search for a graph."""
    return calibrate(spec, devices=roster, min_honest=allowance(spec, roster)[1])


def warnings(
    spec: Spec, asked: int | None, waves: Sequence[PlannedWave], sizes: Sizes
) -> Iterator[str]:
    """What the analyst should know where the waves or sizes differ from what the spec means."""
    if spec.waves and not spec.looks and asked is None:
        yield (
            "The figures are for one wave and one look, but this spec cuts a wave every "
            f"{spec.waves.every_seconds:,.10g} seconds, and each adds the full noise. Plan a few "
            "with [waves] looks = [0.1, 0.5, 1], or give --waves with the number that you expect."
        )
    asked = len(spec.looks) or asked
    if len(waves) < (asked or 1):
        left = sum(sizes) - sum(sum(wave.due) for wave in waves)
        yield (
            f"A wave waits until every arm has {floor(spec):,} devices, so "
            f"{len(waves):,} of the {asked:,} waves can be cut"
            + (f", and the last {left:,} devices are not counted." if left else ".")
        )
    if len(waves) > 1 and spec.analysis.interval != "sequential":
        yield (
            f'With interval = "{spec.analysis.interval}", the stated error rate holds for one '
            'look only. Use "sequential" to watch the result wave by wave.'
        )
    if spec.has_verdict and sample_ratio.mismatch(spec, sizes):
        yield (
            "These sizes do not fit the spec's weights, so a real experiment would give no "
            f"verdict. If you intend them, write weights = {list(sizes)}."
        )
