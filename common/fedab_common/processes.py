"""A process's event loop, and children that cannot outlive their parent, however it ends.

The parent holds each child's standard input open. The system closes it when the parent dies.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Callable, Coroutine, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import IO, Any, TypeVar

Out = TypeVar("Out")

# One BLAS thread: the matrices are small, and idle BLAS threads spin.
QUIET_LIBRARIES = {
    "OPENBLAS_NUM_THREADS": "1",
    "GRPC_VERBOSITY": "NONE",
    "GRPC_ENABLE_FORK_SUPPORT": "0",
}


@contextmanager
def child(
    module: str,
    arguments: Sequence[str] = (),
    *,
    variables: Mapping[str, str] | None = None,
    stderr: IO[bytes] | None = None,
) -> Iterator[subprocess.Popen[bytes]]:
    """Runs `python -m module` for the length of the block, deaf to the terminal's Ctrl-C."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("FEDAB_")}
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=stderr,
        env=QUIET_LIBRARIES | inherited | dict(variables or {}),
        start_new_session=True,  # Windows ignores this, and has the next for it
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
    assert process.stdin and process.stdout
    try:
        yield process
    finally:
        try:
            with suppress(BrokenPipeError):
                process.stdin.close()
            with suppress(subprocess.TimeoutExpired):
                process.wait(5)
        finally:
            process.kill()
            process.wait()
            process.stdout.close()


def when_parent_lets_go(action: Callable[[], object]) -> None:
    """Calls `action`, in a thread, once the parent closes this process's standard input.

    It takes that input over: on Windows, all else that touched it would wait for this read.
    """
    pipe = os.dup(0)
    nothing = os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)

    def watch() -> None:
        while os.read(pipe, 4096):
            pass
        action()

    threading.Thread(target=watch, daemon=True).start()


def run_loop(main: Coroutine[Any, Any, Out]) -> Out:
    """Runs a coroutine as `asyncio.run` does, on uvloop where that is installed."""
    import asyncio  # here, so that `fedab --help` does not wait for it

    try:
        import uvloop
    except ImportError:
        return asyncio.run(main)
    return uvloop.run(main)
