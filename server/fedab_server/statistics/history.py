"""A release's waves: which of them count, and what they add up to in each arm."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fedab_common import privacy
from fedab_common.errors import Aborted, Cause, OutOfStep
from fedab_common.plan import Plan
from fedab_common.release import ArmTotals, Release, WaveRelease
from fedab_common.result import ArmCounts
from fedab_common.spec import Spec
from fedab_server.statistics import split, validation
from fedab_server.statistics.channels import Channels, Floats, decode, stack


class Opened(NamedTuple):
    """All that follows from one wave with sums. No later wave and no analysis changes it."""

    wave: WaveRelease
    plan: Plan
    impossible: str | None  # why it is set aside
    channels: tuple[Channels | None, ...]  # by arm; None for one without a plan
    moves: tuple[split.Move, ...]  # by arm, the largest move of its share inside the wave


def open_wave(spec: Spec, wave: WaveRelease) -> Opened:
    """Checks a wave that has sums against the spec, and decodes them."""
    plan = wave.plan
    assert plan
    validation.check_wave(spec, plan, wave.totals)

    def decoded(totals: ArmTotals) -> Channels | None:
        arm, sums = plan.arm(totals.name), np.array([totals.sums], np.int64)
        return decode(spec, arm.noise, totals.reported, sums) if arm else None

    channels, control = tuple(map(decoded, wave.totals)), wave.totals[0].by_arrival
    moves = tuple(split.largest_move(control, arm.by_arrival) for arm in wave.totals)
    return Opened(wave, plan, privacy.impossible(spec, wave), channels, moves)


class History:
    def __init__(
        self, spec: Spec, release: Release, opened: Sequence[Opened] | None = None
    ) -> None:
        """`opened` is the release's waves that have sums, if the caller has opened them before."""
        if opened is None:
            opened = [open_wave(spec, wave) for wave in release.waves if wave.plan]
        validation.check_release(spec, release)
        self.spec, self.release, self._opened = spec, release, opened

    @cached_property
    def set_aside(self) -> dict[int, str]:
        """The reason for each wave whose sums are impossible, by its number."""
        return {each.wave.number: each.impossible for each in self._opened if each.impossible}

    @cached_property
    def looks(self) -> list[WaveRelease]:
        """The waves that count: released, with possible sums and some devices."""
        return [each.wave for each in self._counting]

    @property
    def final(self) -> bool:
        """Whether the last look is the planned end, which no result had any part in choosing."""
        schedule = self.spec.waves
        full = schedule and schedule.looks and sum(self.release.enrolled) >= schedule.devices
        return bool(full) and self.looks[-1].last

    @cached_property
    def plan(self) -> Plan:
        """All waves' plans as one. A device is in one wave's sums, so the worst ε is the ε."""
        plans = [each.plan for each in self._opened]
        arms = tuple(arm for plan in plans for arm in plan.arms)
        return Plan(max(p.epsilon for p in plans), max(p.delta for p in plans), arms)

    @cached_property
    def arms(self) -> tuple[ArmCounts, ...]:
        return tuple(self._counts(index) for index in range(len(self.spec.arms)))

    def channels(self, index: int) -> Channels | None:
        """An arm's waves, stacked; None if no device is counted in it."""
        waves = [each.channels[index] for each in self._counting]
        return stack(waves) if any(waves) else None

    def moved_inside(self, index: int) -> tuple[int, split.Move] | None:
        """The number of the first wave inside which an arm's share moved, and that move."""
        moves = [each.moves[index] for each in self._counting]
        look = split.moved_inside(moves)
        return None if look is None else (self.looks[look].number, moves[look])

    @cached_property
    def lost(self) -> list[WaveRelease]:
        """The waves that retired their survivors, and then gave nothing."""
        return [
            wave
            for wave in self.release.waves
            if wave.number in self.set_aside
            or (not wave.plan and sum(arm.retired for arm in wave.totals) >= counted(wave) > 0)
        ]

    def due(self) -> list[Floats] | None:
        """Among peers, each arm's devices that first had their chance in each look's wave.

        A wave invites again all whom the earlier ones did not retire. One that retired devices and
        was then lost takes the same share of every arm's due.
        """
        if not self.spec.mode.among_peers:
            return None
        looks, lost = {w.number for w in self.looks}, {w.number for w in self.lost}
        found, (cohort, carried) = [], np.zeros((2, len(self.spec.arms)))
        for wave in (wave for wave in self.release.waves if wave.totals):
            invited, reported, retired = np.array(
                [(arm.enrolled, arm.reported, arm.retired) for arm in wave.totals]
            ).T
            retired = np.maximum(retired, reported) if wave.plan else retired
            cohort, carried = cohort + np.maximum(invited - carried, 0), invited - retired
            if wave.number in looks:
                found.append(cohort)
                cohort = np.zeros_like(cohort)
            elif wave.number in lost:
                cohort = cohort * max(1 - retired.sum() / max(cohort.sum(), 1), 0)
        return list(np.transpose(found)[..., None])

    @property
    def ended_as_planned(self) -> bool:
        """Whether the experiment has ended at a size that no result can have helped to choose."""
        schedule, sizes = self.spec.waves, np.cumsum([counted(wave) for wave in self.looks])
        if not (schedule and self.release.finished):
            return self.release.finished
        reached = sum(self.release.enrolled) >= schedule.devices
        unseen = len(self.looks) == 1 and self.looks[0].last
        return unseen or (reached and bool(np.sum(sizes[:-1] >= schedule.devices) <= 1))

    def require_a_look(self) -> None:
        if self.looks:
            return
        reasons = [*(wave.reason for wave in self.release.waves), *self.set_aside.values()]
        cause = next(filter(None, reversed(reasons)), "No device has been counted.")
        if not self.release.finished:
            raise OutOfStep(f"No wave has given a result yet. {cause} Ask again after the next.")
        if self.set_aside:
            cause += " Mend that, and run the experiment again" + (
                "." if self.spec.waves else "; with [waves], such a fault costs only its own wave."
            )
        code = Cause.IMPOSSIBLE_SUMS if self.set_aside else ""
        raise Aborted(f"The experiment has no result. {cause}", code)

    @cached_property
    def _counting(self) -> list[Opened]:
        return [each for each in self._opened if not each.impossible and counted(each.wave)]

    def _counts(self, index: int) -> ArmCounts:
        name, enrolled = self.spec.arms[index], self.release.enrolled[index]
        totals = [wave.totals[index] for wave in self.looks]
        plans = [arm for each in self._counting if (arm := each.plan.arm(name))]
        reported = sum(arm.reported for arm in totals)
        among_peers = self.spec.mode.among_peers
        return ArmCounts(
            name=name,
            enrolled=enrolled,
            advertised=sum(arm.advertised for arm in totals),
            shared=sum(arm.shared for arm in totals),
            reported=reported,
            revealed=sum(arm.revealed for arm in totals),
            min_honest=min((arm.min_honest for arm in plans), default=0),
            colluders=min(
                (arm.min_survivors - arm.min_honest for arm in plans if among_peers), default=0
            ),
            invalid=sum(each.wave.totals[index].invalid for each in self._opened),
            missed=self._due(index) - reported,
        )

    def _due(self, index: int) -> int:
        """The devices that have had their chance: not those that wait for their first wave."""
        enrolled = self.release.enrolled[index]
        if self.release.finished:
            return enrolled
        # Each wave invites again all whom the earlier ones did not use up.
        *earlier, latest = (each.wave.totals[index] for each in self._opened)
        return min(
            latest.enrolled + sum(arm.reported + arm.invalid + arm.spent for arm in earlier),
            enrolled,
        )


def counted(wave: WaveRelease) -> int:
    return sum(arm.reported for arm in wave.totals)
