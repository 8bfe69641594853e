"""`fedab trustee`, killed at the moment of its first write that DIE_AT names."""

import os
import signal
from contextlib import contextmanager

import typer

from fedab.commands.daemons import trustee
from fedab_server.trustee.custody import Custody

MOMENTS = ("before the commit", "before the mark", "before the reply")


def reach(moment):
    if os.environ["DIE_AT"] == moment:
        os.kill(os.getpid(), signal.SIGKILL)


def arm():
    write = Custody.write

    @contextmanager
    def dying_write(self):
        note = self._note
        with write(self) as connection:
            yield connection
            reach(MOMENTS[0])
            self._note = lambda replies: (reach(MOMENTS[1]), note(replies))
        reach(MOMENTS[2])

    Custody.write = dying_write


if __name__ == "__main__":
    arm()
    typer.run(trustee)
