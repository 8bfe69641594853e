"""Named errors. Each message gives the cause and, where there is one, the remedy."""

from enum import StrEnum


class FedabError(Exception):
    """The base of every error that fedab raises on purpose."""


class InvalidInput(FedabError, ValueError):
    """A spec, file, option or message is wrong. Commands exit with status 2."""


class NotFound(InvalidInput):
    """There is no experiment of that name."""


class Conflict(InvalidInput):
    """The request contradicts one that was already accepted."""


class TooFewDevices(InvalidInput):
    """An arm has fewer devices than a wave needs."""


class OutOfStep(FedabError):
    """The request does not fit the state that the experiment is in."""


class AccessDenied(FedabError):
    """The credential is missing, wrong, or another role's."""


class Unavailable(FedabError):
    """The server, its store or the estimator cannot answer now. Repeating the call is safe."""


class Refused(FedabError):
    """A device declines: the plan or request breaks the protocol or its owner's policy."""


class Cause(StrEnum):
    """Why a wave ended without a release. The aggregator chooses its advice by this code."""

    TOO_FEW_DEVICES = "too-few-devices"  # on a roster
    NO_PLAN = "no-plan"  # no noise or graph within the limits meets the spec
    TOO_MANY_DROPOUTS = "too-many-dropouts"
    DISPUTES = "disputes"  # too many devices were left out over boxes that did not open
    MISSING_SHARES = "missing-shares"
    FALSE_SHARES = "false-shares"
    FALSE_SEED = "false-seed"  # the trustee could not use what a survivor sealed for it
    TRUSTEE_REFUSED = "trustee-refused"
    IMPOSSIBLE_SUMS = "impossible-sums"
    CANCELLED = "cancelled"


class Aborted(FedabError):
    """A wave ended without a release. `code` is a `Cause`, or empty if that is not known."""

    def __init__(self, message: str = "", code: str = "") -> None:
        super().__init__(message)
        self.code = code
