"""Takes devices' reports, with masks = "trustee". It locks no experiment."""

from typing import NamedTuple

from sqlalchemy import Connection

from fedab_common.errors import FedabError, InvalidInput
from fedab_common.trustee.reports import check
from fedab_common.wire.v1.device_pb2 import SendReportResponse
from fedab_server.aggregator.store import experiments, members, reports
from fedab_server.aggregator.store.clock import now
from fedab_server.aggregator.store.members import Member
from fedab_server.aggregator.store.reports import Held


class Sent(NamedTuple):
    credential_hash: bytes
    version: int
    report: bytes
    withdraw: bool


def accept(
    connection: Connection, name: str, batch: list[Sent]
) -> list[SendReportResponse | FedabError]:
    reports.begin_upload(connection, name)
    experiment = experiments.get(connection, name)
    if experiment.spec.mode.among_peers:
        raise InvalidInput('Only masks = "trustee" takes reports. Ask for a task.')
    known = members.find(connection, experiment.id, (sent.credential_hash for sent in batch))
    refusals: dict[int, FedabError] = {}
    newest: dict[Member, tuple[int, bytes]] = {}
    withdrawals: dict[Member, tuple[int, bytes]] = {}
    binding = experiment.binding
    for place, (hashed, version, report, withdraw) in enumerate(batch):
        try:
            if hashed not in known:
                raise members.credential_denied()
            if withdraw:
                withdrawals[known[hashed]] = reports.WITHDRAWAL
                continue
            check(binding, report)
            if not version:
                raise InvalidInput("A report's version starts at 1.")
        except FedabError as error:
            refusals[place] = error
        else:
            if version > newest.get(known[hashed], (0,))[0]:
                newest[known[hashed]] = version, report
    wave = experiment.wave
    last = bool(wave and wave.last and (wave.took_reports or not wave.outcome))
    too_late = experiment.cancelled or experiment.finished or last
    stored = reports.put(connection, experiment, withdrawals if too_late else newest | withdrawals)
    if stored and not (too_late or withdrawals):
        held = {m.device: Held(version, False, body) for m, (version, body) in newest.items()}
    else:
        held = reports.find(connection, experiment, (member.device for member in known.values()))
    time = now(connection)

    def response(sent: Sent) -> SendReportResponse:
        member = known[sent.credential_hash]
        version, final, body = held.get(member.device, Held(0, False, b""))
        final |= too_late
        return SendReportResponse(
            final=final,
            version=version,
            show=experiment.shown,
            superseded=not final and (version, body) != (sent.version, sent.report),
            window_left_seconds=member.window_left(experiment, time),
            service_time=time,
        )

    return [refusals.get(place) or response(sent) for place, sent in enumerate(batch)]
