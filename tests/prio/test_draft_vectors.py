"""Every byte of the CFRG's own vectors. They are not ours to ship, so these skip without them."""

import json

import pytest

from fedab_common.prio import Prio3, field, sum_vec
from fedab_common.prio.xof import Xof
from tests.support.outside import DATA, needs

FOLDER = DATA / "prio3"
pytestmark = needs("prio3")
raw = bytes.fromhex


def test_the_xof_gives_the_drafts_seed_and_elements():
    vector = json.loads((FOLDER / "XofTurboShake128.json").read_text())
    xof, seed, binder = Xof(raw(vector["dst"])), raw(vector["seed"]), raw(vector["binder"])
    assert xof.seed(seed, binder).hex() == vector["derived_seed"]
    assert xof.elements(seed, binder, vector["length"]).hex() == vector["expanded_vec_field128"]


@pytest.mark.parametrize("name", ["Prio3SumVec_0.json", "Prio3SumVec_1.json"])
def test_every_message_is_the_drafts(name):
    vector = json.loads((FOLDER / name).read_text())
    circuit, reports = sum_vec(vector["length"], vector["max_measurement"]), vector["reports"]
    prio = Prio3(raw(vector["ctx"]), circuit, vector["chunk_length"], vector["shares"])
    for report in reports:
        bits = circuit.encode(report["measurement"])
        public_share, shares = prio.shard(bits, raw(report["nonce"]), raw(report["rand"]))
        assert public_share.hex() == report["public_share"]
        assert [share.hex() for share in shares] == report["input_shares"]
        assert [prio.joint_seed(public_share).hex()] == report["verifier_messages"]

    sums = []
    for server in range(prio.servers):
        held = [
            (raw(r["nonce"]), raw(r["public_share"]), raw(r["input_shares"][server]))
            for r in reports
        ]
        queried = prio.query(raw(vector["verify_key"]), server, held)
        for report, (verifier_share, vector_share) in zip(reports, queried, strict=True):
            assert verifier_share.hex() == report["verifier_shares"][0][server]
            assert prio.aggregate([vector_share]).hex() == report["out_shares"][server]
        sums.append(prio.aggregate([each.vector_share for each in queried]))

    asked = [(raw(r["public_share"]), list(map(raw, r["verifier_shares"][0]))) for r in reports]
    assert prio.decide(asked) == [True] * len(reports)
    assert [share.hex() for share in sums] == vector["agg_shares"]
    assert (field.total(sums, vector["length"]) % field.PRIME).tolist() == vector["agg_result"]
