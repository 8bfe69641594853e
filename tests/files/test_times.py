"""The forms in which a time is read, and those that are refused."""

from datetime import UTC, date, datetime

import pandas as pd
import pytest

from fedab.data.cells.times import Times
from fedab.data.tables.table import RawTable
from fedab_common.errors import InvalidInput
from tests.files.reading import by, plain, said

MOMENT = datetime(2026, 3, 4, 9, 30, tzinfo=UTC)
SECONDS = int(MOMENT.timestamp())


def seconds(*cells):
    table = RawTable("log.csv", {"t": cells}, range(2, 2 + len(cells)), "line")
    return (Times().read(table, "t", range(len(cells))) / 1e6).tolist()


@pytest.mark.parametrize(
    "cell",
    [
        *("2026-03-04 09:30:00", "2026-03-04T09:30", "2026-03-04T09:30:00.000000000Z"),
        *("2026-03-04T11:00:00+01:30", "2026-03-04 01:30:00.000 -0800", "2026-03-04 10:30:00+01"),
        *("2026-03-04 09:30:00 UTC", "2026/3/4 9:30", " 2026-03-04 09:30 ", "20260304T093000Z"),
        *(f"{SECONDS}{zeros}" for zeros in ("", ".0", ",0", "000", "000000", "000000000")),
        *(
            "4 Mar 2026 09:30",
            "04-MAR-2026 09:30:00",
            "March 4th, 2026 at 9:30 AM",
            "4.3.2026 9:30",
        ),
        *("Wed, 04 Mar 2026 09:30:00 GMT", "Mar 4, 2026, 12:30 PM +03:00", "04.03.2026, 09:30:00"),
        *(SECONDS, SECONDS * 1e3, f"{SECONDS:,}", "1.7726166E9"),
        *(MOMENT, MOMENT.replace(tzinfo=None), pd.Timestamp(MOMENT).tz_convert("Etc/GMT+5")),
    ],
)
def test_one_moment_is_read_in_all_its_forms(cell):
    assert seconds(cell) == [SECONDS]
    assert seconds(cell, None)[0] == SECONDS  # without the shortcut for plain columns


def test_dates_are_midnight_and_fractions_count():
    assert seconds("2026-03-04", "20260304", date(2026, 3, 4)) == [SECONDS - 9.5 * 3600] * 3
    assert seconds("2026-03-04 09:30:00.25", f"{SECONDS}250") == [SECONDS + 0.25] * 2


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("03/04/2026 09:30", "does not guess which is the day"),
        ("31.02.2026", "is not a time with the day first"),
        ("30 Feb 2026", "is not a time"),
        ("4 Marx 2026", "is not a time"),
        ("03-04-26", "does not guess which is the day"),
        ("2026-14-03", "is not a time"),
        ("2026-03-04 09:30 PST", "is not a time"),
        ("09:30:00", "is not a time"),
        ("46085.4", "count of days"),
        ("20260304093000", "is no count of seconds"),
        ("1.77262E+12", "was rounded"),
    ],
)
def test_what_is_no_certain_time_is_refused(cell, message):
    with pytest.raises(InvalidInput, match=f"log.csv, line 3, column 't': .*{message}.*ISO 8601"):
        seconds(str(SECONDS), cell)


@pytest.mark.parametrize("form", ["%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%m.%d.%Y", "%d %b %Y"])
def test_one_date_that_fits_one_way_settles_a_whole_file(read, form):
    days = [date(2026, 3, 4), date(2026, 4, 3), date(2026, 2, 28)]
    content = "arm,t,x\n" + "".join(f"a,{day:{form}},{x}\n" for x, day in enumerate(days))
    rows = read(content, time_column="t")
    assert plain(rows)[1] == {"x": [2, 0, 1]} and not said(rows, "day first")


def test_dates_that_all_fit_both_ways_or_contradict_each_other_are_not_guessed_in_silence(read):
    content = "arm,t,x\na,03.04.2026,1\nb,04.03.2026,2\n"
    rows = read(content, time_column="t")
    assert plain(rows)[1] == {"x": [2, 1]} and said(rows, "'03.04.2026'", "with the day first")
    with pytest.raises(InvalidInput, match=r"line 2.*does not guess which is the day"):
        read(content.replace(".", "/"), time_column="t")
    with pytest.raises(InvalidInput, match=r"line 3.*not a time with the day first"):
        read("arm,t,x\na,28/02/2026,1\nb,02/28/2026,2\n", time_column="t")


def test_a_date_in_capitals_still_lasts_its_whole_day(read):
    tables = ["who,arm,ts\n1,a,2026-10-04 09:30\n", "who,ts,x\n1,04-OCT-2026,1\n"]
    assert plain(read(tables, id_column="who", time_column="ts"))[1] == {"x": [1]}


def test_a_row_with_an_arm_or_an_outcome_needs_a_time(read):
    with pytest.raises(InvalidInput, match="line 3, column 't': the time is blank"):
        read("arm,t,x\na,2026-03-04,1\nb,,\n", time_column="t")


def test_times_that_may_not_be_comparable_are_pointed_out(read):
    exposures = "who,arm,t\n1,a,2026-03-04T09:30Z\n2,b,2026-03-04T09:30Z\n"
    rows = read([exposures, "who,t,x\n1,2026-03-04,5\n"], id_column="who", time_column="t")
    assert said(rows, "Some times have no zone", "read as UTC")
    assert said(rows, "data1.csv has dates without a time of day")


def test_an_order_with_only_the_date_of_the_exposure_counts(read):
    exposures = "who,arm,ts\n1,a,2026-03-04 09:30\n"
    orders = "who,ts,x\n1,2026-03-04,1\n"
    assert not read([exposures, orders], id_column="who").caveats
    orders += "1,2026-03-03,2\n1,2026-03-04 00:00:00,4\n1,1772582400,8\n"
    rows = read([exposures, orders], by("sum"), id_column="who", time_column="ts")
    assert plain(rows)[1] == {"x\tsum": [1]}
