"""The state file's text. Format 3 is written; formats 1 to 3 are read."""

import functools
import json
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, TypeAdapter

from fedab_client.state import DeviceState
from fedab_common.errors import InvalidInput


@functools.cache
def _adapter() -> TypeAdapter[tuple[DeviceState]]:
    # pydantic takes settings only for a type that is not itself a dataclass, hence the tuple.
    settings = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64", extra="forbid")
    return TypeAdapter(tuple[DeviceState], config=settings)


def dump(state: DeviceState) -> bytes:
    return _adapter().dump_json((state,))[1:-1]


def parse(text: bytes, path: Path) -> DeviceState:
    try:
        table = json.loads(text)
        if table["version"] == 1:
            _upgrade_from_1(table)
        if table["version"] == 2:  # format 3 only adds fields
            table["version"] = 3
        if table["version"] == 3:
            return _adapter().validate_json(json.dumps([table]))[0]
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise InvalidInput(
            f"{path} is not a device's state file, or is damaged. It was left as it is."
        ) from None
    raise InvalidInput(
        f"{path} has state format {table['version']!r:.20}, and this fedab reads formats 1 to 3. "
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
