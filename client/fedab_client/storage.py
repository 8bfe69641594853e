"""Where a device's state lives: a private file, or memory for a simulated device."""

import os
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


class MemoryStorage:
    __slots__ = ("_lock", "_state")

    def __init__(self) -> None:
        self._state = DeviceState()
        self._lock = threading.Lock()

    def transaction(self) -> AbstractContextManager[DeviceState]:
        return self

    def __enter__(self) -> DeviceState:
        self._lock.acquire()
        return self._state

    def __exit__(self, *_: object) -> None:
        self._lock.release()


class FileStorage:
    """One JSON file that only its owner can read, replaced atomically under a lock."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with self.transaction():
            pass

    @contextmanager
    def transaction(self) -> Iterator[DeviceState]:
        from filelock import FileLock

        try:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with FileLock(f"{self._path}.lock", mode=0o600):
                before = self._path.read_bytes() if self._path.exists() else None
                state = DeviceState() if before is None else formats.parse(before, self._path)
                yield state
                after = formats.dump(state)
                if after != before:
                    self._replace(after)
        except OSError as error:
            raise Unavailable(
                f"Cannot use the state file {self._path}: {error.strerror}. Nothing was sent."
            ) from None

    def _replace(self, text: bytes) -> None:
        draft = Path(f"{self._path}.new")
        draft.unlink(missing_ok=True)
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(text)
            file.flush()
            _sync(file.fileno())
        draft.replace(self._path)
        if os.name == "posix":
            folder = os.open(self._path.parent, os.O_RDONLY)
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
