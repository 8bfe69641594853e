"""Synthetic exports that mislead unless they are read with care, and their right figures."""

from pathlib import Path

import pytest
from scipy import stats

from fedab.data import ReadOptions, read_profile, read_rows
from fedab.views import init_template
from fedab_common.errors import InvalidInput
from tests.files.reading import spec

FOLDER = Path(__file__).parent / "faults"
BY_PERSON = ReadOptions(id_column="user_id")


def read(files, *names, options=ReadOptions(), **keys):  # noqa: B008 (frozen)
    metrics = [{"name": name, "bounds": [0, 50], **keys} for name in names]
    experiment = spec(("control", "treatment"), metrics=metrics)
    return read_rows([FOLDER / file for file in files.split()], experiment, "variant", options)


def test_forty_people_with_twenty_rows_each_show_no_clear_effect():
    assert "800 rows have 40 ids" in read("repeated_people.csv", "clicked").warnings[0]
    rows = read("repeated_people.csv", "clicked", options=BY_PERSON, combine="mean")
    control, treated = (rows.values["clicked\tmean"][rows.arms == arm] for arm in (0, 1))
    welch = stats.ttest_ind(treated, control, equal_var=False)
    found = (treated.mean() - control.mean(), *welch.confidence_interval(), welch.pvalue)
    assert found == pytest.approx((0.20, -0.12, 0.52, 0.22), abs=0.005)


def test_people_in_both_arms_are_pointed_out_and_left_out_by_person():
    assert read("both_arms.csv", "converted").warnings[1].startswith("100 ids of 'user_id'")
    assert len(read("both_arms.csv", "converted", options=BY_PERSON).arms) == 300


def test_multiple_exposure_is_no_treatment():
    found = read_profile(FOLDER / "multiple_exposure.csv", "variant", (), ReadOptions())
    assert set(found.arms) == {"control", "treatment"}


def test_blank_revenue_leaves_the_conversion_rates_whole_in_a_spec_from_init():
    assert "210 of 600 rows" in read("blank_revenue.csv", "converted", "revenue").caveats[0]
    found = read_profile(FOLDER / "blank_revenue.csv", "variant", (), ReadOptions())
    assert "\nmissing = 0 " in init_template.from_profile("shop", found, None, chosen=False).toml()
    rows = read("blank_revenue.csv", "converted", "revenue", missing=0)
    rates = [rows.values["converted"][rows.arms == arm].mean() for arm in (0, 1)]
    assert (rates, rows.caveats) == (pytest.approx([0.30, 0.40]), ())


def test_two_weeks_are_both_read():
    assert len(read("week1.csv week2.csv", "used").arms) == 300


def test_workbook_whose_formulas_were_never_calculated_is_refused():
    with pytest.raises(InvalidInput, match="never calculated"):
        read_rows(FOLDER / "formulas.xlsx", spec(("old", "new"), ["bought"]), "page")
