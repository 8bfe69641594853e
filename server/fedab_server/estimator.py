"""The estimator as a gRPC service. It stores nothing, and remembers waves only to save time."""

import asyncio
from contextlib import AbstractAsyncContextManager
from weakref import WeakValueDictionary

from fedab_common import caches, limits
from fedab_common.record import building_many
from fedab_common.spec import Spec
from fedab_common.wire import convert, rpcs
from fedab_common.wire.v1 import estimator_pb2, release_pb2, result_pb2
from fedab_server.serving.access import Reloadable, Secret
from fedab_server.serving.handlers import Routes
from fedab_server.serving.listener import Listener
from fedab_server.serving.server import Serving, serve
from fedab_server.statistics import Opened, estimate_in_parts, open_wave

_REMEMBERED_BYTES = 256 << 20


def serve_estimator(listener: Listener, token: str | None) -> AbstractAsyncContextManager[Serving]:
    secret = Reloadable(lambda: Secret("estimator token", token))
    listener.check([secret.current])
    turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def answer(request: estimator_pb2.EstimateRequest, token: str) -> result_pb2.Result:
        """An experiment's calls take turns, so each finds what the one before has worked out.

        A call that is given up while it waits costs nothing. One that has begun is finished.
        """
        secret.current.require(token)
        turn = turns.setdefault(request.spec, asyncio.Lock())
        await turn.acquire()
        work = asyncio.ensure_future(asyncio.to_thread(respond, request))
        work.add_done_callback(lambda _: turn.release())
        return await asyncio.shield(work)

    routes = Routes()
    routes.add(rpcs.ESTIMATE, answer)
    return serve(listener, routes, reload=secret.reload, max_request_bytes=limits.MAX_RELEASE_BYTES)


@building_many()
def respond(request: estimator_pb2.EstimateRequest) -> result_pb2.Result:
    spec = Spec.parse(request.spec)
    analysis = spec.analysis.changed(**convert.to_dict(request.analysis))
    message = _release(request)
    with_sums = (wave.SerializeToString() for wave in message.waves if wave.HasField("plan"))
    opened = [_opened(request.spec, wave) for wave in with_sums]
    known = (each.wave for each in opened)
    waves = (
        next(known) if w.HasField("plan") else convert.wave_from_wire(w) for w in message.waves
    )
    release = convert.release_from_wire(message, waves)
    result, by_wave = estimate_in_parts(spec, release, analysis, opened)
    fields = result.model_dump(exclude_none=True, exclude={"waves"})
    return result_pb2.Result(**fields, waves=by_wave)


def _release(request: estimator_pb2.EstimateRequest) -> release_pb2.Release:
    """A request with a plan and totals in place of a release is a finished one of one wave."""
    if request.HasField("release"):
        return request.release
    only = release_pb2.Wave(number=1, plan=request.plan, totals=request.totals)
    enrolled = [arm.enrolled for arm in request.totals]
    return release_pb2.Release(waves=[only], enrolled=enrolled, finished=True)


@caches.within_memory(lambda _, text, wave: 1_000 + len(text) + 4 * len(wave), _REMEMBERED_BYTES)
def _opened(spec: str, wave: bytes) -> Opened:
    """A wave, checked and decoded once."""
    return open_wave(Spec.parse(spec), convert.wave_from_wire(release_pb2.Wave.FromString(wave)))
