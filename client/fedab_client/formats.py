"""The text of the state file and its values file. Format 4 is written; 1 to 4 are read."""

import functools
import json
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, TypeAdapter

from fedab_client.state import DeviceState
from fedab_common.combine import Running
from fedab_common.errors import InvalidInput

_PAGE_BYTES = 4096


@functools.cache
def _adapter() -> TypeAdapter[tuple[DeviceState]]:
    # pydantic takes settings only for a type that is not itself a dataclass, hence the tuple.
    settings = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64", extra="forbid")
    return TypeAdapter(tuple[DeviceState], config=settings)


def dump(state: DeviceState) -> bytes:
    return _adapter().dump_json((state,), by_alias=True)[1:-1]


def head(state: DeviceState) -> bytes:
    """How this edition's text begins, and no other's."""
    return f'{{"version":4,"edition":"{state.edition}"'.encode()


def dump_values(state: DeviceState) -> bytes:
    """In whole pages, so that the bytes written do not follow the values' digits."""
    values = {
        name: {key: (running.value, running.count) for key, running in enrolment.values.items()}
        for name, enrolment in state.experiments.items()
    }
    text = json.dumps({"edition": state.edition, "values": values}).encode()
    return text + b" " * (-len(text) % _PAGE_BYTES)


def apply_values(text: bytes, path: Path, state: DeviceState) -> bool:
    """False for those of another edition: the state file has taken them in since."""
    try:
        table = json.loads(text)
        if table["edition"] != state.edition:
            return False
        for name, kept in table["values"].items():
            state.experiments[name].values = {key: Running(*x) for key, x in kept.items()}
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise InvalidInput(
            f"{path} is damaged. Remove it to go on without the latest values."
        ) from None
    return True


def parse(text: bytes, path: Path) -> DeviceState:
    try:
        table = json.loads(text)
        if table["version"] == 1:
            _upgrade_from_1(table)
        if table["version"] in (2, 3):  # the later formats only add fields
            table["version"] = 4
        if table["version"] == 4:
            return _adapter().validate_json(json.dumps([table]))[0]
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise InvalidInput(
            f"{path} is not a device's state file, or is damaged. It was left as it is."
        ) from None
    raise InvalidInput(
        f"{path} has state format {table['version']!r:.20}, and this fedab reads formats 1 to 4. "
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
