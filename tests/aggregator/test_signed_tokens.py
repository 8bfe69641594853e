"""Enrolment that a script cannot fake."""

import base64
import json
import re
import runpy
import time
from dataclasses import replace
from pathlib import Path

import httpx
import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from fedab_client import AsyncDevice
from fedab_common import rollout
from fedab_common.errors import AccessDenied, InvalidInput
from fedab_common.wire import rpcs
from tests.support.system import ANY_PORT, KEY, running, spec

ROOT = Path(__file__).parents[2]
SIGNER, OTHER = ed25519.Ed25519PrivateKey.generate(), ec.generate_private_key(ec.SECP256R1())
STRANGER = ed25519.Ed25519PrivateKey.generate()


def public(key):
    encoding = serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    return key.public_key().public_bytes(*encoding).decode()


def token(subject="person", key=SIGNER, **changes):
    """It lasts a day, since some are made as the tests are collected, long before they run."""
    claims = {"sub": subject, "aud": "test", "exp": time.time() + 86_400} | changes
    given = {name: value for name, value in claims.items() if value is not None}
    return jwt.encode(given, key, "ES256" if key is OTHER else "EdDSA")


def by_hand(header, claims=None, key=SIGNER):
    """A token with a header that PyJWT would not write."""

    def encoded(part):
        return base64.urlsafe_b64encode(part).rstrip(b"=")

    claims = claims or {"sub": "person", "aud": "test", "exp": time.time() + 86_400}
    signed = b".".join(encoded(json.dumps(part).encode()) for part in (header, claims))
    return (signed + b"." + encoded(key.sign(signed))).decode()


async def create(system, **changes):
    text = json.dumps(spec(**changes))
    await system.analyst(rpcs.CREATE_EXPERIMENT, spec=text, signers=[public(SIGNER)])


async def test_a_subject_is_admitted_once_however_many_tokens_it_has(any_system):
    await create(any_system)
    await any_system.enrol("a", token=token())
    [(request, _)] = any_system.tap.sent(rpcs.ENROL)
    again = token(exp=time.time() + 900)
    assert (await any_system.link.call(rpcs.ENROL, request, again)).arm == "a"
    released = rpcs.ENROL.request(experiment="test", credential_hash=bytes(32), arm="b")
    for rpc in rpcs.GET_SPEC, rpcs.ENROL:
        for refused in (again, KEY):
            with pytest.raises(AccessDenied):
                await any_system.link.call(rpc, released, refused)
    await any_system.enrol("b", token=token("another"))
    assert [arm.enrolled for arm in (await any_system.status()).arms] == [1, 1]


async def test_a_person_who_reinstalls_is_shown_their_arm_and_counted_once(system, drawn):
    await create(system)
    first = [await system.enrol(arm, token=token(str(n))) for n, arm in enumerate("ab" * 4)]
    await system.collect()  # which closes enrolment
    again = AsyncDevice(system.tap, state=None)
    assert await again.enrol("test", token=token("1"), arm="a") == "b"
    again.record("test", {"x": 1})
    status = await system.finish([*first, again])
    assert [(arm.enrolled, arm.counted) for arm in status.arms] == [(4, 4), (4, 4)]
    assert (again.progress("test").state, again.spent().epsilon, len(drawn)) == ("left-out", 0, 8)
    await system.analyst(rpcs.STOP, experiment="test")
    await again.step()
    assert again.arms() == {"test": "a"}


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        (token(aud="another"), "Audience"),
        (token(exp=1), "expired"),
        (token(exp=None), "exp"),
        (token(None), "sub"),
        (token(7), "Subject"),
        (token(key=OTHER), "missing, wrong"),
        (token(key=STRANGER), "missing, wrong"),
        (jwt.encode({"sub": "x", "aud": "test", "exp": 2**40}, None, "none"), "missing, wrong"),
        (jwt.encode({"sub": "x", "aud": "test", "exp": 2**40}, "k" * 32), "missing, wrong"),
        ("not.a-token-at-all.really", "missing, wrong"),
        (token(exp=1000 * (time.time() - 600)), "expired"),
        (token(exp=1_000_000 * time.time()), "too large"),
        (token(exp=float("inf")), "exp"),
        (token(exp="soon"), "signature is good.*exp"),
        (token(""), "empty"),
        (token(" "), "empty"),
        # Only later versions of PyJWT look at `kid` here.
        (by_hand({"alg": "EdDSA", "kid": 7}, key=STRANGER), "^(?!.*is good).*(Key ID|missing, w)"),
        (by_hand({"alg": "Ed25519"}, key=STRANGER), "missing, wrong"),
        (by_hand({"alg": "ES256"}), "missing, wrong"),
        (by_hand({"alg": ["EdDSA"]}), "missing, wrong"),
    ],
    ids=range(20),
)
async def test_a_wrong_token_is_refused_with_its_cause(system, wrong, cause):
    await create(system)
    with pytest.raises(AccessDenied, match=cause):
        await system.enrol("a", token=wrong)


