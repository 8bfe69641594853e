"""The vectors of docs/protocol/encoding.md, replayed; and its rules, written a second time."""

import json
import math
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from google.protobuf import json_format

from fedab_common import encoding, privacy
from fedab_common.encoding.histogram import edges
from fedab_common.errors import Refused
from fedab_common.plan import rules
from fedab_common.privacy.mechanisms import rounded
from fedab_common.spec import Spec
from fedab_common.wire import convert
from fedab_common.wire.v1 import plan_pb2
from tests.privacy import oracle

ENCODING, PLANS = (
    json.loads((Path(__file__).parents[1] / "vectors" / name).read_text(encoding="utf-8"))
    for name in ("encoding.json", "plans.json")
)
CAUSES = {
    "arm": "an arm that the spec does not have",
    "allowance": "does not follow",
    "roster": "roster",
    "graph": "graph is malformed",
    "strength": "too weak",
    "channels": "its channels",
    "m": "m must",
    "theta": "θ must",
    "parameter": "coins must|no additive noise|parameter is out of range",
    "accountant": "accountant",
    "modulus": "modulus",
    "noise": "too little noise",
    "shares": "more of the budget",
}


def name(case):
    return case["name"]


@pytest.mark.parametrize("case", ENCODING["specs"], ids=name)
def test_one_device_and_many_carry_what_the_vectors_say(case):
    spec = Spec.parse(case["spec"])
    assert [list(channel) for channel in encoding.layout(spec)] == case["channels"]
    for person in case["people"]:
        assert encoding.encode(spec, person["values"]) == person["carried"]
    people = [person for person in case["people"] if person["carried"]]
    keys = [v.key for m in spec.metrics for v in m.variables] + [s.name for s in spec.segments]
    columns = {key: np.array([p["values"].get(key, math.nan) for p in people]) for key in keys}
    many = np.column_stack(list(encoding.encode_many(spec, columns)))
    assert many.tolist() == [person["carried"] for person in people]


@pytest.mark.parametrize("case", ENCODING["edges"], ids=lambda case: str(case["bounds"]))
def test_edges_match_the_vectors_and_the_page(case):
    low, high = map(float, case["bounds"])
    power = min(p for p in range(-54, 50) if float(Fraction(10) ** (p + 4)) >= high - low)
    decade = [*range(10, 21), *range(22, 51, 2), *range(55, 96, 5)]
    steps = [*range(10), *(step * 10**k for step in decade for k in range(3))]
    offsets = [float(step * Fraction(10) ** power) for step in steps]
    origin = sorted([0.0, low, high])[1]
    points = {origin + d for d in offsets} | {origin - d for d in offsets}
    assert sorted(point for point in points if low < point < high) == case["inner"]
    assert edges((low, high)) == (low, low, *case["inner"], high, high)


def test_rounding_matches_the_vectors_and_the_page():
    for case in ENCODING["rounding"]:
        m, carried, chance = case["m"], case["carried"], int(case["U"])
        grid = math.trunc(Fraction(carried) * 2**53)
        assert math.floor(Fraction(m * (2**53 + grid) + chance, 2**54)) == case["count"]
        assert rounded(m, carried, chance) == case["count"]


def test_the_bits_of_a_report_match_the_vectors():
    for case in ENCODING["bits"]:
        assert privacy.report_bits(oracle.make_spec(case["epsilon"])) == case["bits"]


@pytest.mark.parametrize("case", PLANS, ids=name)
def test_a_device_accepts_and_refuses_the_plans_of_the_vectors(case):
    spec = Spec.parse(case["spec"])
    arm = convert.arm_plan_from_wire(json_format.ParseDict(case["plan"], plan_pb2.ArmPlan()))
    if case["refused"] is None:
        assert rules.check_arm(spec, arm) is None
    else:
        with pytest.raises(Refused, match=CAUSES[case["refused"]]):
            rules.check_arm(spec, arm)


def test_every_check_of_the_page_has_a_vector():
    assert {case["refused"] for case in PLANS} == {None, *CAUSES}
