"""Errors cross the wire as a gRPC status code and a sentence."""

from collections.abc import Iterable
from typing import Any

import grpc

from fedab_common import errors

Code = grpc.StatusCode

_CODES: dict[type[errors.FedabError], grpc.StatusCode] = {
    errors.InvalidInput: Code.INVALID_ARGUMENT,
    errors.NotFound: Code.NOT_FOUND,
    errors.Conflict: Code.ALREADY_EXISTS,
    errors.OutOfStep: Code.FAILED_PRECONDITION,
    errors.AccessDenied: Code.UNAUTHENTICATED,
    errors.Aborted: Code.ABORTED,
    errors.Unavailable: Code.UNAVAILABLE,
}
_ERRORS = {code.value[0]: kind for kind, code in _CODES.items()}
_PASSING = (Code.DEADLINE_EXCEEDED, Code.CANCELLED, Code.RESOURCE_EXHAUSTED, Code.INTERNAL)

# Marks a status as the service's own words, rather than the transport's.
FROM_SERVICE = (("fedab-error", "1"),)


def code_for(error: errors.FedabError) -> grpc.StatusCode:
    """Returns the gRPC status code with which a service sends this error."""
    return _CODES.get(type(error), Code.UNKNOWN)


def error_named(code: int, details: str) -> errors.FedabError:
    """Rebuilds the error that a service sent, from its status code's number and its text."""
    return _ERRORS.get(code, errors.FedabError)(details)


def error_from(failure: grpc.RpcError, address: str) -> errors.FedabError:
    """Turns a failed call into the service's own error, or one that explains the transport's."""
    code, details = failure.code(), failure.details() or ""
    trailers: Iterable[Any] = failure.trailing_metadata() or ()
    if any(tuple(trailer) in FROM_SERVICE for trailer in trailers):
        return error_named(code.value[0], details)
    if code is Code.RESOURCE_EXHAUSTED and "larger than max" in details:
        return errors.InvalidInput(f"A message is above the limit on size: {details}")
    if code is Code.UNIMPLEMENTED:
        return errors.InvalidInput(f"{address} does not offer this service. Check the address.")
    if code is Code.DEADLINE_EXCEEDED:
        return errors.Unavailable(f"{address} gave no answer in time. It may be busy: try again.")
    if code is Code.UNAVAILABLE or code in _PASSING:
        cause = details.rpartition("last error: ")[2].removeprefix("UNKNOWN: ")
        return errors.Unavailable(
            f"Cannot reach {address} ({cause}). Check that the server is running there, and that "
            "both sides agree about TLS."
        )
    return errors.FedabError(f"{address} answered {code.name}: {details}")
