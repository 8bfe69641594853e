"""The jobs that open a wave's sums with the trustee: take, submit, open.

What is sent depends only on rows that no longer change, and the trustee repeats its replies. So
whenever either server is killed, the job is simply run again.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from sqlalchemy import Connection

from fedab_common.errors import Aborted, Cause, Conflict, FedabError, OutOfStep
from fedab_common.plan import rules
from fedab_common.secagg.group import WORD
from fedab_common.trustee.mask_sum import MaskSum
from fedab_common.trustee.report_sum import ReportSum
from fedab_common.trustee.sums import ItemStatus
from fedab_common.wire import convert, rpcs
from fedab_common.wire.v1 import trustee_pb2
from fedab_server.aggregator.store import queue, reports, waves
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.queue import Job, Kind
from fedab_server.aggregator.store.waves import Wave
from fedab_server.aggregator.trustee_link import TrusteeLink
from fedab_server.aggregator.waves.step_closing import Commit


class TrusteeJobs:
    def __init__(
        self, connection: Connection, experiment: Experiment, wave: Wave, trustee: TrusteeLink
    ) -> None:
        # First, so that while the trustee is away no work is wasted and no report is taken.
        trustee.check(experiment.spec)
        self._connection, self._experiment, self._wave = connection, experiment, wave
        self._trustee = trustee

    def take(self, job: Job) -> Commit:
        experiment, wave, arm = self._experiment, self._wave, job.arm
        most = self._sum(arm).chunk_size

        def commit(connection: Connection) -> None:
            taken, stop = reports.take(connection, experiment, wave, arm, job.start, most)
            if taken:
                submit = Job(wave.id, wave.step, Kind.SUBMIT, arm, job.start, stop)
                queue.add(connection, [submit, Job(wave.id, wave.step, Kind.TAKE, arm, stop)])
            if taken and experiment.spec.mode.takes_reports:
                waves.update(connection, wave, took_reports=True)
                waves.count(connection, wave, {arm: taken}, "advertised", "shared", "uploaded")

        return commit

    def submit(self, job: Job) -> Commit:
        wave, arm, total = self._wave, job.arm, self._sum(job.arm)
        stored = reports.bodies(self._connection, wave, arm, job.start, job.stop)
        with _aborting_on(Conflict, OutOfStep):
            chunk = total.ask(job.start, stored)
            reply = self._trustee.call(self._experiment.spec, rpcs.ADD_CHUNK, chunk)
        with _aborting_on(FedabError):
            counted = total.counted(stored, reply)
        if not isinstance(total, ReportSum):
            if not all(counted):
                raise Aborted(
                    f"Arm {total.message.arm!r} has a survivor whose seed the trustee cannot use, "
                    "so its mask cannot be removed.",
                    Cause.FALSE_SEED,
                )
            return lambda _: None
        valid, term = total.tally(stored, reply)
        spent = reply.verdicts.count(ItemStatus.SPENT)

        def commit(connection: Connection) -> None:
            so_far = waves.totals_by_arm(connection, wave)[arm].sums
            waves.set_totals(connection, wave, arm, sums=total.add([term, so_far or total.add([])]))
            waves.count(connection, wave, {arm: valid}, "counted")
            waves.count(connection, wave, {arm: len(stored) - valid - spent}, "invalid")
            waves.count(connection, wave, {arm: spent}, "spent")
            reports.erase(connection, wave, arm, job.start, job.stop)

        return commit

    def open(self) -> Commit:
        """Opens every arm's sum. Of the aggregator's noise, only the draw that commits is seen."""
        experiment, wave = self._experiment, self._wave
        arms = waves.totals_by_arm(self._connection, wave)
        if not any(arm.counted for arm in arms):
            if any(arm.spent for arm in arms):
                raise Aborted("An earlier wave has used these reports.", Cause.TRUSTEE_REFUSED)
            raise Aborted("No report was valid.", Cause.TOO_FEW_DEVICES)
        opened = [
            self._open(arm.arm, arm.counted, arm.sums) if arm.counted else None for arm in arms
        ]
        if not (plan := wave.plan):  # a wave of reports is planned once its sizes are known
            made = rules.make_plan(experiment.spec, [arm.counted for arm in arms])
            plan = convert.plan_to_wire(made).SerializeToString()

        def commit(connection: Connection) -> None:
            waves.update(connection, wave, plan=plan)
            for arm, sums in enumerate(opened):
                waves.set_totals(connection, wave, arm, sums=sums)

        return commit

    def _open(self, arm: int, counted: int, own: bytes) -> bytes:
        total = self._sum(arm)
        with _aborting_on(Conflict, OutOfStep):
            reply = self._trustee.call(self._experiment.spec, rpcs.OPEN_SUM, total.opening(counted))
        with _aborting_on(FedabError):
            if isinstance(total, ReportSum):
                sums = total.release(own, reply)
            else:
                sums = total.release(np.frombuffer(own, WORD).tolist(), reply)
        return np.array(sums, WORD).tobytes()

    def _sum(self, arm: int) -> ReportSum | MaskSum:
        experiment = self._experiment
        message = trustee_pb2.Sum(
            spec=experiment.spec_json,
            verification_key=experiment.verification_key,
            wave=self._wave.nonce,
            arm=experiment.spec.arms[arm],
        )
        if experiment.spec.mode.takes_reports:
            return ReportSum(message)
        message.plan = experiment.planned[arm].plan
        return MaskSum(message)


@contextmanager
def _aborting_on(*kinds: type[FedabError]) -> Iterator[None]:
    """Aborts the wave on these errors, which no retry can mend. Any other makes it wait."""
    try:
        yield
    except kinds as error:
        raise Aborted(
            f"The trustee cannot open this wave. {error}", Cause.TRUSTEE_REFUSED
        ) from None
