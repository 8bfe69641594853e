"""The dashboard's rules, with a stand-in for the analyst's client."""

import asyncio
import threading
from collections import Counter
from types import SimpleNamespace

import httpx
import pytest
from markupsafe import Markup

from fedab.dashboard import watcher
from fedab.dashboard.app import Dashboard
from fedab.dashboard.gate import Gate
from fedab_common.errors import Aborted, AccessDenied, InvalidInput, NotFound, Unavailable
from fedab_server.serving import sources
from fedab_server.serving.access import Secret
from tests.views.results import changed, decided, status

PASSWORD = "a-password-for-these-tests"
PAGE = "/?experiment=checkout"
PATHS = ("/", PAGE, "/report.html?experiment=checkout", "/live.js", "/dashboard.css")


def after(*ended, **changes):
    """As the server does, it gives a new version when a wave or the experiment ends."""
    version = f"{ended} {changes.get('state') == 'released'}"
    return status(planned=5000, ended=ended, **{"result_version": version} | changes)


class Server:
    """It has only the calls that change nothing."""

    def __init__(self):
        self.now, self.found = after("released"), decided()
        self.names = ["checkout"]
        self.calls, self.answering = Counter(), threading.Event()
        self.answering.set()

    def _answer(self, call, answer):
        self.calls[call] += 1
        self.answering.wait()
        if isinstance(answer, Exception):
            raise answer
        return answer

    def experiments(self):
        now = self._answer("experiments", self.now)
        return [changed(now, name=name, waves=()) for name in self.names]

    def status(self, name):
        return self._answer("status", self.now if name == "checkout" else NotFound(name))

    def result(self, name):
        return self._answer("result", self.found)


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(watcher, "FRESH_SECONDS", 0)
    monkeypatch.setattr(watcher, "PAGE_SECONDS", 60)
    return Server()


def visit(server, password=None, *gate):
    secret = Secret("dashboard password", password)
    transport = httpx.ASGITransport(Dashboard(server, Gate(lambda: secret, *gate)))
    return httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1:7080")


async def words(site, path=PAGE):
    return Markup((await site.get(path)).text).striptags()


@pytest.mark.parametrize(
    ("host", "code"),
    [
        *((host, 200) for host in ("localhost:7080", "[::1]:7080", "127.0.0.1", "AB.test:443")),
        *((host, 421) for host in ("other.test", "localhost.other.test", "127.0.0.1.test", "")),
    ],
)
async def test_it_answers_only_to_its_own_names(server, host, code):
    reply = await visit(server, None, ["ab.test"]).get("/", headers={"host": host})
    assert (reply.status_code, "checkout" in reply.text) == (code, code == 200)


def test_an_allowed_host_must_be_a_name():
    with pytest.raises(InvalidInput, match="not a host's name"):
        Gate(hosts=["https://ab.test/"])


async def test_with_a_password_nothing_is_shown_or_asked_without_it(server):
    site = visit(server, PASSWORD)
    for path in PATHS:
        assert (await site.get(path)).status_code == 401
    for wrong in ("Basic !", "Basic /w==", f"Bearer {PASSWORD}"):
        assert (await site.get("/", headers={"authorization": wrong})).status_code == 401
    assert (await site.get("/", auth=(PASSWORD, "wrong"))).status_code == 401
    assert not server.calls
    for path in PATHS:
        assert (await site.get(path, auth=("anyone", PASSWORD))).status_code == 200


async def test_failed_logins_are_logged_and_make_their_address_wait(server, monkeypatch, caplog):
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(sources, "time", clock)
    site = visit(server, PASSWORD, [], ["127.0.0.1"])

    async def log_in(password, address="192.0.2.1"):
        auth = password and ("me", password)
        return (await site.get("/", auth=auth, headers={"x-forwarded-for": address})).status_code

    for _ in range(11):  # neither is a failure
        assert (await log_in(None), await log_in(PASSWORD)) == (401, 200)
    assert [await log_in("a guess") for _ in range(12)] == [401] * 10 + [429] * 2
    assert (await log_in(PASSWORD), await log_in(PASSWORD, "192.0.2.2")) == (429, 200)
    logged = [(r.msg, r.levelname, r.fields) for r in caplog.records if r.name == "fedab"]
    assert logged == [("login failed", "WARNING", {"source": "192.0.2.1"})] * 10
    clock.monotonic = lambda: 7
    assert await log_in(PASSWORD) == 200


