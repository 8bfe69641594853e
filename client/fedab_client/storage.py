"""Where a device's state lives: a private file, or memory for a simulated device."""

import os
import secrets
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Protocol

from fedab_client import formats
from fedab_client.state import DeviceState
from fedab_common.errors import Unavailable


class Storage(Protocol):
    def transaction(self) -> AbstractContextManager[DeviceState]:
        """Sole access to the state. Changes are kept by the time the block is left."""
        ...

    def recording(self) -> AbstractContextManager[DeviceState]:
        """The same, for a change of values alone. Its cost follows neither them nor the rest."""
        ...


class MemoryStorage:
    __slots__ = ("_lock", "_state")

    def __init__(self) -> None:
        self._state = DeviceState()
        self._lock = threading.Lock()

    def transaction(self) -> AbstractContextManager[DeviceState]:
        return self

    recording = transaction

    def __enter__(self) -> DeviceState:
        self._lock.acquire()
        return self._state

    def __exit__(self, *_: object) -> None:
        self._lock.release()


class FileStorage:
    """One JSON file that only its owner can read, replaced atomically under a lock.

    A server decides how large that file is, so recording writes a small one beside it: the values
    since the state file's present *edition*. The next edition takes them in.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._values = path, Path(f"{path}.values")
        self._latest: DeviceState | None = None  # as this object last read or wrote it

    @contextmanager
    def transaction(self) -> Iterator[DeviceState]:
        with self._locked():
            state = self._with_values(self._read())
            before = formats.dump(state)
            yield state
            # Recorded values alone cause no write, or a call would take longer for those with any.
            if formats.dump(state) != before:
                self._write(state)
            self._latest = state

    @contextmanager
    def recording(self) -> Iterator[DeviceState]:
        with self._locked():
            latest = self._latest
            state = self._with_values(latest if latest and self._holds(latest) else self._read())
            self._latest = state
            yield state
            self._latest = None  # if the write fails, it holds values that were not kept
            _replace(self._values, formats.dump_values(state))
            self._latest = state

    @contextmanager
    def _locked(self) -> Iterator[None]:
        from filelock import FileLock

        try:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with FileLock(f"{self._path}.lock", mode=0o600):
                yield
        except OSError as error:
            raise Unavailable(
                f"Cannot use the state file {self._path}: {error.strerror}. Nothing was sent."
            ) from None

    def _holds(self, state: DeviceState) -> bool:
        head = formats.head(state)
        with suppress(FileNotFoundError), self._path.open("rb", buffering=0) as file:
            return file.read(len(head)) == head
        return False

    def _read(self) -> DeviceState:
        exists = self._path.exists()
        state = formats.parse(self._path.read_bytes(), self._path) if exists else DeviceState()
        if not state.edition:  # it is new, or of an earlier format
            self._write(state)
        return state

    def _with_values(self, state: DeviceState) -> DeviceState:
        with suppress(FileNotFoundError):
            if not formats.apply_values(self._values.read_bytes(), self._values, state):
                self._values.unlink()  # a process was killed before it could
        return state

    def _write(self, state: DeviceState) -> None:
        state.edition = secrets.token_hex(16)
        _replace(self._path, formats.dump(state))
        for older in self._values, Path(f"{self._values}.new"):
            older.unlink(missing_ok=True)


def _replace(path: Path, text: bytes) -> None:
    draft = Path(f"{path}.new")
    draft.unlink(missing_ok=True)
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(text)
        file.flush()
        _sync(file.fileno())
    draft.replace(path)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            _sync(folder)
        finally:
            os.close(folder)


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":
        import fcntl

        # There, fsync leaves the data in the drive's cache. Not every file system offers more.
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)
