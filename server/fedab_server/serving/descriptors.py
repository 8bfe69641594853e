"""Each connection takes a file descriptor. Without one, gRPC stops accepting and says nothing."""

import asyncio
import errno
import logging
import os
import sys
from contextlib import suppress

from fedab_server.serving.logs import log

CHECK_SECONDS = 1.0
_REMEDY = "New connections wait until others close. Raise the hard limit on open files (ulimit -n)."


def raise_limit() -> None:
    """Raises the limit on open files as far as the system allows, from the usual 1,024."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        for wanted in (hard, 10_240):  # macOS has no hard limit, but refuses an unlimited one
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (max(wanted, soft), hard))
                return


async def watch() -> None:
    """Logs when file descriptors run out and when they are back, until it is cancelled."""
    exhausted = False
    while True:
        await asyncio.sleep(CHECK_SECONDS)
        was_exhausted, exhausted = exhausted, False
        try:
            os.close(os.open(os.devnull, os.O_RDONLY))
        except OSError as error:
            exhausted = error.errno in (errno.EMFILE, errno.ENFILE)
        if exhausted and not was_exhausted:
            log("out of file descriptors", logging.ERROR, remedy=_REMEDY)
        elif was_exhausted and not exhausted:
            log("file descriptors available")
