"""Where a device's state lives: a private file, or memory for a simulated device."""

import functools
import json
import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Protocol

from pydantic import ConfigDict, TypeAdapter, ValidationError

from fedab_client.state import DeviceState
from fedab_common.errors import InvalidInput, Unavailable


class Storage(Protocol):
    def transaction(self) -> AbstractContextManager[DeviceState]:
        """Sole access to the state. Changes are kept by the time the block is left."""
        ...


class MemoryStorage:
    def __init__(self) -> None:
        self._state = DeviceState()
        self._lock = threading.Lock()

    @contextmanager
    def transaction(self) -> Iterator[DeviceState]:
        with self._lock:
            yield self._state


@functools.cache
def _format() -> TypeAdapter[tuple[DeviceState]]:
    # pydantic takes settings only for a type that is not itself a dataclass, hence the tuple.
    settings = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64", extra="forbid")
    return TypeAdapter(tuple[DeviceState], config=settings)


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
                state = DeviceState() if before is None else self._parse(before)
                yield state
                after = _format().dump_json((state,))[1:-1]
                if after != before:
                    self._replace(after)
        except OSError as error:
            raise Unavailable(
                f"Cannot use the state file {self._path}: {error.strerror}. Nothing was sent."
            ) from None

    def _parse(self, text: bytes) -> DeviceState:
        try:
            version = json.loads(text)["version"]
            if version == 1:
                return _format().validate_json(b"[" + text + b"]")[0]
        except (ValueError, TypeError, KeyError, ValidationError):
            raise InvalidInput(
                f"{self._path} is not a device's state file, or is damaged. It was left as it is."
            ) from None
        raise InvalidInput(
            f"{self._path} has state format {version!r}, and this fedab reads format 1. Upgrade "
            "fedab. The file was left as it is."
        )

    def _replace(self, text: bytes) -> None:
        draft = Path(f"{self._path}.new")
        draft.unlink(missing_ok=True)
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._path)
        if os.name == "posix":
            folder = os.open(self._path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
