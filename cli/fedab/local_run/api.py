"""A whole experiment on this machine: the servers and a fleet, as real processes."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from fractions import Fraction
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np

from fedab import export as exports
from fedab.analyst import Analyst
from fedab.data import ReadOptions, TimeColumns, Where, load_spec, row_order
from fedab.local_run import left_out, sources
from fedab.local_run.cluster import local_cluster
from fedab.planning import schedule
from fedab.printable import Result, Status
from fedab.views.status import COUNTS, live_status
from fedab_common import limits
from fedab_common.errors import Aborted, Cause, InvalidInput, OutOfStep
from fedab_common.plan import rules
from fedab_common.release import Release
from fedab_common.spec import Masks, Spec
from fedab_fleet import supervisor
from fedab_fleet.availability import STAYS_OUT, Availability
from fedab_fleet.crowd import Crowd
from fedab_fleet.worker_messages import FleetSettings
from fedab_server import sample_ratio
from fedab_server.statistics import estimate, moved_reason

_FOR_EVER = float(limits.MAX_STEP_SECONDS)
_LESS_DROPOUT = "Lower --dropout, or raise max_dropout in the spec."
_REMEDIES: dict[str, str] = {
    Cause.TOO_FEW_DEVICES: "Use more devices or fewer --waves, or lower min_devices in the spec.",
    Cause.NO_PLAN: "Use more devices, or raise epsilon in the spec.",
    Cause.TOO_MANY_DROPOUTS: _LESS_DROPOUT,
    Cause.MISSING_SHARES: _LESS_DROPOUT,
    Cause.IMPOSSIBLE_SUMS: "With --waves a faulty device spoils only its own, and with "
    "--masks trustee none.",
}

_POLL_SECONDS = 0.1
_DEVICES_PER_POLL = 4_000  # a larger wave lasts longer, and is looked at less often


class ProgressBars(ExitStack):
    """The commands' `progress` for `run`. It draws bars on standard error until its block ends."""

    def start(self, source: sources.Source) -> None:
        """Opens the bars. `run` calls this as soon as it knows who takes part."""
        self.source = source
        self._update = self.enter_context(live_status(len(source.crowd)))

    def __call__(self, status: Status) -> None:
        """Redraws the bars for this status."""
        self._update(status)


def run(
    spec: str | PathLike[str] | Mapping[str, Any] | Spec,
    data: object = None,
    *,
    arm_column: str | None = None,
    id_column: str | None = None,
    time_column: TimeColumns = None,
    where: Where = None,
    event_id_column: str | None = None,
    devices: int | None = None,
    outcomes: Sequence[str] = (),
    dropout: float | str | Sequence[float] = 0.0,
    waves: int | None = None,
    returning: float | str = 1.0,
    missing_at_random: bool | None = None,
    faulty: int = 0,
    masks: Masks | None = None,
    seed: int | None = None,
    processes: int | None = None,
    batch: bool = True,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    progress: Callable[[Status], object] | None = None,
    export: str | PathLike[str] | None = None,
) -> Result:
    """Takes every row of `data`, or every person in `id_column`, through the real protocol.

    `data` is a file's path, a pandas or Polars frame, or a list of them. Without it, `devices`
    synthetic devices draw from `outcomes`. With `waves` they arrive in order, in so many equal
    parts; otherwise rows are shuffled, and cut at the spec's `looks` if it has any. With
    `time_column` they always arrive in order of first exposure. `where` maps columns to the value,
    or values, of the rows to read, and rows that repeat an id in `event_id_column` are left out.
    `dropout` is one fraction, or one for each of the four steps; `returning` is the chance that
    such a device is back for the next wave. Text such as "0.1;0.2" gives each arm its own of
    either. `missing_at_random` replaces the spec's. `faulty` more devices send impossible counts.
    `seed` fixes who drops out and the synthetic outcomes; it never fixes keys or noise. `export`
    names a file for the released sums, from which `analyse` gives the result again.
    """
    if export is not None:
        exports.check_path(export)
    spec = for_local_run(load_spec(spec).assuming(missing_at_random), replay=data is not None)
    options = ReadOptions.parse(
        encoding, decimal, sheet, id_column, time_column, where, event_id_column
    )
    availability = Availability.parse(dropout, returning=returning, faulty=faulty)
    source = sources.gather(
        spec, data, arm_column, options, outcomes, devices, availability, seed, waves=waves
    )
    if isinstance(progress, ProgressBars):
        progress.start(source)
    source = replace(source, warnings=(*source.warnings, *_about_looks(spec, source, waves)))
    written = spec
    spec, crowd = _without_windows(spec.with_masks(masks or spec.aggregation.masks), source.crowd)
    spec, crowd = _adapt(spec, crowd, waves)
    spec, parts = schedule.arranged(spec, waves)
    caveats = *source.caveats, *_about_the_split(source, parts), *_about_blanks(spec, crowd)
    _check_sizes(spec, crowd, source.warnings)
    with local_cluster(trustee=spec.mode.has_trustee) as cluster:
        spec = cluster.with_trustee(spec)
        settings = FleetSettings(
            spec, crowd, cluster.server, cluster.enrolment_key, batched=batch, parts=parts
        )
        try:
            with Analyst(cluster.server, token=cluster.analyst_token, patience=30) as analyst:
                result = conduct(analyst, settings, processes, progress)
                release = replace(analyst._released(spec.name)[1], without_token=0)
        except Aborted as error:
            notes = str(error), "Nothing was released.", _REMEDIES.get(error.code), *source.warnings
            raise Aborted(" ".join(filter(None, notes)), error.code) from None
    if source.rows and not caveats:
        caveats = (*left_out.caveats(written, source.rows, spec, release),)
    release = replace(release, caveats=caveats)
    if export is not None:
        exports.write(export, spec, release, source.name)
    return qualified(result, source, spec, release)


