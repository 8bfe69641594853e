"""Synthetic logs, each with one habit of an analytics tool, and their right values.

The right values were computed with pandas.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

from fedab.data import ReadOptions, read_profile, read_rows
from fedab.views import init_template
from fedab_common.errors import InvalidInput
from tests.files.reading import said, spec

LOGS = Path(__file__).parent / "faults/logs"
REVENUE = {"name": "revenue", "bounds": [0, 200], "missing": 0, "combine": "sum"}
RATING = {"name": "rating", "bounds": [0, 5], "missing": "skip"}


def read(name, files=None, **options):
    metric = RATING if name == "newest-first" else REVENUE
    return read_rows(
        files or sorted((LOGS / name).iterdir()),
        spec(("control", "test"), metrics=[metric]),
        "variant",
        ReadOptions.parse(id_column="user_id", **options),
    )


def means(rows):
    (values,) = rows.values.values()
    return [np.nan_to_num(values[rows.arms == arm]).mean() for arm in (0, 1)]


@pytest.mark.parametrize(
    ("name", "option", "value", "right"),
    [
        ("newest-first", "time_column", "timestamp", (3.007, 3.847)),
        ("before-exposure", "time_column", "timestamp", (7.997, 5.775)),
        ("overlapping-exports", "event_id_column", "event_id", (15.35, 15.28)),
        ("two-experiments", "where", "experiment_id=checkout", (9.726, 20.22)),
    ],
)
def test_a_log_is_right_with_its_flag_and_names_that_flag_without(name, option, value, right):
    rows = read(name, **{option: value})
    assert means(rows) == pytest.approx(right, abs=0.005) and not rows.caveats
    assert said(read(name), f"--{option.replace('_', '-')} '{value.partition('=')[0]}")


@pytest.mark.parametrize(
    ("name", "right"),
    [
        ("one-price", (11.12, 21.05)),
        ("placeholder-id", (7.121, 19.92)),
        ("two-tables", (11.42, 16.47)),
        ("jsonl", (7.314, 18.62)),
        ("long-cell", (7.314, 18.62)),
        ("empty-shard", (7.21, 21.55)),
        ("parquet-nanos", (7.21, 21.55)),
    ],
)
def test_a_log_that_needs_no_flag_is_right_and_is_given_no_advice(name, right):
    rows = read(name)
    assert means(rows) == pytest.approx(right, abs=0.005) and not said(rows, "--")


@pytest.mark.parametrize("name", ["long-ids-zeroed", "long-ids-spark"])
def test_rounded_ids_are_refused(name):
    with pytest.raises(InvalidInput, match=r"rounded as .* merges people"):
        read(name)


def test_a_copy_is_refused(tmp_path):
    original = LOGS / "one-price/events.csv.gz"
    with pytest.raises(InvalidInput, match="is a copy of"):
        read("one-price", [original, Path(shutil.copy(original, tmp_path))])


def test_odd_ids_are_named():
    assert said(read("placeholder-id"), "'00000000-0000-0000-0000-000000000000' has 99 of the 396")
    assert said(read("id-spelling"), "differ only by leading zeros", "57 pairs")


@pytest.mark.parametrize("name", ["one-price", "parquet-nanos"])
def test_init_adds_up_purchases(name):
    (file,) = (LOGS / name).iterdir()
    found = read_profile(file, "variant", (), ReadOptions(id_column="user_id"))
    written = init_template.from_profile("shop", found, None, chosen=False).toml()
    assert '\ncombine = "sum" ' in written
