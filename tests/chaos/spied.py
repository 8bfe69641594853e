"""`fedab`, with each count that it draws appended to $CHAOS_COUNTS.

At the moment named in $CHAOS_STOP the process stops itself, for the test to kill:

    saving    the new state is written, but has not replaced the old
    unsent    the state is saved, and the message has not left
    sent      the aggregator has the message, and the device has not noted that
    waiting   the step is done, and the device sleeps until the next
"""

import os
import signal
import time
from pathlib import Path
from types import SimpleNamespace

from fedab.main import main
from fedab_client import device
from fedab_common import limits
from fedab_common.privacy.mechanisms import PoissonBinomial
from fedab_common.wire import rpcs
from fedab_common.wire.connection import Connection

real_sample, real_call, real_replace = PoissonBinomial.sample, Connection.call, Path.replace


def moment(name):
    if os.environ.get("CHAOS_STOP") == name:
        os.kill(os.getpid(), signal.SIGSTOP)


def sample(*arguments):
    count = real_sample(*arguments)
    with Path(os.environ["CHAOS_COUNTS"]).open("a") as file:
        print(count, file=file)
    return count


def call(connection, rpc, *rest):
    if rpc in (rpcs.GET_TASK, rpcs.GET_SPEC):
        return real_call(connection, rpc, *rest)
    moment("unsent")
    reply = real_call(connection, rpc, *rest)
    moment("sent")
    return reply


def replace(*arguments):
    moment("saving")
    return real_replace(*arguments)


def sleep(seconds):
    moment("waiting")
    time.sleep(seconds)


if __name__ == "__main__":
    PoissonBinomial.sample, Connection.call, Path.replace = sample, call, replace
    device.time = SimpleNamespace(sleep=sleep, monotonic=time.monotonic)
    limits.MAX_HOLD_SECONDS = 0  # or it would wait at the server, inside a call
    main()
