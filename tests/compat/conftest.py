import pytest

from tests.compat.releases import NEW, daemon


@pytest.fixture(scope="session")
def estimator():
    with daemon(NEW, "estimator") as address:
        yield address
