"""Gives a command the options with which it reaches a server, and the client they make."""

import functools
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

Command = Callable[..., None]


def connected(connect: Callable[..., AbstractContextManager[Any]]) -> Callable[[Command], Command]:
    """The command's first parameter is what `connect` returns; `connect`'s become its options."""
    shared = inspect.signature(connect).parameters

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**given: object) -> None:
            with connect(**{name: given.pop(name) for name in shared}) as client:
                command(client, **given)

        own = list(inspect.signature(command).parameters.values())[1:]
        parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *shared.values())]
        vars(run)["__signature__"] = inspect.Signature(parameters)
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        del vars(run)["__wrapped__"]
        return run

    return decorate