def for_local_run(spec: Spec, *, replay: bool) -> Spec:
    """Returns the spec without step deadlines, since a local run ends each step itself.

    In a `replay` of a file, each device also brings its own arm.
    """
    aggregation = spec.aggregation.model_copy(update={"step_seconds": (_FOR_EVER,) * 4})
    assignment = "device" if replay else spec.assignment
    return spec.model_copy(update={"aggregation": aggregation, "assignment": assignment})


def qualified(result: Result, source: sources.Source, spec: Spec, release: Release) -> Result:
    """Adds what only a replay knows. The server's result lacks the release's `caveats`."""
    fields = dict(estimate(spec, release, spec.analysis)) if release.caveats else {}
    own = {"warnings": source.warnings + result.warnings, "source": source.name}
    return result.model_copy(update=fields | own)


def _about_looks(spec: Spec, source: sources.Source, waves: int | None) -> Iterator[str]:
    yield from schedule.replaced_looks(spec, waves)
    if spec.waves and spec.looks and abs(spec.waves.devices / len(source.crowd) - 1) > 0.01:
        yield (
            f"The looks are at their shares of these {len(source.crowd):,} devices, not of the "
            f"spec's {spec.waves.devices:,}."
        )


def _about_the_split(source: sources.Source, parts: Sequence[Fraction]) -> Iterator[str]:
    """Yields a caveat if the data's split between the arms moves inside a wave.

    Hundreds of devices enrol at once, so the aggregator sees a small file's order blurred.
    """
    arms = source.arms_in_time
    if arms is not None and (wave := row_order.moved_inside(arms, parts)):
        yield moved_reason(wave)


def _about_blanks(spec: Spec, crowd: Crowd) -> Iterator[str]:
    """Yields a caveat for rows that send no report, as a real device always would.

    With a trustee the statistics put no bounds on such devices, since the arm cannot choose them.
    """
    blank = int((crowd.first_missed[:, 0] == STAYS_OUT).sum())
    if (
        blank
        and spec.mode.takes_reports
        and spec.has_verdict
        and not spec.analysis.missing_at_random
    ):
        yield (
            f"{blank:,} rows lack a value, and the arm may have decided which. Give `missing` a "
            "number, as a trustee needs, or assume missing_at_random."
        )


def _without_windows(spec: Spec, crowd: Crowd) -> tuple[Spec, Crowd]:
    """Makes each metric's window a column of its own, since a local run waits for no window.

    The crowd's values are already combined within their windows.
    """
    table = spec.model_dump(exclude_unset=True, exclude_none=True)
    taken = {*spec.columns, *(segment.name for segment in spec.segments)}
    columns: dict[str, str] = {}  # by series
    keys: dict[str, str] = {}
    for metric, written in zip(spec.metrics, table["metrics"], strict=True):
        if not (window := written.pop("window_seconds", None)):
            continue
        parts = filter(None, (written, written.get("denominator")))
        for variable, part in zip(metric.variables, parts, strict=False):  # a covariate has none
            name = f"{variable.column:.60} from {window[0]:.15g} s to {window[1]:.15g} s"
            name = f"{name}, {len(taken)}" if name in taken else name
            part["column"] = name = columns.setdefault(variable.series, name)
            taken.add(name)
            plain = variable.model_copy(update={"column": name, "window_seconds": None})
            keys[variable.key] = plain.key
    return Spec.parse(table), crowd.renamed(keys)


