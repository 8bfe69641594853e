"""A token for each analyst, and a log of who did what."""

import asyncio
import json
import logging
import os
import threading

import pytest

from fedab.analyst import Analyst
from fedab_common.errors import AccessDenied, FedabError, InvalidInput
from fedab_common.wire import rpcs
from fedab_server.aggregator.calls import admin, audit
from fedab_server.aggregator.store import sweeping
from fedab_server.serving import logs
from tests.aggregator.test_signed_tokens import SIGNER, public
from tests.support.system import ANALYST, KEY, running, spec

ONE, TWO, SCREEN = (f"the-token-of-{name}-in-tests" for name in ("one", "two", "screen"))
LISTED = f"""
one.token = "{ONE}"
"twö".token = "@two.token"
screen = {{ token = "{SCREEN}", read_only = true }}
"""


@pytest.fixture
def listed(tmp_path):
    (tmp_path / "two.token").write_text(TWO)
    (tmp_path / "analysts.toml").write_text(LISTED, "utf-8")
    return tmp_path / "analysts.toml"


@pytest.fixture
async def team(tmp_path, listed):
    async with running(str(tmp_path / "db"), analysts=listed) as system:
        yield system


@pytest.fixture
def actions(caplog):
    """Gives the audit log so far, each line as it is written and then read."""
    caplog.set_level(logging.INFO, "fedab.audit")

    def read():
        written = [logs._JsonLines().format(r) for r in caplog.records if r.name == "fedab.audit"]
        assert all(line.isascii() and line.isprintable() for line in written)
        assert not any(token in line for line in written for token in (ONE, TWO, SCREEN, ANALYST))
        lines = [json.loads(line, parse_constant=pytest.fail) for line in written]
        assert all(line.pop("time") and line.pop("level") == "info" for line in lines)
        assert all(line.pop("event") == "audit" for line in lines)
        return lines

    return read


async def call(system, token, rpc, **fields):
    return await system.link.call(rpc, rpc.request(**fields), token)


def test_every_call_that_can_change_an_experiment_is_logged():
    assert {*admin.WRITING, rpcs.CREATE_EXPERIMENT} <= audit.LOGGED.keys()
    for rpc, fields in audit.LOGGED.items():
        assert {*fields} <= {*rpc.request.DESCRIPTOR.fields_by_name}


async def test_each_change_leaves_one_line_with_its_tokens_name(team, actions):
    await call(team, ONE, rpcs.CREATE_EXPERIMENT, spec=json.dumps(spec()), traffic=1)
    await asyncio.gather(*(team.enrol(arm) for arm in "ab" * 4))
    for token, rpc, fields in [
        (TWO, rpcs.SET_TRAFFIC, {"traffic": 0}),
        (SCREEN, rpcs.GET_STATUS, {}),
        (ANALYST, rpcs.ISSUE_TOKENS, {"token_hashes": [bytes(32), b"1" * 32]}),
        (ONE, rpcs.SET_SIGNERS, {"signers": [public(SIGNER)]}),
        (ONE, rpcs.START_COLLECTION, {"collection": os.urandom(16)}),
        (TWO, rpcs.STOP, {"show": "b"}),
        (TWO, rpcs.CANCEL, {"for_good": True}),
    ]:
        await call(team, token, rpc, experiment="test", **fields)
    same = {"experiment": "test", "outcome": "OK"}
    assert actions() == [
        same | {"analyst": "one", "call": "CreateExperiment", "traffic": 1, "signers": 0},
        same | {"analyst": "twö", "call": "SetTraffic", "traffic": 0},
        same | {"analyst": "(analyst token)", "call": "IssueTokens", "token_hashes": 2},
        same | {"analyst": "one", "call": "SetSigners", "signers": 1},
        same | {"analyst": "one", "call": "StartCollection"},
        same | {"analyst": "twö", "call": "Stop", "show": "b"},
        same | {"analyst": "twö", "call": "Cancel", "for_good": True},
    ]


