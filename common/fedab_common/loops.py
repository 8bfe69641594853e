"""The event loop of a process that makes or answers many calls."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

Out = TypeVar("Out")


def run(main: Coroutine[Any, Any, Out]) -> Out:
    """As `asyncio.run`, on uvloop where that is installed: it does not exist for Windows."""
    try:
        import uvloop
    except ImportError:
        return asyncio.run(main)
    return uvloop.run(main)
