"""The jobs on one arc of a ring: routing its messages, and removing its masks."""

import numpy as np
from sqlalchemy import Connection

from fedab_common.errors import Aborted
from fedab_common.secagg import server
from fedab_common.secagg.ring import Arc
from fedab_common.secagg.step import Step
from fedab_common.wire.v1.device_pb2 import Task
from fedab_server.aggregator.store import ring_positions, waves
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.mail import FOR_DEVICES, FROM_DEVICES
from fedab_server.aggregator.store.queue import Job
from fedab_server.aggregator.store.waves import Wave
from fedab_server.aggregator.waves import lifecycle, step_closing
from fedab_server.aggregator.waves.step_closing import Commit


class ArcJob:
    def __init__(
        self, connection: Connection, experiment: Experiment, wave: Wave, job: Job
    ) -> None:
        self._connection, self._experiment, self._wave = connection, experiment, wave
        self._arm = job.arm
        self._planned = experiment.planned[job.arm]
        self._group = self._planned.group
        self._arc = Arc(self._group.ring, job.start, job.stop)
        self._seats = ring_positions.load(connection, wave.id, job.arm, self._arc.positions)
        self._standing = self._seats["shared"], self._seats["survivor"]

    def _sent(self, step: int) -> list[bytes | None]:
        devices = self._seats["device"].tolist()
        bodies = FROM_DEVICES.get(self._connection, self._wave.id, step, devices)
        return [bodies.get(device) for device in devices]

    def route(self) -> Commit:
        wave, arc, group, plan = self._wave, self._arc, self._group, self._planned.plan
        own, sent = self._seats[arc.own_rows], self._sent(wave.step)
        if wave.step == Step.ADVERTISE:
            goes_on = np.ones(len(own), bool)
            routed = zip(arc.own.tolist(), server.route_keys(arc, sent), strict=True)
            tasks = [
                Task(share=Task.Share(plan=plan, position=position, neighbour_keys=keys))
                for position, keys in routed
            ]
        elif wave.step == Step.SHARE:
            goes_on = own["shared"]
            tasks = [
                Task(upload=Task.Upload(present=present, mail=mail))
                for present, mail in server.route_mail(group, arc, sent)
            ]
        else:
            goes_on = own["survivor"]
            asks = server.ask(group, arc, *self._standing, sent)
            tasks = [Task(reveal=Task.Reveal(asks=slots)) for slots in asks]
        inboxes = {
            device: task.SerializeToString()
            for device, task, wanted in zip(own["device"].tolist(), tasks, goes_on, strict=True)
            if wanted
        }
        following = Step.after(wave.step)
        return lambda connection: FOR_DEVICES.put(connection, wave.id, following, inboxes)

    def unmask(self) -> Commit:
        wave, arm, group = self._wave, self._arm, self._group
        sent = map(self._sent, (Step.ADVERTISE, Step.UPLOAD, Step.REVEAL))
        try:
            term, false_shares = server.unmask(group, self._arc, *self._standing, *sent)
        except Aborted as error:
            return self._abort(error)

        def commit(connection: Connection) -> None:
            so_far = waves.totals_by_arm(connection, wave)[arm].sums or b""
            sums = group.reduce(group.add([so_far, term.tobytes()]))
            waves.set_totals(connection, wave, arm, sums=sums.tobytes())
            waves.count(connection, wave, {arm: false_shares}, "false_shares")

        return commit

    def _abort(self, error: Aborted) -> Commit:
        experiment, wave, arm = self._experiment, self._wave, self._arm
        dealer = error.dealer if isinstance(error, server.FalseShares) else None
        failure = step_closing.about_arm(experiment, arm, error)
        # A survivor is never invited again in any case.
        guilty = self._seats[(self._arc.positions == dealer) & ~self._seats["survivor"]]

        def commit(connection: Connection) -> None:
            for device in guilty["device"].tolist():
                step_closing.bar(connection, experiment, wave, arm, device)
            lifecycle.abort(connection, experiment, wave, failure)

        return commit
