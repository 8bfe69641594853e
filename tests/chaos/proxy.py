"""Loopback proxies in front of the test's daemons, which lose or repeat calls."""

import select
import socket
import socketserver
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import grpc

from tests.chaos.processes import PATIENCE


class Link(socketserver.ThreadingTCPServer):
    """A TCP link to a port on loopback. While it is cut, it drops every connection."""

    daemon_threads, request_queue_size = True, 100

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), None)
        self._port, self._is_cut = int(port), False
        self.address = f"127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *_):
        self._is_cut = True
        self.shutdown()
        self.server_close()

    @contextmanager
    def cut(self):
        self._is_cut = True
        yield
        self._is_cut = False

    def finish_request(self, near, _):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self._port)) as far:
            other = {near: far, far: near}
            for end in other:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while not self._is_cut:
                for end in select.select(other, [], [], 0.2)[0]:
                    if self._is_cut or not (data := end.recv(1 << 16)):
                        return
                    other[end].sendall(data)


class Proxy(grpc.GenericRpcHandler):
    def __init__(self, replicas):
        self.meddled = Counter()  # by method
        options = [("grpc.enable_http_proxy", 0), ("grpc.max_reconnect_backoff_ms", 200)]
        self._channels = [grpc.insecure_channel(replica.address, options) for replica in replicas]
        self._seen, self._lock = Counter(), threading.Lock()
        self._server = grpc.server(ThreadPoolExecutor(32), handlers=[self])
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"

    def __enter__(self):
        self._server.start()
        return self

    def __exit__(self, *_):
        self._server.stop(None).wait()
        for channel in self._channels:
            channel.close()

    def service(self, details):
        metadata = tuple((k, v) for k, v in details.invocation_metadata if k == "authorization")

        def handle(request, context):
            def send(number):
                method = self._channels[number % len(self._channels)].unary_unary(details.method)
                return method.future(request, metadata=metadata, timeout=PATIENCE)

            with self._lock:
                self._seen[details.method, request, metadata] += 1
                times = self._seen[details.method, request, metadata]
            try:
                return self.relay(details.method.rpartition("/")[2], request, send, times, context)
            except grpc.RpcError as error:
                context.set_trailing_metadata(error.trailing_metadata())
                context.abort(error.code(), error.details())

        return grpc.unary_unary_rpc_method_handler(handle)

    def note(self, method):
        with self._lock:
            self.meddled[method] += 1
            return self.meddled[method]


class Dropping(Proxy):
    """Every call succeeds at the aggregator, but only its repetition gets the reply."""

    def relay(self, method, request, send, times, context):
        reply = send(times).result()
        if times % 2:
            self.note(method)
            context.abort(grpc.StatusCode.UNAVAILABLE, "the reply was lost")
        return reply


class Tapping(Proxy):
    """Keeps every reply that the trustee gives. If `lossy`, each is lost the first time."""

    def __init__(self, trustee, lossy):
        super().__init__([trustee])
        self.replies, self._lossy = {"AddChunk": [], "OpenSum": []}, lossy

    def relay(self, method, request, send, times, context):
        reply = send(times).result()
        if method in self.replies:
            with self._lock:
                first = (request, reply) not in self.replies[method]
                self.replies[method].append((request, reply))
            if first and self._lossy:
                self.note(method)
                context.abort(grpc.StatusCode.UNAVAILABLE, "the reply was lost")
        return reply


class Copying(Proxy):
    """Sends each new request several times at once, to the replicas in turn.

    The first of each method is sent a hundred times.
    """

    def __init__(self, replicas):
        super().__init__(replicas)
        self.replies = []  # for each request: the method, and the distinct replies to its copies

    def relay(self, method, request, send, times, context):
        if times > 1:
            return send(times).result()
        copies = 100 if self.note(method) == 1 else 4
        calls = [send(number) for number in range(copies)]
        for number in range(copies):
            # So many copies can use up a device's own allowance of calls, which then renews.
            while calls[number].exception() and "above the limit" in calls[number].details():
                time.sleep(0.5)
                calls[number] = send(number)
        distinct = {call.code() if call.exception() else call.result() for call in calls}
        self.replies.append((method, distinct))
        return calls[0].result()
