"""What a spec may say about a metric's window."""

import json

import pytest

from fedab_common.errors import InvalidInput
from fedab_common.spec import Spec

DAY = 86_400
OPENED = {"column": "opened", "bounds": [0, 1], "missing": 0, "combine": "max"}
VIEWS = {"column": "views", "bounds": [0, 9], "missing": 0}


def spec(*metrics, days=8):
    return Spec.parse(
        {
            "name": "retention",
            "arms": ["a", "b"],
            "privacy": {"epsilon": 1, "delta": 1e-6},
            "waves": None if days is None else {"devices": 100, "window_seconds": days * DAY},
            "metrics": [{"name": f"m{i}", **OPENED, **m} for i, m in enumerate(metrics)],
        }
    )


def test_each_window_on_a_column_has_a_combined_value_of_its_own():
    windows = [None, [0, DAY], [-0.0, DAY], [DAY, 2 * DAY], [7 * DAY, 8 * DAY]]
    metrics = spec(*({"window_seconds": window} for window in windows)).metrics
    keys = [metric.variables[0].key for metric in metrics]
    assert keys[0] == "opened\tmax"  # as stored by released devices
    assert keys[1] == keys[2]
    assert len(set(keys)) == 4


def test_a_denominator_shares_the_window_and_a_covariate_has_none():
    window = {"window_seconds": [0, DAY]}
    kinds = {"denominator": VIEWS}, {"covariate": VIEWS}, {"above": 0.5}
    found = [m.variables for m in spec(*(window | kind for kind in kinds)).metrics]
    assert [[v.window_seconds for v in variables] for variables in found] == [
        [(0, DAY), (0, DAY)],
        [(0, DAY), None],
        [(0, DAY)],
    ]


def test_a_window_is_served_only_where_it_is_used():
    given = spec({"denominator": VIEWS}, {"window_seconds": [0, DAY], "denominator": VIEWS})
    served = given.for_devices().to_json()
    assert [json.dumps(m).count("window") for m in json.loads(served)["metrics"]] == [0, 1]
    assert Spec.parse(served).metrics[1].variables == given.metrics[1].variables


def test_a_window_may_last_a_leap_year():
    assert spec({"window_seconds": [365 * DAY, 366 * DAY]}, days=366).waves
    with pytest.raises(InvalidInput, match=r"waves\.window_seconds: must be less"):
        spec({}, days=367)


@pytest.mark.parametrize(
    ("metric", "days", "cause"),
    [
        ({"window_seconds": [0, 9 * DAY]}, 8, r"'m0' .* \[waves\] needs window_seconds = 777600"),
        ({"window_seconds": [0, DAY]}, 0, r"\[waves\] needs window_seconds = 86400"),
        ({"window_seconds": [0, DAY]}, None, r"\[waves\] needs window_seconds = 86400"),
        ({"window_seconds": [DAY, DAY]}, 8, "must be before its end"),
        ({"window_seconds": [-1, DAY]}, 8, "greater than or equal to 0"),
        ({"window_seconds": DAY}, 8, r"must be \[from, to\]"),
        ({"covariate": VIEWS | {"window_seconds": [0, 1]}}, 8, "takes no window_seconds"),
        ({"denominator": VIEWS | {"window_seconds": [0, 1]}}, 8, "takes no window_seconds"),
    ],
)
def test_a_window_that_cannot_be_kept_is_refused_with_the_cause(metric, days, cause):
    with pytest.raises(InvalidInput, match=cause):
        spec(metric, days=days)