async def test_signers_are_rotated_with_no_gap_and_a_subject_stays_used(system):
    await create(system)
    for place, keys in enumerate(([SIGNER, OTHER], [OTHER])):
        await system.analyst(rpcs.SET_SIGNERS, experiment="test", signers=map(public, keys))
        await system.enrol("a", token=token(str(place), keys[0]))
    with pytest.raises(AccessDenied):
        await system.enrol("a", token=token("new"))
    await system.enrol("a", token=token("0", OTHER))
    assert (await system.status()).arms[0].enrolled == 2
    for unfit in ("text", public(rsa.generate_private_key(65537, 1024))):
        with pytest.raises(InvalidInput, match="Ed25519 or P-256"):
            await system.analyst(rpcs.SET_SIGNERS, experiment="test", signers=[unfit])


async def test_no_device_can_choose_its_arm_by_its_credential(system):
    await create(system, assignment="server")
    for number in range(40):
        await AsyncDevice(system.tap, state=None).enrol("test", token=token(str(number)))
    asked = rpcs.GET_ROLLOUT.request(experiment="test")
    found = await system.link.call(rpcs.GET_ROLLOUT, asked, None)
    agree = {
        response.arm == "ab"[rollout.arm(found.salt, request.credential_hash, found.weights)]
        for rpc, request, _, response in system.tap.calls
        if rpc is rpcs.ENROL
    }
    assert not found.arm_by_rule and agree == {True, False}  # false alarms: 2 in 2^40


async def test_the_example_back_end_signs_tokens_that_admit(system):
    example = runpy.run_path(str(ROOT / "examples/signing_backend.py"))
    private = SIGNER.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    await create(system)
    for _ in range(2):
        await system.enrol("a", token=example["token_for"](private, b"secret", "test", "someone"))
    assert (await system.status()).arms[0].enrolled == 1


async def test_they_admit_on_a_server_without_credentials_too(tmp_path):
    async with running(str(tmp_path / "db"), analyst_token=None, enrolment_key=None) as system:
        await create(system)
        for subject in "12":
            await system.enrol("a", token=token(subject))
        with pytest.raises(AccessDenied):
            await system.enrol("a", token=None)


async def test_ed25519_is_taken_under_its_own_name_too(system):
    await create(system)
    claims = {"sub": "person", "aud": "test", "exp": int(time.time()) + 600}
    await system.enrol("a", token=by_hand({"alg": "Ed25519"}, claims))
    await system.enrol("b", token=token())  # the same person, under the name EdDSA
    assert [arm.enrolled for arm in (await system.status()).arms] == [1, 0]


async def test_an_expiry_in_milliseconds_holds_and_so_does_a_distant_one_in_seconds(system):
    await create(system)
    end_of_9999 = 253_402_300_799
    for subject, expiry in enumerate((1000 * (time.time() + 600), end_of_9999, str(end_of_9999))):
        await system.enrol("a", token=token(str(subject), exp=expiry))
    assert (await system.status()).arms[0].enrolled == 3


async def test_the_docs_give_the_length_that_each_sender_may_have(tmp_path):
    page = " ".join((ROOT / "docs/analysts/live.md").read_text("utf-8").split())
    python = int(re.search(r"Python SDK sends at most (\d+) characters", page)[1])
    head = int(re.search(r"fit in (\d+) KiB", page)[1]) << 10

    def of_length(most):
        padding = (most - len(token())) * 3 // 4 - 12
        return token(str(most), padding="x" * padding)

    listener = replace(ANY_PORT, http=ANY_PORT.address)
    async with running(str(tmp_path / "db"), listener=listener) as system:
        await create(system)
        await system.enrol("a", token=of_length(python))
        with pytest.raises(InvalidInput, match=f"to {python} "):
            await system.enrol("a", token=of_length(python + 20))
        async with httpx.AsyncClient(base_url=system.http, trust_env=False) as browser:
            for most, status in (head - 1000, 200), (head + 100, 400):
                asked = rpcs.ENROL.request(experiment="test", credential_hash=bytes(32), arm="b")
                kind, bearer = "application/proto", f"Bearer {of_length(most)}"
                headers = {"content-type": kind, "authorization": bearer}
                body = asked.SerializeToString()
                reply = await browser.post(rpcs.ENROL.path, content=body, headers=headers)
                assert reply.status_code == status