async def test_a_deletion_in_many_pieces_is_one_line(team, actions, monkeypatch):
    monkeypatch.setattr(sweeping, "_PIECE", 1)
    monkeypatch.setattr("fedab.analyst._POLL_SECONDS", 0)
    with Analyst(team.address, token=ONE) as analyst:
        for _ in range(2):
            await team.populate(3)
            await asyncio.to_thread(analyst.cancel, "test")
            await asyncio.to_thread(analyst.delete, "test")
    each = [("CreateExperiment", "OK"), ("Cancel", "OK"), ("Delete", "OK")]
    assert [(line["call"], line["outcome"]) for line in actions()] == each * 2


async def test_a_refusal_is_logged_unless_a_stranger_called_and_no_text_forges_a_line(
    team, actions
):
    forged = '"}\n{"event": "audit", "analyst": "two"}\x1b[2K\u2028\x7f'
    for token, name in (ONE, forged), (ONE, "x" * 10_000), (SCREEN, "test"), (KEY, "test"):
        with pytest.raises(FedabError):
            await call(team, token, rpcs.SET_TRAFFIC, experiment=name, traffic=float("nan"))
    assert [(line["analyst"], line["experiment"], line["outcome"]) for line in actions()] == [
        ("one", forged, "NOT_FOUND"),
        ("one", "x" * 128, "NOT_FOUND"),
        ("screen", "test", "UNAUTHENTICATED"),
    ]


async def test_hanging_up_does_not_hide_a_change(tmp_path, listed, actions, monkeypatch):
    begun, may_go_on, stop = threading.Event(), threading.Event(), admin.WRITING[rpcs.STOP]

    def held(*given):
        begun.set()
        assert may_go_on.wait(60)
        return stop(*given)

    monkeypatch.setitem(admin.WRITING, rpcs.STOP, held)
    async with running(str(tmp_path / "db"), analysts=listed) as system:
        await system.create()
        stopping = asyncio.create_task(call(system, ONE, rpcs.STOP, experiment="test"))
        await asyncio.to_thread(begun.wait)
        stopping.cancel()
        await system.status()  # by which the server has heard of that
        may_go_on.set()
        while not (await system.status()).show:
            await asyncio.sleep(0.01)
    assert [(line["call"], line["outcome"]) for line in actions()[1:]] == [("Stop", "OK")]


async def test_a_reload_removes_an_analyst_and_an_empty_list_admits_nobody(tmp_path, listed):
    alone = {"analysts": listed, "analyst_token": None, "enrolment_key": None}
    async with running(str(tmp_path / "db"), **alone) as system:
        await call(system, TWO, rpcs.CREATE_EXPERIMENT, spec=json.dumps(spec()))
        listed.write_text("")
        system.reload()
        for token in TWO, ANALYST, None:
            with pytest.raises(AccessDenied, match="analyst token is"):
                await call(system, token, rpcs.LIST_EXPERIMENTS)
        with pytest.raises(AccessDenied):
            await system.enrol("a", token=None)


@pytest.mark.parametrize(
    ("name", "token", "cause"),
    [
        ("(analyst token)", ONE, "cannot be an analyst's name"),
        ("one\\ntwo", ONE, "cannot be an analyst's name"),
        ("", ONE, "cannot be an analyst's name"),
        ("one", ANALYST, "its own credential"),
        ("one", KEY, "its own credential"),
    ],
)
async def test_a_name_or_token_that_could_pass_for_another_is_refused(
    tmp_path, listed, name, token, cause
):
    listed.write_text(f'"{name}".token = "{token}"')
    with pytest.raises(InvalidInput, match=cause):
        async with running(str(tmp_path / "db"), analysts=listed):
            pass


def test_no_log_level_silences_the_audit_log(monkeypatch, caplog):
    monkeypatch.setattr(logging, "basicConfig", lambda **_: None)
    for name in "fedab", "fedab.audit":
        caplog.set_level(logging.NOTSET, name)  # and back afterwards
    logs.configure(logging.ERROR)
    logs.log("listening")
    logs.log_action(call="Stop")
    assert [record.msg for record in caplog.records] == ["audit"]
