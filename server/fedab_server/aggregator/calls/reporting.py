"""Takes devices' reports, with masks = "trustee". It locks no experiment.

Reports to all experiments share one transaction and its few queries, so that a report costs the
same however many experiments are live.
"""

from typing import NamedTuple, Self

from sqlalchemy import Connection, select

from fedab_common import caches
from fedab_common.errors import FedabError, InvalidInput
from fedab_common.trustee.binding import bind
from fedab_common.trustee.keys import KEY_BYTES
from fedab_common.trustee.reports import check, size
from fedab_common.wire.v1.device_pb2 import SendReportRequest, SendReportResponse
from fedab_server.aggregator.store import experiments, members, reports, schema, waves
from fedab_server.aggregator.store.clock import now
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.members import Member
from fedab_server.aggregator.store.reports import Held


class Sent(NamedTuple):
    experiment: str
    credential_hash: bytes
    version: int
    report: bytes
    withdraw: bool

    @classmethod
    def of(cls, request: SendReportRequest, hashed: bytes) -> Self:
        return cls(request.experiment, hashed, request.version, request.report, request.withdraw)


class _Terms(NamedTuple):
    """What a spec says of its reports."""

    report_bytes: int  # 0 if it takes none
    window: float
    arms: tuple[str, ...]


class _Recipient(NamedTuple):
    """The little of an experiment that its reports depend on."""

    id: int
    terms: _Terms
    show: int | None
    too_late: bool  # no wave can take a further report


_c, _wave = schema.experiments.c, schema.waves.c
_LAST_IS_CUT = _wave.last & (_wave.took_reports | _wave.outcome.is_(None))
_RECIPIENTS = (
    select(_c.name, _c.id, _c.spec_json, _c.show, _c.cancelled | _c.finished | _LAST_IS_CUT)
    .outerjoin_from(schema.experiments, schema.waves, _wave.id == waves.LATEST_ID)
    .where(experiments.NAMED)
)
_NOT_HELD = Held(0, False, b"")


def accept(
    connection: Connection, _: None, batch: list[Sent]
) -> list[SendReportResponse | FedabError]:
    names = experiments.storable(sent.experiment for sent in batch)
    reports.begin_upload(connection, names)
    rows = connection.execute(_RECIPIENTS, {"names": names}).all()
    found = {
        name: _Recipient(number, _terms(spec), show, bool(too_late))
        for name, number, spec, show, too_late in rows
    }
    senders = {(found[s.experiment].id, s.credential_hash) for s in batch if s.experiment in found}
    known = members.find_each(connection, senders)
    refusals: dict[int, FedabError] = {}
    newest: dict[tuple[int, Member], tuple[int, bytes]] = {}
    withdrawals: dict[tuple[int, Member], tuple[int, bytes]] = {}
    any_late = False
    for place, (name, hashed, version, report, withdraw) in enumerate(batch):
        try:
            if not (to := found.get(name)):
                raise experiments.not_found(name)
            if not to.terms.report_bytes:
                raise InvalidInput('Only masks = "trustee" takes reports. Ask for a task.')
            if not (member := known.get((to.id, hashed))):
                raise members.credential_denied()
            if withdraw:
                withdrawals[to.id, member] = reports.WITHDRAWAL
                continue
            check(report, to.terms.report_bytes)
            if not version:
                raise InvalidInput("A report's version starts at 1.")
        except FedabError as error:
            refusals[place] = error
        else:
            any_late |= to.too_late
            if not to.too_late and version > newest.get((to.id, member), (0,))[0]:
                newest[to.id, member] = version, report
    if reports.put(connection, newest | withdrawals) and not (any_late or withdrawals):
        held = {(n, m.device): Held(v, False, body) for (n, m), (v, body) in newest.items()}
    else:
        held = reports.find(connection, ((n, member.device) for (n, _), member in known.items()))
    time = now(connection)

    def response(sent: Sent) -> SendReportResponse:
        to = found[sent.experiment]
        member = known[to.id, sent.credential_hash]
        version, final, body = held.get((to.id, member.device), _NOT_HELD)
        final |= to.too_late
        return SendReportResponse(
            final=final,
            version=version,
            show="" if to.show is None else to.terms.arms[to.show],
            superseded=not final and (version, body) != (sent.version, sent.report),
            window_left_seconds=member.window_left(to.terms.window, time),
            service_time=time,
        )

    return [refusals.get(place) or response(sent) for place, sent in enumerate(batch)]


def after_erasure(experiment: Experiment) -> SendReportResponse:
    """The answer to every report, once the experiment's rows for single devices are erased."""
    return SendReportResponse(final=True, show=experiment.shown)


@caches.within_memory(lambda _, text: 500 + 2 * len(text))
def _terms(text: str) -> _Terms:
    """Keeps a report's size, and not its circuit, which can take megabytes. No key changes it."""
    spec = experiments.parse(text)
    report_bytes = size(bind(text, bytes(KEY_BYTES))) if spec.mode.takes_reports else 0
    return _Terms(report_bytes, spec.waves.window_seconds if spec.waves else 0.0, spec.arms)
