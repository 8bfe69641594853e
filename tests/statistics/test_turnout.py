"""The share that `plan` says each mode would count."""

import numpy as np
import pytest

from fedab import plan
from fedab_common.errors import InvalidInput
from fedab_fleet.availability import Availability
from tests.fleet.simulated import OnCalendar, fleet, until_closed
from tests.statistics.support import MEAN, spec_of

HOUR, DAY = 3_600, 86_400


def turnout(step, waves, window=0, max_dropout=0.2, **visits):
    spec = spec_of(
        MEAN | {"missing": 0},
        waves={"devices": 10_000, "window_seconds": window},
        aggregation={"step_seconds": step, "max_dropout": max_dropout},
    )
    rows = plan(spec, waves=waves, **visits).turnout
    return next(row for row in rows if row.step_seconds == (step,) * 4), rows[-1]


def counted_visit_by_visit(step, waves, window, session, away, returning):
    rng, (devices, visits) = np.random.default_rng(0), (10_000, 60)
    enrolled = rng.uniform(0, waves * DAY, (devices, 1))
    stays = rng.exponential(session, (devices, visits))
    cycles = stays + rng.exponential(away, stays.shape)
    starts = enrolled + cycles.cumsum(axis=1) - cycles
    happens = np.arange(visits) < rng.geometric(1 - returning, (devices, 1))
    counted = np.zeros(devices, bool)
    for cut in window + DAY * np.arange(1, waves + 1):
        opens = cut + step * np.arange(3)[:, None, None]
        seen = (happens & (starts < opens + step) & (starts + stays > opens)).any(axis=2)
        counted |= (enrolled[:, 0] + window <= cut) & seen.all(axis=0)
    return counted.mean()


@pytest.mark.parametrize(("step", "waves", "window"), [(HOUR, 5, 0), (5 * HOUR, 3, DAY)])
def test_the_share_is_that_of_devices_followed_visit_by_visit(step, waves, window):
    """The tolerance is four standard errors."""
    visits = {"session": 2 * HOUR, "away": 3 * HOUR, "returning": 0.9}
    peers, _ = turnout(step, waves, window, **visits)
    expected = counted_visit_by_visit(step, waves, window, **visits)
    assert 0.2 < expected < 0.8 and peers.counted_at_best == pytest.approx(expected, abs=0.02)


def test_waves_that_lose_more_than_max_dropout_count_nobody():
    visits = {"session": 600, "away": 3 * HOUR}
    strict, lenient = (turnout(6 * HOUR, 7, max_dropout=most, **visits)[0] for most in (0.2, 0.3))
    assert 0.2 < strict.dropout < 0.3 and strict.counted == 0
    assert lenient.counted == lenient.counted_at_best > 0.9


@pytest.mark.parametrize("visits", [{"away": DAY, "returning": 0.3}, {"returning": 0}])
def test_a_sites_visitors_are_counted_only_with_a_trustee(visits):
    peers, trustee = turnout(DAY, 7, session=60, **visits)
    assert peers.counted_at_best < 0.01
    assert (trustee.masks, trustee.counted) == (("trustee",), 1)


@pytest.mark.parametrize(
    ("visits", "cause"),
    [
        ({"session": 60}, "--away"),
        ({"away": 60}, "--session"),
        ({"session": 0, "away": 60}, "90 days"),
        ({"session": 60, "away": float("nan")}, "finite"),
        ({"session": 60, "away": 60, "returning": 30}, "--return"),
    ],
)
def test_senseless_visits_are_refused_by_name(visits, cause):
    with pytest.raises(InvalidInput, match=cause):
        plan(spec_of(), [500, 500], **visits)


@pytest.mark.chaos
async def test_the_share_is_that_which_a_real_fleet_and_aggregator_count(system, calendar):
    """The tolerance is four standard errors."""
    visits = {"session": 6 * HOUR, "away": 6 * HOUR, "returning": 0.9}
    tables = {
        "waves": {"devices": 600},
        "aggregation": {"step_seconds": 2 * HOUR, "max_dropout": 0.6},
    }
    habits, clock = Availability.parse(arrivals=3 * DAY, **visits), OnCalendar(calendar, 900, 900)
    people = await fleet(system, clock, 600, habits, **tables)
    status = await until_closed(system, calendar, people, days=3)
    peers, _ = turnout(2 * HOUR, 3, max_dropout=0.6, **visits)
    counted = sum(wave.reported for wave in status.waves[:3])  # closing may cut a fourth
    assert counted / 600 == pytest.approx(peers.counted, abs=0.08)
