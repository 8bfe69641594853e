"""Where a device's state lives: a private file, or memory for a simulated device.

The file is written in format 5. Formats 1 to 5 are read.
"""

import functools
import json
import os
import secrets
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

from pydantic import ConfigDict, TypeAdapter

from fedab_client.state import Batch, DeviceState, LateRecord
from fedab_common.combine import Running
from fedab_common.errors import InvalidInput, Unavailable

_PAGE_BYTES = 4096


class Storage(Protocol):
    """A place that keeps a device's state, and lets one caller at a time change it."""

    def transaction(self) -> AbstractContextManager[DeviceState]:
        """Gives sole access to the state. Changes are stored by the time the block is left."""

    def recording(self) -> AbstractContextManager[DeviceState]:
        """A transaction that changes only recorded values.

        Its cost depends neither on what they are nor on the rest of the state.
        """


class MemoryStorage:
    """Keeps the state in memory, under a lock, for as long as the object lives."""

    __slots__ = ("_lock", "_state")

    def __init__(self) -> None:
        self._state = DeviceState()
        self._lock = threading.Lock()

    def transaction(self) -> AbstractContextManager[DeviceState]:
        """Holds the lock for the length of a block. Changes take effect at once."""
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
        """Locks and reads the state file, and writes it back if the block changed it."""
        with self._locked():
            state = self._with_values(self._read())
            before = _dump(state)
            yield state
            # Recorded values alone cause no write, or a call would take longer for those with any.
            if _dump(state) != before:
                self._write(state)
            self._latest = state

    @contextmanager
    def recording(self) -> Iterator[DeviceState]:
        """Locks the state file, and afterwards writes only the values file beside it."""
        with self._locked():
            latest = self._latest
            state = self._with_values(latest if latest and self._holds(latest) else self._read())
            self._latest = state
            yield state
            self._latest = None  # if the write fails, it holds values that were not kept
            _replace(self._values, _dump_values(state))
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
        head = _head(state)
        with suppress(FileNotFoundError), self._path.open("rb", buffering=0) as file:
            return file.read(len(head)) == head
        return False

    def _read(self) -> DeviceState:
        text = self._path.read_bytes() if self._path.exists() else None
        state = DeviceState() if text is None else _parse(text, self._path)
        if not (text and state.edition and text.startswith(_head(state))):
            self._write(self._with_values(state))  # it is new, or of an earlier format
        return state

    def _with_values(self, state: DeviceState) -> DeviceState:
        with suppress(FileNotFoundError):
            if not _apply_values(self._values.read_bytes(), self._values, state):
                self._values.unlink()  # a process was killed before it could
        return state

    def _write(self, state: DeviceState) -> None:
        state.edition = secrets.token_hex(16)
        _replace(self._path, _dump(state))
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


@functools.cache
def _adapter() -> TypeAdapter[tuple[DeviceState]]:
    # pydantic takes settings only for a type that is not itself a dataclass, hence the tuple.
    settings = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64", extra="forbid")
    return TypeAdapter(tuple[DeviceState], config=settings)


def _dump(state: DeviceState) -> bytes:
    return _adapter().dump_json((state,), by_alias=True)[1:-1]


def _head(state: DeviceState) -> bytes:
    """The bytes with which this edition of the state file begins, and no other."""
    return f'{{"version":5,"edition":"{state.edition}"'.encode()


def _dump_values(state: DeviceState) -> bytes:
    """The values file's text, padded to whole pages so that its size hides the values' digits."""

    def plain(values: dict[str, Running]) -> dict[str, tuple[float, int]]:
        return {key: (running.value, running.count) for key, running in values.items()}

    enrolments = state.experiments.items()
    values = {name: plain(each.values) for name, each in enrolments}
    late = {name: [(r.time, plain(r.values)) for r in each.late] for name, each in enrolments}
    waiting = {
        name: [(batch.time, plain(batch.values), batch.taken_back) for batch in line.waiting]
        for name, each in enrolments
        if (line := each.timeline)
    }
    table = {"edition": state.edition, "values": values, "late": late, "waiting": waiting}
    text = json.dumps(table).encode()
    return text + b" " * (-len(text) % _PAGE_BYTES)


def _apply_values(text: bytes, path: Path, state: DeviceState) -> bool:
    """Copies a values file into the state. False if the file is an older edition's."""

    def parsed(values: dict[str, tuple[float, int]]) -> dict[str, Running]:
        return {key: Running(*x) for key, x in values.items()}

    try:
        table = json.loads(text)
        if table["edition"] != state.edition:
            return False
        for name, kept in table["values"].items():
            state.experiments[name].values = parsed(kept)
        for name, late in table.get("late", {}).items():  # format 4 has none
            state.experiments[name].late = [LateRecord(time, parsed(kept)) for time, kept in late]
        for name, waiting in table.get("waiting", {}).items():
            if line := state.experiments[name].timeline:
                line.waiting = [Batch(time, parsed(kept), back) for time, kept, back in waiting]
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise InvalidInput(
            f"{path} is damaged. Remove it to go on without the latest values."
        ) from None
    return True


def _parse(text: bytes, path: Path) -> DeviceState:
    try:
        table = json.loads(text)
        if table["version"] == 1:
            _upgrade_from_1(table)
        if table["version"] in (2, 3, 4):  # the later formats only add fields
            table["version"] = 5
        if table["version"] == 5:
            return _adapter().validate_json(json.dumps([table]))[0]
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise InvalidInput(
            f"{path} is not a device's state file, or is damaged. It was left as it is."
        ) from None
    raise InvalidInput(
        f"{path} has state format {table['version']!r:.20}, and this fedab reads formats 1 to 5. "
        "Upgrade fedab. The file was left as it is."
    )


def _upgrade_from_1(table: dict[str, Any]) -> None:
    """Format 1 had other words for a wave and the box keys, and kept only a column's last value."""
    table["version"] = 2
    for charge in table.get("ledger", ()):
        charge["wave"] = charge.pop("collection")
    for enrolment in table.get("experiments", {}).values():
        enrolment["values"] = {key: {"value": x} for key, x in enrolment["values"].items()}
        if ended := enrolment["ended"]:
            ended["wave"] = ended.pop("collection")
        if wave := enrolment.pop("attempt"):
            enrolment["wave"], wave["id"] = wave, wave.pop("collection")
            if "seal_keys" in wave["protocol"]:
                wave["protocol"]["box_keys"] = wave["protocol"].pop("seal_keys")