async def test_it_is_read_only_and_every_reply_has_the_strict_policy(server):
    site = visit(server)
    assert (await site.post(PAGE)).status_code == 405
    for path in (*PATHS, "/nothing", "/?experiment=nothing"):
        policy = (await site.get(path)).headers["content-security-policy"]
        assert policy.startswith("default-src 'none'")
        assert "unsafe" not in policy


async def test_a_page_that_has_not_changed_is_not_sent_again(server):
    site = visit(server)
    known = {"if-none-match": (await site.get(PAGE)).headers["etag"]}
    assert (await site.get(PAGE, headers=known)).status_code == 304
    server.now = after("released", step=4)
    assert (await site.get(PAGE, headers=known)).status_code == 200


async def test_a_result_is_computed_only_when_it_can_have_changed(server):
    site = visit(server)
    for server.now, computed in (
        (after("aborted"), 0),
        (after("aborted", "released"), 1),
        (after("aborted", "released", step=4), 1),
        (after("aborted", "released", state="enrolling"), 1),
        (after("aborted", "released", "set-aside"), 2),
        (after("aborted", "released", "set-aside", state="released"), 3),
    ):
        await asyncio.gather(*(site.get(PAGE) for _ in range(3)))
        assert server.calls["result"] == computed


async def test_enrolment_alone_renews_a_result_only_now_and_then(server, monkeypatch):
    site = visit(server)
    await site.get(PAGE)
    server.now = changed(server.now, arms=[changed(arm, enrolled=900) for arm in server.now.arms])
    assert "Enrolled 900" in await words(site)
    assert server.calls["result"] == 1
    monkeypatch.setattr(watcher, "ENROLLED_SECONDS", 0)
    for _ in range(2):
        await site.get(PAGE)
    assert server.calls["result"] == 2


async def test_a_saved_report_does_not_lag_behind_enrolment(server):
    site = visit(server)
    await site.get(PAGE)
    server.now = changed(server.now, arms=[changed(arm, enrolled=900) for arm in server.now.arms])
    for _ in range(2):
        await site.get("/report.html?experiment=checkout")
    assert server.calls["result"] == 2


async def test_another_readers_call_is_not_taken_for_a_slow_server(server):
    site, computing, computed = visit(server), threading.Event(), threading.Event()
    server.result = lambda _: (computing.set(), computed.wait(), decided())[-1]
    saving = asyncio.create_task(site.get("/report.html?experiment=checkout"))
    await asyncio.to_thread(computing.wait)
    server.answering.clear()
    other = asyncio.create_task(site.get(PAGE))
    while server.calls["status"] < 2:
        await asyncio.sleep(0.01)
    computed.set()
    saved = await saving
    server.answering.set()
    assert (saved.status_code, (await other).status_code) == (200, 200)


async def test_a_list_of_a_thousand_asks_for_each_result_once(server):
    server.now, server.names = after("released", state="released"), list(map(str, range(1000)))
    site = visit(server)
    await asyncio.gather(site.get("/"), site.get("/"))
    assert (await words(site, "/")).count("Ship one page.") == 1000
    assert server.calls["result"] == 1000


async def test_the_list_has_one_call_for_a_result_under_way(server, monkeypatch):
    server.names, asked, done = ["one", "two", "three"], [], threading.Event()
    server.result = lambda name: (asked.append(name), done.wait(), decided())[-1]
    monkeypatch.setattr(watcher, "PAGE_SECONDS", 0.05)
    site = visit(server)
    try:
        while not asked:
            await site.get("/")
        await asyncio.gather(*(site.get("/") for _ in range(3)))
        assert (await words(site, "/")).count("being computed") == 3
        assert asked == ["one"]
    finally:
        done.set()


async def test_a_result_that_is_overtaken_while_it_is_computed_is_not_shown(server):
    cached, before, later = watcher.Cached(), server.now, after("released", "released")
    first = asyncio.create_task(cached.follow(lambda: "old", before, 60))
    await asyncio.gather(first, cached.follow(lambda: "new", later, 60))
    assert cached.valid_for(later).value is None
    await cached.follow(lambda: "new", later, 60)
    assert (cached.valid_for(later).value, cached.valid_for(before).value) == ("new", None)


async def test_a_server_without_versions_is_asked_after_each_wave_and_minute(server, monkeypatch):
    site = visit(server)
    for waves, computed in ((1, 1), (1, 1), (2, 2)):
        server.now = after(*["released"] * waves, result_version="")
        assert "Ship one page." in await words(site)
        assert server.calls["result"] == computed
    monkeypatch.setattr(watcher, "ENROLLED_SECONDS", 0)
    await site.get(PAGE)
    assert server.calls["result"] == 3


