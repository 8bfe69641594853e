"""report.json and compact.json in tests/vectors, which other implementations check against.

`python -m tests.trustee.test_vectors` writes them.
"""

import hmac
import json
from functools import partial
from hashlib import shake_128
from pathlib import Path
from unittest import mock

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from fedab_common.prio import field
from fedab_common.privacy.mechanisms import report_bits, rounded
from fedab_common.secagg.keys import context
from fedab_common.trustee import compact, keys, masks, reports
from fedab_common.trustee.binding import key_hash
from fedab_common.trustee.reports import Report
from fedab_common.trustee.sums import ItemStatus
from tests.trustee.rig import EVERY_KIND, Experiment, spec_text

FILE = Path(__file__).parents[1] / "vectors/report.json"
COMPACT_FILE = FILE.with_name("compact.json")
MEAN = {"name": "x", "bounds": [0, 1], "missing": 0}
LAPLACE = {"privacy": {"epsilon": 1.0, "delta": 1e-6, "mechanism": "laplace"}}
CASES = {
    "one mean": {},
    "a ratio, and an arm that is not ASCII": {
        "arms": ["a", "größer"],
        "metrics": [MEAN | {"denominator": {"column": "y", "bounds": [0, 9], "missing": 0}}],
    },
    "a large epsilon, so more bits and a padded last call": {"epsilon": 50.0},
    "segments, so fifteen calls": {"segments": [{"name": "s", "values": list("abcdefghijklm")}]},
    "Laplace noise, which changes only the binding": LAPLACE,
}
COMPACT_CASES = {
    "every kind of metric, in two segmentations": EVERY_KIND,
    "a threshold alone, so one check": {"metrics": [{"name": "x", "above": 0.25, "missing": 0}]},
    "a large epsilon, and a median's default buckets": {
        "epsilon": 50.0,
        "metrics": [MEAN | {"missing": "skip"}, MEAN | {"name": "y", "quantile": 0.5}],
    },
    # A device that read this otherwise than the trustee would show its values in the status.
    "repeated and escaped keys, nulls, and edges that round to a bound": {
        "ending": r',"metrics":[{"name":"x","bounds":[0,1],"above":null,"missing":0,'
        r'"\u006dissing":"skip"},{"name":"y","bounds":[0,1],"missing":0,"quantile":0.5,'
        r'"covariate":null,"buckets":[1e-400,0.5,0.99999999999999995]}],"segments":[],'
        r'"segments":[{"name":"s","values":["p"],"values":["p","q"]}]}'
    },
    "Laplace noise, in segments": LAPLACE | {"segments": [{"name": "s", "values": ["p"]}]},
}
PEOPLE = [
    {"x": 0.3, "y": 0.71, "s": 1, "t": 0},
    {},
    {"x": 1, "y": 5, "s": 2, "t": 1},
    {"x": -1, "s": 0},
    {"y": 0.5, "s": 0},
]
U = 2**54 // 3


def fixed(label, size):
    return shake_128(label.encode()).digest(size)


PRIVATE = X25519PrivateKey.from_private_bytes(fixed("trustee", 32))
EPHEMERAL = X25519PrivateKey.from_private_bytes(fixed("ephemeral", 32))


def seal_repeatably(trustee, info, secret):
    """RFC 9180's base mode with a given ephemeral key, which the library will not take."""

    def extract(suite, salt, label, material):
        return hmac.digest(salt, b"HPKE-v1" + suite + label + material, "sha256")

    def expand(suite, key, label, about, size):
        labelled = size.to_bytes(2, "big") + b"HPKE-v1" + suite + label + about
        return hmac.digest(key, labelled + b"\x01", "sha256")[:size]

    kem, suite = b"KEM\x00\x20", b"HPKE\x00\x20\x00\x01\x00\x01"
    sent = keys.public(EPHEMERAL)
    agreed = extract(kem, b"", b"eae_prk", EPHEMERAL.exchange(trustee))
    shared = expand(kem, agreed, b"shared_secret", sent + trustee.public_bytes_raw(), 32)
    about = b"\0" + extract(suite, b"", b"psk_id_hash", b"")
    about += extract(suite, b"", b"info_hash", info)
    root = extract(suite, shared, b"secret", b"")
    key, nonce = (
        expand(suite, root, b"key", about, 16),
        expand(suite, root, b"base_nonce", about, 12),
    )
    return sent + AESGCM(key).encrypt(nonce, secret, None)


def experiment_for(ending="}", **settings):
    text = spec_text(keys.public(PRIVATE).hex(), **settings).removesuffix("}") + ending
    return Experiment(text, fixed("verification", 32))


def about(experiment):
    return {
        "spec": experiment.text,
        "verification_key": experiment.verification_key.hex(),
        "verification_key_hash": key_hash(experiment.verification_key).hex(),
        "binding": experiment.binding.digest.hex(),
        "arm": experiment.spec.arms[1],
        "report_id": fixed("id", 16).hex(),
    }


