import pytest

from fedab.data import ReadOptions, read_rows
from tests.files.reading import spec


@pytest.fixture
def read(tmp_path):
    """Reads text or bytes as a data file whose arm column is `arm`."""

    def read(content, experiment=None, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_rows(path, experiment or spec(), "arm", ReadOptions(**options))

    return read