async def test_many_readers_cost_the_server_one_call(server, monkeypatch):
    monkeypatch.setattr(watcher, "FRESH_SECONDS", 3600)
    site = visit(server)
    for _ in range(2):
        await asyncio.gather(*(site.get(path) for path in ("/", PAGE) * 3))
    assert server.calls == {"experiments": 1, "status": 1, "result": 2}  # the list's, the page's


async def test_while_the_server_is_down_the_last_page_stays_and_says_so(server):
    site, up = visit(server), server.now
    await site.get(PAGE)
    server.now = Unavailable("Cannot reach it.")
    assert "This is what it last said. Cannot reach it. checkout Ship one page." in await words(
        site
    )
    assert (await site.get("/")).status_code == 503
    assert (await site.get("/report.html?experiment=checkout")).status_code == 404
    server.now = up
    assert "last said" not in await words(site)
    assert server.calls["result"] == 1


async def test_once_the_token_is_refused_nothing_old_is_shown(server):
    site = visit(server)
    await site.get(PAGE)
    server.now = AccessDenied("The analyst token is wrong.")
    assert (await words(site)).endswith("The analyst token is wrong.")


async def test_while_the_estimator_is_down_progress_goes_on(server, monkeypatch):
    site = visit(server)
    await site.get(PAGE)
    server.now, server.found = after("released", "released"), Unavailable("No estimator.")
    for _ in range(2):
        shown = await words(site)
    assert "cannot be computed now. No estimator." in shown and "Wave 3, step 3" in shown
    assert "Ship" not in shown
    assert server.calls["result"] == 2
    monkeypatch.setattr(watcher, "RETRY_SECONDS", 0)
    monkeypatch.setattr(watcher, "ENROLLED_SECONDS", 0)
    server.found = decided()
    assert "No estimator." not in await words(site)


async def test_waves_that_give_no_result_are_explained_and_not_asked_about_again(
    server, monkeypatch
):
    monkeypatch.setattr(watcher, "RETRY_SECONDS", 0)
    server.now, server.found = after("set-aside", state="aborted"), Aborted("A device is faulty.")
    site = visit(server)
    for _ in range(2):
        assert "has no result. A device is faulty." in await words(site)
    assert server.calls["result"] == 1


async def test_a_silent_server_holds_up_no_page_and_gets_no_pile_of_calls(server, monkeypatch):
    site = visit(server)
    await site.get(PAGE)
    monkeypatch.setattr(watcher, "PAGE_SECONDS", 0)
    server.answering.clear()
    try:
        for _ in range(3):
            assert "slow to answer. This is what it last said. checkout Ship" in await words(site)
        assert server.calls["status"] <= 2
    finally:
        server.answering.set()


async def test_an_unknown_experiment_is_named_as_text(server):
    reply = await visit(server).get("/", params={"experiment": "<b>x"})
    assert reply.status_code == 404
    assert "no such experiment" in reply.text
    assert "<b>" not in reply.text


@pytest.mark.parametrize(
    ("changes", "said"),
    [({"traffic": 0.1}, "Traffic: 10% of new"), ({"show": "<b>"}, "every device shows")],
)
async def test_the_status_shows_the_rollout(server, changes, said):
    server.now = after().model_copy(update=changes)
    async with visit(server) as site:
        assert said in await words(site) and "<b>" not in (await site.get(PAGE)).text


async def test_a_long_list_is_fetched_less_often(server, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(watcher, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(watcher, "FRESH_SECONDS", 1.0)
    server.now = status()
    for count, fetches in (3, 30), (1300, 8):
        server.names, server.calls = list(map(str, range(count))), Counter()
        watching = watcher.Watcher(server)
        for clock.now in range(0, 60, 2):
            await watching.listing()
        assert server.calls["experiments"] == fetches


async def test_saving_a_report_is_logged_and_looking_is_not(server, caplog):
    caplog.set_level("INFO", "fedab.audit")
    site = visit(server)
    for path in (*PATHS, "/report.html?experiment=missing"):
        await site.get(path)
    assert [record.fields for record in caplog.records if record.msg == "audit"] == [
        {"call": "SaveReport", "experiment": "checkout", "source": "127.0.0.1", "outcome": "OK"}
    ]
