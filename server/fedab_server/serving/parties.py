"""A TOML file with a table for each other party: trustees, aggregators or analysts."""

import tomllib
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from fedab_common.errors import InvalidInput
from fedab_server.serving.access import Secret


class Party(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    token: str = Field(repr=False)

    def secret(self, name: str, path: Path, *, sent: bool = False) -> Secret:
        """Reads the party's tokens.

        An @FILE is relative to the folder of the file that names it.
        """
        given = f"@{path.parent / self.token[1:]}" if self.token.startswith("@") else self.token
        role = f"token of [{name}]"
        return Secret(role, given, sent=sent, setting=role)


Kind = TypeVar("Kind", bound=Party)


def read_parties(path: Path, kind: type[Kind]) -> dict[str, Kind]:
    try:
        tables = tomllib.loads(path.read_text("utf-8-sig"))
    except OSError as error:
        raise InvalidInput(f"Cannot read {path}: {error.strerror}.") from None
    except ValueError as error:
        raise InvalidInput(f"{path} is not valid TOML: {error}.") from None
    parties = {}
    for name, table in tables.items():
        try:
            parties[name] = TypeAdapter(kind).validate_python(table)
        except ValidationError as error:
            first = error.errors()[0]  # without its input, which may be a token
            place = ".".join(map(str, (name, *first["loc"])))
            raise InvalidInput(
                f"In {path}, {place} is wrong: {first['msg']}. Each [NAME] table takes "
                f"{', '.join(kind.model_fields)}."
            ) from None
    return parties
