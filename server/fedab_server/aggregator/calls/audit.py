"""Who did what: the one place that decides which of the analysts' calls are logged, and how."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from google.protobuf.message import Message

from fedab_common import limits
from fedab_common.errors import FedabError, InvalidInput
from fedab_common.spec import Spec
from fedab_common.wire import convert, rpcs, status
from fedab_common.wire.rpcs import Request, Response, Rpc
from fedab_common.wire.v1 import analyst_pb2 as pb
from fedab_server.aggregator.calls.analysts import Analyst
from fedab_server.serving.logs import log_action

# Each call that is logged, with the fields of its request that the line shows. A list is counted.
LOGGED: dict[Rpc[Any, Any], tuple[str, ...]] = {
    rpcs.CREATE_EXPERIMENT: ("traffic", "signers"),
    rpcs.ISSUE_TOKENS: ("token_hashes",),
    rpcs.SET_SIGNERS: ("signers",),
    rpcs.SET_TRAFFIC: ("traffic",),
    rpcs.STOP: ("show",),
    rpcs.START_COLLECTION: (),
    rpcs.CLOSE_ENROLMENT: (),
    rpcs.CLOSE_STEP: ("attempt", "step", "force"),
    rpcs.CANCEL: ("attempt", "for_good"),
    rpcs.EXPORT: (),
    rpcs.DELETE: ("keep_result",),
}
_POLL_SECONDS = 10.0  # a client repeats Delete until it is done, with far shorter pauses

Answer = Callable[[Request, str], Awaitable[Response]]
_Line = dict[str, Any]


class AuditLog:
    """Logs each call in `LOGGED` with its token's name. A stranger's call leaves no line."""

    def __init__(self, identify: Callable[[str], Analyst]) -> None:
        self._identify = identify
        # By experiment: the last poll, and when it came.
        self._deleting: dict[str, tuple[_Line, float]] = {}

    def watching(
        self, rpc: Rpc[Request, Response], answer: Answer[Request, Response]
    ) -> Answer[Request, Response]:
        """Returns `answer`, with a line in the log for each call if the RPC is to have one."""

        async def logged(request: Request, token: str) -> Response:
            line = {"analyst": self._identify(token).name, "call": rpc.method}
            line |= _asked(request, LOGGED[rpc])
            outcome, response = status.Code.INTERNAL, None
            try:
                response, outcome = await answer(request, token), status.Code.OK
            except FedabError as error:
                outcome = status.code_for(error)
                raise
            finally:
                if not self._repeats_a_delete(line, response):
                    log_action(**line, outcome=outcome.name)
            return response

        # A transaction commits even if its caller has hung up, so the line must not depend on them.
        return (lambda *call: asyncio.shield(logged(*call))) if rpc in LOGGED else answer

    def _repeats_a_delete(self, line: _Line, response: Message | None) -> bool:
        """Whether the call only asks how a deletion that the same analyst has begun is going."""
        now = time.monotonic()
        last, when = self._deleting.pop(line["experiment"], (None, now))
        if isinstance(response, pb.DeleteResponse) and not response.done:
            self._deleting[line["experiment"]] = line, now
        return line == last and now - when < _POLL_SECONDS


def _asked(request: Message, shown: tuple[str, ...]) -> _Line:
    fields = {"experiment": ""} | convert.to_dict(request)
    if isinstance(request, pb.CreateExperimentRequest):
        with suppress(InvalidInput):
            fields["experiment"] = Spec.parse(request.spec).name
    return {name: _brief(fields[name]) for name in ("experiment", *shown) if name in fields}


def _brief(value: object) -> object:
    if isinstance(value, list):
        return len(value)
    if isinstance(value, float) and not math.isfinite(value):  # which JSON cannot hold
        return str(value)
    return value[: limits.MAX_NAME_LENGTH] if isinstance(value, str) else value