def report_vector(name):
    experiment = experiment_for(**CASES[name])
    binding, arm = experiment.binding, experiment.spec.arms[1]
    prio, random = reports.scheme(binding), fixed(name, 144)
    counts = [(m + 1234 * place) % (m + 1) for place, m in enumerate(prio.circuit.maxima)]
    packed = reports.make(binding, arm, fixed("id", 16), counts, lambda _: random)
    report = Report.parse(packed)
    return {
        "name": name,
        **about(experiment),
        "bits": prio.circuit.maxima[0].bit_length(),
        "width": prio._proof.width,
        "counts": counts,
        "random": random.hex(),
        "public_share": report.public_share.hex(),
        "joint_seed": prio.joint_seed(report.public_share).hex(),
        "joint_randomness": [str(r) for r in field.decode(prio._joint(report.public_share))],
        "purpose": reports.purpose(binding, arm, *report[:3]).hex(),
        "report": packed.hex(),
        "item": experiment.sum(arm).ask(0, [packed]).items.hex(),
    }


def compact_vector(name):
    experiment = experiment_for(**COMPACT_CASES[name], reports="compact")
    binding, spec, arm = experiment.binding, experiment.spec, experiment.spec.arms[1]
    circuit, random = reports.scheme(binding).circuit, fixed(name, 144)
    count = partial(rounded, 2 ** report_bits(spec) - 1, chance=U)
    measurements = [compact.measure(spec, values, count) for values in PEOPLE]
    packed = reports.make(binding, arm, fixed("id", 16), measurements[0], lambda _: random)
    people = [
        {
            "values": values,
            "vector": " ".join(map(str, vector)),
            "counts": " ".join(str(output.at(vector)) for output in circuit.outputs),
        }
        for values, vector in zip(PEOPLE, map(circuit.encode, measurements), strict=True)
    ]
    return {
        "name": name,
        **about(experiment),
        "checks": circuit.checks,
        "people": people,
        "random": random.hex(),
        "report": packed.hex(),
        "item": experiment.sum(arm).ask(0, [packed]).items.hex(),
    }


def compact_vectors():
    with mock.patch.object(keys, "seal", seal_repeatably):
        return {"U": str(U), "reports": list(map(compact_vector, COMPACT_CASES))}


def mask_vector():
    experiment = experiment_for(masks="both")
    group = context(fixed("wave", 16), "b", experiment.text, b"a plan's bytes")
    seed, report_id = fixed("seed", 32), fixed("id", 16)
    mask, for_trustee = masks.add(experiment.binding, group, report_id, [0, 0], lambda _: seed)
    return {
        **about(experiment),
        "context": group.hex(),
        "seed": seed.hex(),
        "mask": list(map(str, mask)),
        "purpose": masks.purpose(experiment.binding, group, report_id).hex(),
        "for_trustee": for_trustee.hex(),
    }


def vectors():
    with mock.patch.object(keys, "seal", seal_repeatably):
        return {
            "trustee_private_key": PRIVATE.private_bytes_raw().hex(),
            "ephemeral_private_key": EPHEMERAL.private_bytes_raw().hex(),
            "reports": list(map(report_vector, CASES)),
            "mask": mask_vector(),
        }


def test_the_code_gives_every_byte_of_the_vectors():
    assert vectors() == json.loads(FILE.read_text("utf-8"))
    assert compact_vectors() == json.loads(COMPACT_FILE.read_text("utf-8"))


@pytest.mark.parametrize("name", [*CASES, *COMPACT_CASES])
def test_the_trustee_opens_and_accepts_each_vector(name):
    stored = json.loads((FILE if name in CASES else COMPACT_FILE).read_text("utf-8"))
    [vector] = (each for each in stored["reports"] if each["name"] == name)
    counts = vector.get("counts") or list(map(int, vector["people"][0]["counts"].split()))
    total = Experiment(vector["spec"], bytes.fromhex(vector["verification_key"])).sum(vector["arm"])
    [item] = total.examine(PRIVATE, bytes.fromhex(vector["item"]))
    assert item.status == ItemStatus.COUNTED
    own = total.term([Report.parse(bytes.fromhex(vector["report"])).share[: len(item.secret)]])
    assert field.decode(total.add([own, total.term([item.secret])])).tolist() == counts


@pytest.mark.parametrize("epsilon", [1.0, 24.0])
@pytest.mark.parametrize("name", list(CASES)[:2])
def test_a_report_for_one_mean_or_ratio_is_under_2_kb(name, epsilon):
    assert reports.size(experiment_for(**CASES[name], epsilon=epsilon).binding) < 2048


if __name__ == "__main__":
    for file, made in (FILE, vectors()), (COMPACT_FILE, compact_vectors()):
        file.write_text(json.dumps(made, indent=1, ensure_ascii=False) + "\n", "utf-8")
