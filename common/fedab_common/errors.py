"""Named errors. Each message gives the cause and, where there is one, the remedy."""

NOTHING_RELEASED = "Nothing was released."  # stands between an abort's cause and its remedy


class FedabError(Exception):
    """The base of every error that fedab raises on purpose."""


class InvalidInput(FedabError, ValueError):
    """A spec, file, option or message is wrong. Commands exit with status 2."""


class NotFound(InvalidInput):
    """There is no experiment of that name."""


class Conflict(InvalidInput):
    """The request contradicts one that was already accepted."""


class OutOfStep(FedabError):
    """The request does not fit the state that the experiment is in."""


class AccessDenied(FedabError):
    """The credential is missing, wrong, or another role's."""


class Unavailable(FedabError):
    """The server, its store or the estimator cannot answer now. Repeating the call is safe."""


class Refused(FedabError):
    """A device declines: the plan or request breaks the protocol or its owner's policy."""


class Aborted(FedabError):
    """The collection ended without a release."""
