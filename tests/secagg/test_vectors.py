"""tests/vectors/secagg.json, against the code and docs/protocol/protocol.md read literally."""

import json
from hashlib import shake_256
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from fedab_common.secagg import keys
from fedab_common.secagg.group import Group
from fedab_common.secagg.ring import Ring
from tests.support.memory import Round

VECTORS = json.loads((Path(__file__).parents[1] / "vectors/secagg.json").read_text())
INPUTS = VECTORS["inputs"]
DEVICES = [{k: bytes.fromhex(v) for k, v in device.items()} for device in VECTORS["devices"]]
N, K, M = INPUTS["devices"], INPUTS["neighbours"], INPUTS["modulus"]


def transcript(inputs):
    bound = (
        bytes.fromhex(inputs["collection"]),
        inputs["arm"],
        inputs["spec"],
        bytes.fromhex(inputs["plan"]),
    )
    ring = Ring(inputs["devices"], inputs["neighbours"])
    group = Group(keys.context(*bound), ring, inputs["threshold"], 2, inputs["modulus"], 2)
    run = Round(group, inputs["counts"], {inputs["vanishes_before_upload"]: 3})
    secrets = list(run.states)
    sums = run.run()
    devices = [
        {name: getattr(state, name) for name in ("seal_private", "key_secret", "seed")}
        | {
            "advert": run.adverts[p],
            "sealed": run.sealed[p],
            "masked": (run.uploads[p] or b"")[:16],
        }
        | {"asks": run.asked.get(p, b""), "revealed": run.reveals[p] or b""}
        for p, state in enumerate(secrets)
    ]
    devices = [{name: value.hex() for name, value in device.items()} for device in devices]
    return {"inputs": inputs, "context": group.context.hex(), "devices": devices, "sums": sums}


def test_the_code_still_produces_the_vectors():
    assert transcript(INPUTS) == VECTORS


def h(label, data, length):
    return shake_256(b"fedab/1/" + label + b"\0" + data).digest(length)


def words(data, size):
    return [int.from_bytes(data[i : i + size], "little") for i in range(0, len(data), size)]


def agreed(label, own, other, privates, length):
    public = {p: privates[p].public_key().public_bytes_raw() for p in (own, other)}
    pair = b"".join(p.to_bytes(4, "big") + public[p] for p in sorted(public))
    shared = privates[own].exchange(X25519PublicKey.from_public_bytes(public[other]))
    return h(label, bytes.fromhex(VECTORS["context"]) + pair + shared, length)


def test_the_vectors_follow_the_written_protocol():
    fields = [
        bytes.fromhex(INPUTS["collection"]),
        INPUTS["arm"].encode(),
        INPUTS["spec"].encode(),
        bytes.fromhex(INPUTS["plan"]),
    ]
    context = h(b"context", b"".join(len(f).to_bytes(4, "big") + f for f in fields), 32)
    assert context.hex() == VECTORS["context"]
    seal = [X25519PrivateKey.from_private_bytes(d["seal_private"]) for d in DEVICES]
    mask = [
        X25519PrivateKey.from_private_bytes(h(b"mask-key", d["key_secret"], 32)) for d in DEVICES
    ]
    gone = INPUTS["vanishes_before_upload"]
    for own, device in enumerate(DEVICES):
        publics = b"".join(key[own].public_key().public_bytes_raw() for key in (seal, mask))
        assert device["advert"] == publics + h(b"commitment", device["seed"], 32)
        total = zip(
            INPUTS["counts"][own],
            words(h(b"self-mask", context + device["seed"], 16), 8),
            strict=True,
        )
        total, shares = [a + b for a, b in total], []
        for slot in range(K):
            other = (own + (slot + 1 if slot < K / 2 else slot - K)) % N
            box = ChaCha20Poly1305(agreed(b"seal-key", own, other, seal, 32))
            shares.append(
                box.decrypt(own.to_bytes(12, "big"), device["sealed"][80 * slot :][:80], None)
            )
            if other != gone:
                revealed = DEVICES[other]["revealed"][32 * (K - 1 - slot) :][:32]
                assert revealed == (shares[-1][32:] if own == gone else shares[-1][:32])
            pair_mask = words(agreed(b"pair-mask", own, other, mask, 16), 8)
            total = [a + (b if own < other else -b) for a, b in zip(total, pair_mask, strict=True)]
        # t = 3, and a quadratic has f(0) = 3f(1) − 3f(2) + f(3).
        at_zero = [
            (3 * a - 3 * b + c) % 65521
            for a, b, c in zip(*(words(s, 2) for s in shares[:3]), strict=True)
        ]
        assert at_zero == words(device["seed"] + device["key_secret"], 2)
        assert own == gone or words(device["masked"], 8) == [value % M for value in total]
    survivors = [counts for position, counts in enumerate(INPUTS["counts"]) if position != gone]
    assert VECTORS["sums"] == [sum(channel) for channel in zip(*survivors, strict=True)]
