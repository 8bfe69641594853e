import pytest

from fedab_common.credentials import new_token
from fedab_common.privacy.mechanisms import PoissonBinomial, Reported
from tests.chaos.daemons import Estimator
from tests.support.postgres import Postgres

pytest.register_assert_rewrite(*(f"tests.chaos.{m}" for m in ("audit", "people", "proxy", "rig")))


@pytest.fixture(scope="session")
def estimator():
    daemon = Estimator(new_token())
    try:
        daemon.start()
        yield daemon
    finally:
        daemon.clean_up()


@pytest.fixture(scope="session")
def running_postgres():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CI", "1")  # no chaos test may skip
        server = Postgres()
    with server:
        yield server


@pytest.fixture
def postgres(running_postgres):
    yield running_postgres
    if not (running_postgres.folder / "data/postmaster.pid").exists():
        running_postgres.start()  # a test failed while it was down


@pytest.fixture(params=["sqlite", "postgres"])
def either_database(request):
    return request.getfixturevalue("postgres") if request.param == "postgres" else None


@pytest.fixture
def rig(tmp_path, estimator, monkeypatch):
    from tests.chaos.people import spying
    from tests.chaos.rig import Rig

    for mechanism in (PoissonBinomial, Reported):
        monkeypatch.setattr(mechanism, "sample", spying(mechanism.sample))
    rig = Rig(tmp_path, estimator)
    with rig.stack:
        yield rig
        for daemon in rig.daemons:
            print(*(life.output for life in daemon.lives), sep="\n")  # shown on failure
