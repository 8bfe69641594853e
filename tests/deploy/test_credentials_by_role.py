import pytest

from fedab.certificates import AGGREGATOR, TRUSTEE, write_credentials
from fedab_common.errors import InvalidInput


def contents(folder):
    return {str(path.relative_to(folder)): path.read_text() for path in folder.glob("*/*")}


def test_each_secret_goes_only_to_the_two_ends_of_its_link(tmp_path):
    write_credentials(tmp_path, [], 1, by_role=True)
    files = contents(tmp_path)
    for name, roles in {
        "analyst/analyst.token": {"analyst", "aggregator"},
        "dashboard/reader.token": {"dashboard", "aggregator"},
        "dashboard/dashboard.password": {"dashboard"},
        "dashboard/dashboard.key": {"dashboard"},
        "device/enrolment.key": {"device", "aggregator"},
        "estimator/estimator.token": {"estimator", "aggregator"},
        "postgres/postgres.password": {"postgres", "aggregator"},
        "aggregator/aggregator.key": {"aggregator"},
        "estimator/estimator.key": {"estimator"},
        "postgres/postgres.key": {"postgres"},
    }.items():
        assert {n.partition("/")[0] for n, text in files.items() if files[name] in text} == roles
    for name in files:
        assert name.endswith(".pem") or (tmp_path / name).stat().st_mode & 0o077 == 0


def test_a_second_run_changes_nothing_and_refuses_a_new_host(tmp_path):
    write_credentials(tmp_path, ["estimator=one"], 1, by_role=True)
    before = contents(tmp_path)
    assert write_credentials(tmp_path, ["estimator=one"], 1, by_role=True) == []
    with pytest.raises(InvalidInput, match="other hosts"):
        write_credentials(tmp_path, ["postgres=one"], 1, by_role=True)
    assert contents(tmp_path) == before


def test_a_host_for_an_unknown_daemon_is_refused(tmp_path):
    with pytest.raises(InvalidInput, match="names no daemon"):
        write_credentials(tmp_path, ["server=one"], 1)


def test_a_trustees_set_shares_nothing_and_hands_over_only_its_token(tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    write_credentials(ours, [], 1, by_role=True)
    write_credentials(theirs, ["trustee=one"], 1, by_role=True, operator=TRUSTEE)
    assert not set(contents(ours).values()) & set(contents(theirs).values())
    assert {p.name for p in (theirs / "trustee-client").iterdir()} == {"ca.pem", "trustee.token"}
    with pytest.raises(InvalidInput, match="Name another folder"):
        write_credentials(ours, [], 1, by_role=True, operator=TRUSTEE)


def test_a_released_folder_keeps_its_files_and_gains_the_dashboards(tmp_path):
    assert set(write_credentials(tmp_path, [], 1, operator=AGGREGATOR[:1])) == {
        *("ca.pem", "analyst.token", "estimator.token", "enrolment.key"),
        *(f"{d}.{end}" for d in ("aggregator", "estimator", "postgres") for end in ("pem", "key")),
    }
    assert set(write_credentials(tmp_path, [], 1)) == {
        *(
            "reader.token",
            "dashboard.password",
            "dashboard-ca.pem",
            "dashboard.pem",
            "dashboard.key",
        )
    }
    assert write_credentials(tmp_path, [], 1) == []


def test_a_dashboard_that_is_added_later_trusts_the_aggregator_that_was_there(tmp_path):
    write_credentials(tmp_path, [], 1, by_role=True, operator=AGGREGATOR[:1])
    before = contents(tmp_path)
    write_credentials(tmp_path, ["dashboard=results"], 1, by_role=True)
    after = contents(tmp_path)
    assert before.items() < after.items()
    assert after["dashboard/ca.pem"] == before["aggregator/ca.pem"]
    assert after["dashboard/reader.token"] == after["aggregator/reader.token"]
