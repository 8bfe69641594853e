import pytest

from tests.trustee.rig import Experiment, running_trustee


@pytest.fixture(scope="session")
async def trustee(tmp_path_factory):
    """Shared: every test has its own verification key and ids."""
    async with running_trustee(tmp_path_factory.mktemp("trustee")) as remote:
        yield remote


@pytest.fixture
def experiment(trustee):
    return Experiment.at(trustee.key)


@pytest.fixture
def sharp(trustee):
    """With so large an ε that a sum is within a tenth of one device of the truth."""
    return Experiment.at(trustee.key, epsilon=10_000.0)