def _adapt(spec: Spec, crowd: Crowd, waves: int | None) -> tuple[Spec, Crowd]:
    """Returns the spec with the waves of a local run, and the crowd that fits that spec."""
    table = spec.model_dump(exclude_unset=True, exclude_none=True)
    if waves is not None and not (isinstance(waves, Integral) and 1 <= waves <= len(crowd)):
        raise InvalidInput(
            f"The number of waves must be an integer from 1 to that of the devices, {len(crowd):,}."
        )
    if waves or spec.waves:
        planned = spec.waves.devices if spec.waves and not spec.looks else len(crowd)
        looks = spec.waves.looks if spec.waves else None
        table["waves"] = {"devices": planned, "every_seconds": _FOR_EVER, "looks": looks}
    elif not spec.mode.has_trustee:
        return Spec.parse(table), crowd
    # These need a `missing` rule for every column. It is never applied: such a row stays out.
    for metric in table["metrics"]:
        for variable in filter(None, (metric, metric.get("denominator"), metric.get("covariate"))):
            variable.setdefault("missing", variable["bounds"][0])
    needed = (v for metric in spec.metrics if not metric.skips for v in metric.variables)
    return Spec.parse(table), crowd.needing(v.key for v in needed if v.missing is None)


def _check_sizes(spec: Spec, crowd: Crowd, warnings: Sequence[str]) -> None:
    """Raises, before any process starts, if even one wave of everybody would be refused."""
    if crowd.arms is not None:
        arms = crowd.arms[crowd.first_missed[:, 0] != STAYS_OUT]
        sizes = np.bincount(arms, minlength=len(spec.arms)).tolist()
        try:
            rules.make_plan(spec, sizes)
        except InvalidInput as error:
            notes = (str(error), *warnings, sample_ratio.mismatch(spec, sizes))
            raise InvalidInput(" ".join(filter(None, notes))) from None


def conduct(
    analyst: Analyst,
    settings: FleetSettings,
    processes: int | None = None,
    progress: Callable[[Status], object] | None = None,
) -> Result:
    """Creates the experiment, and cuts a wave after each part of the fleet has arrived."""
    settings = replace(settings, parts=settings.parts or schedule.equal_parts(1))
    name, parts = analyst.create(settings.spec).name, len(settings.parts)

    pause = _POLL_SECONDS * min(max(len(settings.crowd) / parts / _DEVICES_PER_POLL, 1), 5)

    def look() -> Status:
        time.sleep(pause)
        status = analyst.status(name)
        if progress:
            progress(status)
        return status

    with supervisor.launch(settings, processes) as fleet:
        for part in range(1, parts + 1):
            fleet.call_next_part()
            while fleet.tally().parts < part:
                look()
            _cut(analyst, settings, last=part == parts)
            while _is_busy(status := look(), settings.spec):
                if status.seconds_left is not None:
                    answered = sum(getattr(arm, COUNTS[status.step]) for arm in status.arms)
                    if answered >= fleet.tally().due(status.step):
                        analyst.advance(name, step=status.step, force=True)
    try:
        result = analyst.result(name, trust_enrolment=True)
    except Aborted as error:
        # The server's remedy is for an analyst who can wait, and collect again.
        raise Aborted(status.waves[-1].reason if status.waves else str(error), error.code) from None
    if status.attempt < parts:
        fewer = (
            f"Only {status.attempt:,} of the {parts:,} waves could be cut: a part with too few "
            "devices in an arm waits for the next, and at the end is never counted. Ask for fewer "
            "waves, or leave --waves out for a file that is not in order of time."
        )
        return result.model_copy(update={"warnings": (*result.warnings, fewer)})
    return result


def _is_busy(status: Status, spec: Spec) -> bool:
    due = bool(spec.looks) and status.next_wave_seconds is not None
    return due or status.state == "collecting"


def _cut(analyst: Analyst, settings: FleetSettings, *, last: bool) -> None:
    spec = settings.spec
    if spec.looks:
        # The server cuts these itself, but waits a while for reports that here cannot come.
        if spec.mode.takes_reports and analyst.status(spec.name).next_wave_seconds is not None:
            with suppress(InvalidInput, OutOfStep):
                analyst.collect(spec.name)
        return
    if last and spec.waves:
        analyst.close_enrolment(spec.name)
        return
    try:
        analyst.collect(spec.name)
    except InvalidInput:  # an arm is short, and the next part may fill it
        if last:
            raise
