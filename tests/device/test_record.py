"""What `record` keeps."""

import math
import sys
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from fedab_client import Device, InvalidInput
from fedab_common import encoding
from tests.device.offline import WAVES, enrolled, invite, kept, participant

EVERY_WAY = ("last", "sum", "mean", "max", "min", "count")
METRICS = [{"name": how, "column": "x", "bounds": [0, 99], "combine": how} for how in EVERY_WAY]
COUNTRY = [{"name": "country", "values": ["de", "fr"]}]


def after(*recorded):
    device = enrolled(participant(), metrics=METRICS)
    for value in recorded:
        device.record("test", {"x": value})
    combined = kept(device).combined()
    return [combined.get(metric.variables[0].key) for metric in device.spec("test").metrics]


def test_each_metric_combines_a_columns_values_in_its_own_way():
    assert after(3, 200, -5, 2) == [2, 200, 50, 200, -5, 4]


def test_none_takes_the_column_back():
    assert after(3, 4, None) == after() == [None] * 6
    assert after(3, None, 4) == after(4)


def test_nan_is_ignored_except_as_the_last_value():
    assert after(3, math.nan, 5) == after(3, 5)
    assert after(3, math.nan) == [None, 3, 3, 3, 3, 1]


def test_infinities_of_both_signs_leave_a_number():
    most = sys.float_info.max
    assert after(math.inf, -math.inf) == [-most, 0, 0, most, -most, 2]


@pytest.mark.parametrize(
    ("value", "same"),
    [
        (10**309, 1),
        (-(10**309), 0),
        (Fraction(10**400, 3), 1),
        (Decimal("-1e400"), 0),
        (Decimal("0.25"), 0.25),
        (np.array(0.5), 0.5),
        (np.float32(0.5), 0.5),
        (np.True_, 1),
    ],
    ids=lambda value: type(value).__name__,
)
def test_any_real_number_is_taken_and_clipped(value, same):
    device = enrolled(participant())
    device.record("test", {"x": value})
    invite(device)
    assert kept(device).wave.encoded == encoding.encode(device.spec("test"), {"x": same})


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"y": 1}, "no value called 'y'. It has 'x', 'country'"),
        ({"x": "1"}, "a number.*not str"),
        ({"x": Decimal("sNaN")}, "not this Decimal.*signaling NaN"),
        ({"x": np.array([1.0, 0.0])}, "not an array"),
        ({"x": np.array([1.0])}, "not an array"),
        ({"x": [1]}, "not list"),
        ({"x": np.complex128(1, 2)}, "not complex128"),
        ({"x": np.timedelta64(1, "ns")}, "not timedelta64"),
        ({"x": np.array("1")}, "not ndarray"),
        ({"x": 0, "country": 1}, "is a segment.*must be text"),
        ([("x", 0)], "by column"),
    ],
)
def test_anything_else_is_refused_by_name_and_changes_nothing(values, cause):
    device = enrolled(participant(), segments=COUNTRY)
    device.record("test", {"x": 1})
    with pytest.raises(InvalidInput, match=cause):
        device.record("test", values)
    assert kept(device).combined() == {"x": 1}


@pytest.mark.parametrize(("value", "index"), [("fr", 1), ("it", 2), ("", 2), (None, 2)])
def test_a_segment_is_recorded_as_text(value, index):
    device = enrolled(participant(), segments=COUNTRY)
    device.record("test", {"country": "de"})
    device.record("test", {"country": value})
    assert kept(device).combined() == {"country": index}


def test_values_freeze_when_the_window_ends():
    now = 1000.0
    window = WAVES | {"waves": {"devices": 100, "window_seconds": 60}}
    device = enrolled(participant(lambda: now), **window)
    now += 59
    device.record("test", {"x": 0.25})
    now += 1
    for late in (1, None):
        device.record("test", {"x": late})
        assert kept(device).combined() == {"x": 0.25}


def test_running_values_survive_a_restart(tmp_path):
    for value in (1, 2, 9):
        with Device("127.0.0.1:1", state=tmp_path / "device.json") as device:
            enrolled(device._participant, metrics=METRICS)
            device.record("test", {"x": value})
    invite(device._participant)
    with device._participant._storage.transaction() as state:
        assert list(state.experiments["test"].combined().values()) == [9, 12, 4, 9, 1, 3]
