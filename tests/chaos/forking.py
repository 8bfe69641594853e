"""Starts `python -m MODULE` by forking an interpreter that has only imported the libraries.

Importing is most of what a short-lived daemon costs. A fork is a real process all the same, with
its own session, environment and exit status. The interpreter that is forked has started no thread.
"""

import atexit
import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from functools import cache

_LOADED = (
    "fedab.main",
    "fedab_client.device",
    "fedab_server.aggregator.daemon",
    "fedab_server.database.postgres",
    "fedab_server.trustee.daemon",
    "sqlalchemy.dialects.postgresql.psycopg",
    "uvloop",
)
_news = {}  # for each fork that lives, the pipe on which to tell its exit status


@cache
def _parent(folder):
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-m", __name__, str(theirs.fileno())],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,  # so that the forks' streams are set up for a pipe
            stderr=subprocess.STDOUT,
            cwd=folder,
            pass_fds=[theirs.fileno()],
        )
    atexit.register(process.wait, 10)  # which also counts its forks' CPU time as this process's
    atexit.register(ours.close)
    return ours


class Fork:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, module, arguments, variables, folder):
        self.returncode = None
        output, self._news = os.pipe(), os.pipe()
        order = json.dumps([module, arguments, variables]).encode()
        socket.send_fds(_parent(folder), [order], [output[1], self._news[1]])
        os.close(output[1])
        os.close(self._news[1])
        self.stdout = os.fdopen(output[0], encoding="utf-8")
        self.pid = self._hear()

    def _hear(self):
        return int(os.read(self._news[0], 10))

    def poll(self, seconds=0):
        if self.returncode is None and select.select([self._news[0]], [], [], seconds)[0]:
            self.returncode = self._hear()
            os.close(self._news[0])
        return self.returncode

    def wait(self, timeout=None):
        if self.poll(timeout) is None:
            raise subprocess.TimeoutExpired(str(self.pid), timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)


def _reap(*_):
    """Tells each fork's exit status to whoever ordered it."""
    while _news and (ended := os.waitpid(-1, os.WNOHANG))[0]:
        news = _news.pop(ended[0])
        with suppress(BrokenPipeError):
            os.write(news, b"%10d" % os.waitstatus_to_exitcode(ended[1]))
        os.close(news)


def _serve(orders):
    """Returns only in a fork, with its order."""
    signal.signal(signal.SIGCHLD, _reap)
    while (received := socket.recv_fds(orders, 1 << 17, 2))[0]:
        output, news = received[1]
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCHLD])
        if pid := os.fork():
            _news[pid] = news
            os.close(output)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGCHLD])
            continue
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGCHLD])
        os.setsid()
        os.dup2(output, 1)
        os.dup2(output, 2)
        os.write(news, b"%10d" % os.getpid())
        for descriptor in (output, news, orders.detach(), *_news.values()):
            os.close(descriptor)
        return json.loads(received[0])
    sys.exit()


if __name__ == "__main__":
    for name in _LOADED:
        importlib.import_module(name)
    gc.freeze()
    module, sys.argv[1:], variables = _serve(socket.socket(fileno=int(sys.argv[1])))
    os.environ.clear()
    os.environ.update(variables)
    runpy.run_module(module, run_name="__main__", alter_sys=True)
