import pytest

from fedab.data import ReadOptions, read_rows
from fedab.data.formats import textfile
from fedab.data.tables import table
from tests.files.reading import spec


@pytest.fixture(params=["whole", "in pieces"])
def blocks(request, monkeypatch):
    """Where a file is cut into blocks must change nothing."""
    if request.param == "in pieces":
        monkeypatch.setattr(table, "BLOCK_ROWS", 1)
        monkeypatch.setattr(textfile, "PIECE_BYTES", 7)


@pytest.fixture
def read(tmp_path, blocks):
    """Reads text or bytes, or a list of them, as data files whose arm column is `arm`."""

    def read(content, experiment=None, **options):
        parts = content if isinstance(content, list) else [content]
        paths = [tmp_path / f"data{number or ''}.csv" for number in range(len(parts))]
        for path, part in zip(paths, parts, strict=True):
            path.write_bytes(part.encode() if isinstance(part, str) else part)
        return read_rows(paths, experiment or spec(), "arm", ReadOptions.parse(**options))

    return read
