"""With masks = "trustee": a device's one report, in as many versions as its app asks for."""

import secrets

from fedab_client import waves, window
from fedab_client.policy import Policy, charge, check_spec
from fedab_client.state import Charge, Ended, Enrolment, ReportState
from fedab_common.errors import InvalidInput, Refused
from fedab_common.trustee import binding, keys, reports
from fedab_common.wire.v1.device_pb2 import EnrolResponse, SendReportRequest, SendReportResponse

_LAST_VERSION = 2**32 - 1


def check_binding(response: EnrolResponse) -> None:
    """Raises `Refused` unless the device could seal a report for the trustee that is named."""
    try:
        binding.bind(response.spec, response.verification_key_hash)
    except InvalidInput as error:
        raise Refused(f"The server's answer does not fit a trustee. {error}") from None


def open_report(response: EnrolResponse) -> ReportState:
    """Draws the device's one report id. Under a second, the trustee would count it again."""
    return ReportState(secrets.token_bytes(keys.ID_BYTES), response.verification_key_hash)


def next_version(
    enrolment: Enrolment, ledger: list[Charge], policy: Policy, now: float
) -> SendReportRequest | None:
    """Builds the next version of the device's report; None if the device declines.

    Nothing here but the sealed counts depends on the values.

    Only one version can ever count, so the first is charged for all, and is never refunded.
    """
    spec, report = enrolment.parsed, enrolment.report
    assert report and enrolment.arm
    try:
        check_spec(policy, spec)
        if not report.version:
            charge(policy, spec, ledger, enrolment.applied_at, report.id)
    except Refused as refusal:
        enrolment.ended = Ended(b"", "declined", str(refusal), final=False, unwilling=True)
        return None
    measurement = reports.measure(spec, window.combined_by_clock(enrolment, now))
    report.version, enrolment.ended = min(report.version + 1, _LAST_VERSION), None
    sealed = reports.make(enrolment.binding, enrolment.arm, report.id, measurement)
    return SendReportRequest(experiment=spec.name, version=report.version, report=sealed)


def answered(
    enrolment: Enrolment, ledger: list[Charge], version: int, response: SendReportResponse
) -> None:
    """Notes whether the server took this version, and ends the device's part if that is final."""
    report = enrolment.report
    assert report
    # A state file that was set back catches up, so that its next version is taken.
    report.version = max(report.version, response.version)
    # An aggregator before 0.4 does not say `superseded`.
    superseded = response.superseded or (response.version > version and not response.final)
    report.accepted = response.version > 0 and not superseded
    if response.final and report.accepted:
        waves.end(enrolment, ledger, Ended(b"", "reported", "", final=True))
    elif response.final:
        reason = "No wave can take this device's report any more."
        waves.end(enrolment, ledger, Ended(b"", "left-out", reason, final=True))
